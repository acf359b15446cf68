// The chosen job, live. Only a window of its rounds is fetched whole, however many it has.

import { get, post, send } from "./api.js";
import { byId, html, onSubmit, show, showList, table } from "./dom.js";
import { count, duration, figure, workerNames } from "./format.js";
import { drawLoss } from "./loss.js";
import { quality, showLearning, showTrials } from "./quality.js";
import { drawTimeline } from "./timeline.js";

const slider = byId("window");
let view = null;

export function chooseJob(id) {
  view = id ? { id, path: `jobs/${encodeURIComponent(id)}`, losses: new Map(), read: 0, following: true } : null;
  show(byId("job-title"), id || "No job chosen");
  show(byId("job-error"));
  byId("job-empty").hidden = Boolean(id);
  byId("job-body").hidden = true;
}

export const chosenModel = () => view?.job?.model ?? null;

export async function refreshJob(workers) {
  const mine = view;
  if (!mine) return;
  try {
    const job = await get(mine.path);
    const size = Number(byId("window-size").value);
    const last = Math.max(0, job.rounds - size);
    const offset = mine.following ? last : Math.min(slider.valueAsNumber, last);
    const wanted = `offset=${offset}&limit=${Math.max(1, Math.min(size, job.rounds))}`;
    if (wanted !== mine.window || !mine.rounds.length) {
      mine.rounds = (await get(`${mine.path}/rounds?${wanted}`)).rounds;
      mine.window = wanted;
    }
    if (job.rounds !== mine.job?.rounds) mine.slowest = (await get(`${mine.path}/rounds?slowest=true&limit=5`)).rounds;
    await readLosses(mine, job);
    if (mine !== view) return;
    mine.job = job;
    slider.max = last;
    if (mine.following) slider.value = last;
    showJob(mine, workers);
  } catch (problem) {
    if (mine === view) show(byId("job-error"), problem.message);
  }
}

async function readLosses(mine, job) {
  for (let pages = 0; pages < 5 && mine.read < job.rounds; pages++) {
    const { rounds } = await get(`${mine.path}/rounds?answers=false&offset=${mine.read}`);
    for (const round of rounds) if (round.loss !== null) mine.losses.set(round.iteration, round.loss);
    mine.read = rounds.at(-1)?.number ?? job.rounds;
  }
  // The final loss is taken after `spectral_power`, which gives up some of it on purpose.
  const isFiltered = job.state === "succeeded" && { ...job.spec, ...job.best }.spectral_power;
  if (job.loss !== null && !isFiltered) mine.losses.set(job.iteration, job.loss);
}

function showJob({ job, rounds, losses, slowest }, workers) {
  byId("job-body").hidden = false;
  show(byId("job-error"), job.error ?? "");
  show(byId("job-status"), html("strong", {}, job.state), status(job));
  show(byId("job-plan"), job.plan ? `Plan: ${job.plan.reason}.` : "");
  showList(byId("job-notes"), [...job.notes, ...job.findings.map(({ detail }) => `warning: ${detail}`), ...(job.metrics ? [`on the holdout: ${quality(job.metrics)}`] : [])]);
  showTrials(job);
  showLearning(job);
  const offered = { cancel: ["queued", "running"], retry: ["failed", "cancelled"], download: ["succeeded"] };
  for (const button of byId("job-actions").elements) button.hidden = !offered[button.value].includes(job.state);
  show(byId("window-name"), rounds.length ? `${count(rounds[0].number)} to ${count(rounds.at(-1).number)} of ${count(job.rounds)}` : "None yet");
  drawTimeline(byId("timeline"), rounds, workers);
  showSlowest(slowest, workers);
  drawLoss(byId("loss"), losses);
}

function showSlowest(rounds, workers) {
  const names = workerNames(workers), nameOf = ({ worker }) => names.get(worker) ?? worker;
  const rows = rounds.map(({ number, product, seconds, decoded, answers }) => {
    // A round ends with the last answer that it needs. One that was lost was let down by those that failed.
    const last = answers.filter(({ outcome }) => outcome === "used").toSorted((a, b) => a.ended - b.ended).slice(-1);
    const having = (wanted) => [...new Set(answers.filter(({ outcome }) => outcome === wanted).map(nameOf))].join(", ");
    return [
      html("button", { class: "link", value: number }, count(number)),
      product,
      duration(seconds),
      decoded ? last.map(nameOf).join("") : `lost: ${having("failed") || having("cancelled")}`,
      having("cancelled"),
    ];
  });
  show(byId("slowest"), rows.length ? table(["round", "product", "took", "waited for", "cancelled"], rows) : []);
}

byId("slowest").addEventListener("click", ({ target }) => {
  if (!target.value) return;
  slider.value = target.value - 2;
  slider.dispatchEvent(new Event("input"));
});

function status(job) {
  const { objective, rank } = { ...job.spec, ...job.best };
  const parts = [job.phase, job.spec.tune && !job.best ? `tuning for ${job.spec.tune.goal}` : `${objective}, rank ${rank}`];
  if (job.place) parts.push(`place ${job.place}`);
  if (job.waiting_for) parts.push(`waiting for ${job.waiting_for}`);
  if (job.iteration) parts.push(`iteration ${count(job.iteration)}${job.converged ? " (converged)" : ""}`);
  if (job.loss !== null) parts.push(`loss ${figure(job.loss)}`);
  if (job.rounds) parts.push(`${count(job.answers.cancelled)} stragglers cancelled`, duration(job.seconds.total));
  return parts.filter(Boolean).map((part) => ` · ${part}`).join("");
}

slider.addEventListener("input", () => { view.following = slider.value === slider.max; });

onSubmit(byId("job-actions"), async (_, button) => {
  if (button.value !== "download") return post(`${view.path}/${button.value}`);
  // A plain link could not carry the token.
  const { model } = view.job;
  const href = URL.createObjectURL(await (await send(`models/${model}/factors`)).blob());
  html("a", { href, download: `${model}.npz` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
});
