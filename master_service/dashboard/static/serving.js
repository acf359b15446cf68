// Trying a model: a user's recommendations beside their history, and items found by title.

import { get, post } from "./api.js";
import { byId, html, onSubmit, quiet, show, table } from "./dom.js";
import { count, figure, label } from "./format.js";

const choice = byId("model");
let models = [], followed = null;

// The choice follows the job that is shown, until the reader picks another model.
export function offerModels(listed, ofJob) {
  const isNew = ofJob !== followed && listed.some(({ id }) => id === ofJob);
  const before = choice.value, chosen = isNew ? (followed = ofJob) : before;
  models = listed;
  show(choice, models.map((model) => html("option", { value: model.id }, label(model))));
  if (models.some(({ id }) => id === chosen)) choice.value = chosen;
  for (const form of ["recommend-form", "find-form"]) byId(form).hidden = !models.length;
  if (choice.value !== before) startAfresh();
}

function startAfresh() {
  for (const part of ["recommendations", "history", "found", "similar"]) show(byId(part));
  const columns = models.find(({ id }) => id === choice.value)?.columns;
  const input = byId("where").querySelector("input");
  byId("where").hidden = !columns;
  input.value = "";
  input.placeholder = columns ? `${columns.at(-1)}=…` : "";
}

choice.addEventListener("change", startAfresh);

const itemTable = (items, titles, numbers, heading, cell = (item) => item) =>
  table(["item", ...(titles ? ["title"] : []), heading],
    items.map((item, n) => [cell(item), ...(titles ? [titles[n] ?? ""] : []), figure(numbers[n], 3)]));

const OPERATORS = { "=": "eq", "!=": "not", "<": "lt", "<=": "le", ">": "gt", ">=": "ge" };

function filterOf(text) {
  const [, column, sign, value] = text.match(/^(.+?)([!<>]?=|[<>])(.*)$/s) ?? [];
  if (!column) throw new Error("Write the filter as column=value, or with != < <= > or >=.");
  return { [column.trim()]: { [OPERATORS[sign]]: value } };
}

onSubmit(byId("recommend-form"), async ({ user, where }) => {
  const path = `models/${choice.value}`;
  const { results: [found] } = await post(`${path}/recommend`, { users: [user], where: where && filterOf(where) });
  const past = found.known && await get(`${path}/history?${new URLSearchParams({ user })}`);
  const heading = found.known ? `For ${found.user}:` : `The model does not know ${found.user}. The most-rated items:`;
  show(byId("recommendations"), quiet(heading), found.items.length
    ? itemTable(found.items, found.titles, found.scores, found.known ? "score" : "ratings")
    : quiet("Nothing is left."));
  show(byId("history"), past?.total
    ? [quiet(`History: the highest ${past.items.length} of ${count(past.total)}`), itemTable(past.items, past.titles, past.values, "value")]
    : []);
});

// Each item that is found is a button of this form, which shows the items like it.
onSubmit(byId("find-form"), async ({ search }, button) => {
  const path = `models/${choice.value}`;
  let item = button?.value;
  if (!item) {
    const { items, titles, values, total } = await get(`${path}/items?${new URLSearchParams({ search })}`);
    show(byId("found"), quiet(`${count(total)} found`),
      total ? itemTable(items, titles, values, "ratings", (value) => html("button", { value, class: "link" }, value)) : []);
    [item] = items;
  }
  const like = item && await post(`${path}/similar`, { item });
  show(byId("similar"), like ? [quiet(`Most like ${item}:`), itemTable(like.ids, like.titles, like.scores, "cosine")] : []);
});
