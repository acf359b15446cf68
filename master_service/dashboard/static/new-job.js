// Uploading a file, and starting a job on it.

import { get, post, send } from "./api.js";
import { byId, html, onSubmit, show, showList } from "./dom.js";
import { bytes, count, label } from "./format.js";
import { objectiveFields, objectives, readingFields } from "./options.js";

const form = byId("job-form");
const choice = form.elements.dataset;
let datasets = [], latest = 0, wanted = null;

export async function loadDatasets(uploaded) {
  const mine = ++latest;
  wanted = uploaded ?? wanted;
  const page = await get("datasets");
  if (mine !== latest) return datasets; // a later list may hold a dataset that this one lacks
  const chosen = wanted ?? choice.value;
  datasets = page.datasets;
  wanted = null;
  show(choice, datasets.map((dataset) => html("option", { value: dataset.id }, label(dataset))));
  show(byId("dataset-names"), datasets.flatMap(({ names }) => names).map((value) => html("option", { value })));
  if (datasets.some(({ id }) => id === chosen)) choice.value = chosen;
  byId("with-dataset").hidden = !datasets.length;
  showReading();
  if (!byId("overrides").hasChildNodes()) {
    show(byId("overrides"), await readingFields());
    show(form.elements.objective, await objectives());
    await showObjective();
  }
  return datasets;
}

const showObjective = async () => show(byId("objective-options"), await objectiveFields(form.elements.objective.value));

function showReading() {
  const dataset = datasets.find(({ id }) => id === choice.value);
  if (!dataset) return;
  const { entries, users, items, size_bytes, notes, item_table } = dataset;
  const table = item_table ? [`an item table with ${item_table.columns.join(", ")}`, ...item_table.notes] : [];
  const size = `${count(entries)} entries of ${count(users)} users and ${count(items)} items, ${bytes(size_bytes)}`;
  showList(byId("reading"), [size, ...notes, ...table]);
}

choice.addEventListener("change", showReading);
form.elements.objective.addEventListener("change", showObjective);

onSubmit(byId("upload-form"), async ({ file, items, ...overrides }, button) => {
  button.textContent = "Uploading…";
  try {
    const query = new URLSearchParams({ ...overrides, file_name: file.name });
    const { id } = await (await send(`datasets?${query}`, { method: "POST", body: file })).json();
    await loadDatasets(id);
    if (items.name) await send(`datasets/${id}/items`, { method: "PUT", body: items });
  } finally {
    button.textContent = "Upload";
  }
});

onSubmit(byId("learn-form"), async () => {
  location.hash = (await post("jobs", { dataset: choice.value, name: form.elements.name.value || null, learn: {} })).id;
});

onSubmit(byId("tune-form"), async ({ goal }) => {
  location.hash = (await post("jobs", { dataset: choice.value, name: form.elements.name.value || null, tune: { goal } })).id;
});

onSubmit(form, async (fields) => {
  for (const name in fields) {
    if (form.elements[name].type === "number") fields[name] = Number(fields[name]);
    if ("json" in form.elements[name].dataset) fields[name] = JSON.parse(fields[name]);
  }
  location.hash = (await post("jobs", fields)).id;
});
