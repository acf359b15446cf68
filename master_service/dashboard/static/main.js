// Polls the master. The job's event stream would be no use here: EventSource cannot send a token.

import { get } from "./api.js";
import { byId, show } from "./dom.js";
import { showHealth } from "./health.js";
import { chooseJob, chosenModel, refreshJob } from "./job.js";
import { showJobs, showModels, showWorkers } from "./lists.js";
import { showNames } from "./names.js";
import { loadDatasets } from "./new-job.js";
import { pages } from "./pages.js";
import { offerModels } from "./serving.js";

const PAUSE_MS = 600;
let chosen = "", newest = "";
let wake = () => {};
const [jobPages, modelPages] = ["jobs", "models"].map((id) => pages(id, () => wake()));

function choose(id) {
  if (id !== chosen) chooseJob((chosen = id));
}

async function refresh() {
  const [{ workers }, { jobs, total }, datasets, overview] = await Promise.all([
    get("workers"), get(`jobs?${jobPages.query()}`), loadDatasets(), get("overview")]);
  showHealth(overview);
  newest = jobPages.query().endsWith("=0") ? jobs[0]?.id ?? "" : newest;
  choose(location.hash.slice(1) || newest);
  showWorkers(workers);
  showJobs(jobs, chosen);
  jobPages.show(total);
  await refreshJob(workers);
  const stored = await get(`models?${modelPages.query()}`); // after the job, so that it has the job's model
  showModels(stored.models);
  modelPages.show(stored.total);
  await showNames(overview.names.map(({ name }) => name), datasets, () => wake());
  const offered = new Map([...overview.names.map(({ model }) => model), ...stored.models].map((model) => [model.id, model]));
  offerModels([...offered.values()].sort((a, b) => b.created.localeCompare(a.created)), chosenModel());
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
