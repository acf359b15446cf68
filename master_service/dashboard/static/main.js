// Polls the master. The job's event stream would be no use here: EventSource cannot send a token.

import { get } from "./api.js";
import { byId, show } from "./dom.js";
import { chooseJob, chosenModel, refreshJob } from "./job.js";
import { showJobs, showModels, showWorkers } from "./lists.js";
import { showNames } from "./names.js";
import { loadDatasets } from "./new-job.js";
import { offerModels } from "./serving.js";

const PAUSE_MS = 600;
let chosen = "";
let wake = () => {};

function choose(id) {
  if (id !== chosen) chooseJob((chosen = id));
}

async function refresh() {
  const [{ workers }, page, datasets] = await Promise.all([get("workers"), get("jobs?limit=30"), loadDatasets()]);
  choose(location.hash.slice(1) || (page.jobs[0]?.id ?? ""));
  showWorkers(workers);
  showJobs(page, chosen);
  await refreshJob(workers);
  const stored = await get("models"); // after the job, so that it has the job's model
  showModels(stored);
  showNames(stored.models, datasets, () => wake());
  offerModels(stored.models, chosenModel());
}

addEventListener("hashchange", () => {
  byId("job-title").focus();
  wake();
});
for (const control of ["window", "window-size"]) byId(control).addEventListener("input", () => wake());
document.addEventListener("visibilitychange", () => wake());

for (;;) {
  const woken = new Promise((resolve) => { wake = resolve; });
  if (!document.hidden) {
    await refresh().then(() => show(byId("connection")), (problem) => show(byId("connection"), problem.message));
  }
  await Promise.race([woken, new Promise((resolve) => setTimeout(resolve, PAUSE_MS))]);
}
