// Uploading a file, and starting a job on it.

import { get, post, send } from "./api.js";
import { byId, html, onSubmit, show, showList } from "./dom.js";
import { count } from "./format.js";

const form = byId("job-form");
const choice = form.elements.dataset;
const fileNames = new Map(); // the master does not keep them
let datasets = [], latest = 0, wanted = null;

export async function loadDatasets(uploaded) {
  const mine = ++latest;
  wanted = uploaded ?? wanted;
  const page = await get("datasets");
  if (mine !== latest) return; // a later list may hold a dataset that this one lacks
  const chosen = wanted ?? choice.value;
  datasets = page.datasets;
  wanted = null;
  show(choice, datasets.map(({ id }) => html("option", { value: id }, fileNames.get(id) ?? id)));
  if (datasets.some(({ id }) => id === chosen)) choice.value = chosen;
  byId("with-dataset").hidden = !datasets.length;
  showReading();
}

function showReading() {
  const dataset = datasets.find(({ id }) => id === choice.value);
  if (!dataset) return;
  const { entries, users, items, notes } = dataset;
  showList(byId("reading"), [`${count(entries)} entries of ${count(users)} users and ${count(items)} items`, ...notes]);
}

choice.addEventListener("change", showReading);

onSubmit(byId("upload-form"), async ({ file, ...overrides }, button) => {
  button.textContent = "Uploading…";
  try {
    const response = await send(`datasets?${new URLSearchParams(overrides)}`, { method: "POST", body: file });
    const { id } = await response.json();
    fileNames.set(id, file.name);
    await loadDatasets(id);
  } finally {
    button.textContent = "Upload";
  }
});

onSubmit(byId("tune-form"), async ({ goal }) => {
  location.hash = (await post("jobs", { dataset: choice.value, tune: { goal } })).id;
});

onSubmit(form, async (fields) => {
  for (const name in fields) {
    if (form.elements[name].type === "number") fields[name] = Number(fields[name]);
  }
  location.hash = (await post("jobs", fields)).id;
});
