// What an operator looks at first: the served names, their experiments, and the replicas.

import { byId, html, quiet, show, svg, table } from "./dom.js";
import { age, count, figure } from "./format.js";

const STALE_SECONDS = 60, WIDTH = 300, MARGIN = 10;
const bad = (text) => html("span", { class: "error" }, text);
const ago = (time) => `${age((Date.now() - new Date(time)) / 1000)} ago`;
const signed = (number) => `${number < 0 ? "−" : "+"}${figure(Math.abs(number), 3)}`;

export function showHealth({ names, replicas, experiments }) {
  const served = names.map(({ name, model, last_job }) => [
    name,
    html("a", { href: `#${model.job}` }, model.id),
    ago(model.created),
    last_job ? html("a", { href: `#${last_job.id}` }, `${last_job.refreshes ? "refresh" : "job"} ${last_job.state}, ${ago(last_job.created)}`) : "",
    last_job ? guardOf(last_job) : "",
  ]);
  show(byId("served"), served.length
    ? table(["name", "model", "trained", "last job", "the guard"], served)
    : quiet("No model has a name yet. Give a job one, and a shop can ask for it by that."));
  show(byId("experiments"), experiments.flatMap(experimentOf));
  const rows = replicas.map(({ name, lag_seconds, deferred_events, problem }) => [
    name,
    lag_seconds > STALE_SECONDS ? bad(age(lag_seconds)) : lag_seconds < 2 ? "none" : age(lag_seconds),
    count(deferred_events),
    bad(problem),
  ]);
  show(byId("replicas"), rows.length
    ? table(["replica", "lag", "deferred events", "problem"], rows)
    : quiet("None follows this master. `coded-als serve` starts one."));
}

function guardOf({ refreshes, findings, spec, state, error }) {
  const found = findings.map(({ check, detail }) => `${check}: ${detail}`).join("; ");
  if (found) return bad(`${spec.guard ? "stopped it" : "warns"}. ${found}`);
  return error ? bad(error) : refreshes && state === "succeeded" ? "found nothing" : "";
}

function experimentOf({ name, model, started, arms, difference, interval, winner, warnings }) {
  const rows = arms.map((arm, n) => [
    n ? model : name,
    arm.model === winner ? html("strong", {}, `${arm.model} wins`) : arm.model,
    `${figure(100 * arm.share, 3)}%`,
    ...[arm.users, arm.takers, arm.events].map(count),
    arm.events_per_user === null ? "" : figure(arm.events_per_user, 4),
  ]);
  return [
    html("h3", {}, `Experiment under ${name}, started ${ago(started)}`),
    html("div", { class: "halves" },
      html("div", { class: "scroll" }, table(["arm", "model", "share", "users", "takers", "events", "each"], rows)),
      interval ? drawn(difference, interval) : quiet("The interval needs 30 users in each arm.")),
    ...warnings.map((warning) => html("p", { class: "error" }, warning)),
  ];
}

// The interval as a bar, on a scale whose middle is no difference.
function drawn(difference, [low, high]) {
  const x = (value) => WIDTH / 2 + (value / Math.max(-low, high)) * (WIDTH / 2 - MARGIN);
  const words = `${signed(difference)} events a user (95%: ${signed(low)} to ${signed(high)})`;
  return html("figure", {},
    svg("svg", { width: WIDTH, height: 44, role: "img", "aria-label": words },
      svg("rect", { class: low > 0 || high < 0 ? "used" : "cancelled", x: x(low), width: x(high) - x(low), y: 10, height: 10 }),
      svg("line", { class: "decoded", x1: x(0), x2: x(0), y1: 0, y2: 30 }),
      svg("circle", { class: "decoded", cx: x(difference), cy: 15, r: 3 }),
      svg("text", { x: x(0), y: 42, "text-anchor": "middle" }, "no difference")),
    html("figcaption", {}, words));
}
