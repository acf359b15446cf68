// For each name, the models that have it, had it or were made for it: to promote, roll back and compare.

import { get, post } from "./api.js";
import { byId, html, onSubmit, quiet, show, table } from "./dom.js";
import { count, duration, label, moment } from "./format.js";
import { pages } from "./pages.js";
import { bestBaseline, difference, quality } from "./quality.js";

const form = byId("names-form"), choice = form.elements.name, test = form.elements.test;
let refresh = () => {};
const versions = pages("versions", () => refresh());

// A list of options that is polled keeps the reader's choice.
function offer(select, options) {
  const chosen = select.value;
  show(select, options.map(([value, text]) => html("option", { value }, text)));
  if (options.some(([value]) => value === chosen)) select.value = chosen;
}

export async function showNames(names, datasets, wake) {
  refresh = wake;
  byId("names").hidden = !names.length;
  offer(choice, names.map((name) => [name, name]));
  offer(test, [["", "choose a dataset"], ...datasets.map((dataset) => [dataset.id, label(dataset)])]);
  if (names.length) await showModelsOf(choice.value);
}

async function showModelsOf(name) {
  const { models, total } = await get(`models?name=${encodeURIComponent(name)}&${versions.query()}`);
  if (name !== choice.value) return;
  versions.show(total);
  const rows = models.map((model) => {
    const isServed = model.names.includes(name), others = model.names.filter((other) => other !== name);
    const action = (verb, text) => html("button", { class: "link", value: `${verb} ${model.id}` }, text);
    return [
      html("a", { href: `#${model.job}` }, model.id),
      isServed ? html("strong", {}, "served") : others.join(", "),
      moment(model.created),
      model.seconds === null ? "" : duration(model.seconds),
      model.learning ? "learnt" : `${model.objective}, ${model.rank}`,
      count(model.users),
      qualityOf(model),
      isServed ? "" : html("span", { class: "row" }, action("promote", "Promote"), action("compare", "Compare")),
    ];
  });
  show(byId("versions"), table(["model", "", "trained", "took", "kind", "users", "quality", "actions"], rows));
}

function qualityOf({ metrics, comparison }) {
  if (comparison?.interval) {
    const measured = { ...comparison, ...comparison.second, goal: comparison.metric === "rmse" ? "rating" : "ranking" };
    // A comparison that an earlier release stored has no baselines.
    return `${difference(comparison)} against the one before${comparison.popular ? `; ${quality(measured)}` : ""}`;
  }
  return metrics ? quality(metrics) : "not measured";
}

function comparisonOf(found, first, second) {
  const metrics = found.metric === "rmse" ? ["rmse", "ndcg"] : ["ndcg", "recall"];
  const row = (name, card) => [
    card.loses_to ? `${name} (loses to a simple rule)` : name,
    ...metrics.map((metric) => card[metric]?.toFixed(4) ?? ""),
    card.coverage === null ? "" : `${(100 * card.coverage).toFixed(1)}%`,
    count(card.unknown_users),
  ];
  if (!found.interval) return quiet(`Too few rows are new to both models: ${count(found.seen_rows)} are not. Choose later ratings.`);
  const [rule, baseline] = bestBaseline(found, found.metric);
  const beside = [rule, ...metrics.map((metric) => baseline[metric]?.toFixed(4) ?? ""), "", ""];
  return [
    table(["model", ...metrics, "coverage", "unknown users"], [row(first, found.first), row(second, found.second), beside]),
    html("p", {}, `${difference(found)}, on ${count(found.users)} users. Their lists share ${Math.round(100 * found.overlap)}%.`),
  ];
}

choice.addEventListener("change", () => {
  show(byId("outcome"));
  show(byId("versions"));
  versions.rewind();
  refresh();
});

onSubmit(form, async ({ name, test: dataset }, button) => {
  const [verb, model] = button.value.split(" "), path = `models/${encodeURIComponent(name)}`;
  if (verb === "compare") {
    if (!dataset) throw new Error("Choose a dataset of test ratings, which neither model was trained on.");
    return show(byId("outcome"), comparisonOf(await post(`${path}/compare`, { other: model, dataset }), `${name}, as served`, model));
  }
  if (!confirm(model ? `Serve ${model} as ${name}?` : `Return ${name} to its earlier model and ratings?`)) return;
  const move = await post(`${path}/${verb}`, model ? { model } : {});
  show(byId("outcome"), html("p", {}, `${name} now stands for ${[move.model, move.dataset].filter(Boolean).join(" and ")}.`));
  refresh();
});
