// The tables of workers, jobs and models.

import { byId, html, quiet, show, table } from "./dom.js";
import { bytes, count, duration, workerNames } from "./format.js";

export function showWorkers(workers) {
  const alive = workers.filter((worker) => worker.alive).length;
  show(byId("workers-title"), `Workers: ${alive} of ${workers.length} alive`);
  const names = workerNames(workers);
  const rows = workers
    .toSorted((a, b) => a.alive - b.alive || names.get(a.address).localeCompare(names.get(b.address), "en", { numeric: true }))
    .map((worker) => {
      const { used, cancelled, failed } = worker.answers;
      const asked = used + cancelled + failed;
      return [
        worker.name ? names.get(worker.address) : "",
        worker.address,
        worker.alive ? "alive" : html("span", { class: "error" }, worker.error),
        worker.alive ? duration(worker.latency_seconds) : "",
        asked ? `${Math.round((100 * cancelled) / asked)}% of ${count(asked)}` : "",
        worker.name ? `${bytes(worker.memory_used)} of ${bytes(worker.memory_budget)}` : "",
      ];
    });
  show(byId("workers"), rows.length
    ? table(["name", "address", "state", "latency", "late", "memory"], rows)
    : quiet("None found. Start some, and name them in the master's CODED_ALS_WORKERS."));
}

export function showJobs(jobs, chosen) {
  const rows = jobs.map((job) => [
    html("a", { href: `#${job.id}`, "aria-current": job.id === chosen ? "true" : null, title: job.id }, job.spec.name ?? job.id),
    job.spec.learn ? "learnt" : (job.best?.objective ?? job.spec.objective),
    html("span", { class: job.state === "failed" ? "error" : null }, job.place ? `queued, place ${job.place}` : job.state),
  ]);
  show(byId("jobs"), rows.length ? table(["job", "objective", "state"], rows) : quiet("None yet."));
}

export function showModels(models) {
  const rows = models.map(({ id, job, names, objective, rank, learning, size_bytes }) => [
    html("a", { href: `#${job}`, title: id }, names.join(", ") || id),
    learning ? "learnt" : `${objective}, ${rank}`,
    bytes(size_bytes),
  ]);
  show(byId("models"), rows.length ? table(["model", "kind", "size"], rows) : quiet("None yet."));
}
