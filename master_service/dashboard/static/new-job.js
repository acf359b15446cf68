// Uploading a file, and starting a job on it.

import { get, post, send } from "./api.js";
import { byId, html, onSubmit, show, showList } from "./dom.js";
import { bytes, count, label } from "./format.js";
import { objectiveFields, objectives, otherFields, readingFields, valuesIn } from "./options.js";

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
    show(byId("more-options"), await otherFields([...form.elements].map(({ name }) => name)));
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

async function start(fields) {
  const more = valuesIn(byId("more-options"));
  const spec = { dataset: choice.value, name: form.elements.name.value || null, ...fields, ...more };
  if (fields.tune) spec.tune = { ...fields.tune, ...more.tune };
  location.hash = (await post("jobs", spec)).id;
}

// These two choose the factors' options themselves, but take any attributes and holdout.
function question() {
  const { attributes, holdout } = valuesIn(form);
  return { attributes, holdout };
}

onSubmit(byId("learn-form"), () => start({ ...question(), learn: {} }));
onSubmit(byId("tune-form"), ({ goal }) => start({ ...question(), tune: { goal } }));
onSubmit(form, () => start(valuesIn(form)));
