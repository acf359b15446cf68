// Rounds along a time axis, with a lane for each worker.

import { show, svg } from "./dom.js";
import { duration, figure, ticks, workerNames } from "./format.js";

const LEFT = 150, RIGHT = 14, TOP = 26, BOTTOM = 22;

export function drawTimeline(target, rounds, workers) {
  const lanes = lanesOf(rounds, workers);
  const width = Math.max(560, target.parentElement.clientWidth);
  const pitch = lanes.length > 16 ? 12 : 24;
  const bottom = TOP + pitch * lanes.length;
  target.setAttribute("width", width);
  target.setAttribute("height", bottom + BOTTOM);
  if (!lanes.length) {
    target.ariaLabel = "No round yet";
    return show(target, svg("text", { x: 0, y: TOP }, "The first round has not ended yet."));
  }

  const start = rounds[0].started, end = rounds.at(-1).started + rounds.at(-1).seconds;
  const x = (time) => LEFT + ((time - start) / (end - start || 1)) * (width - LEFT - RIGHT);
  const axis = ticks(start, end, width / 110).flatMap((time) => [
    svg("line", { class: "grid", x1: x(time), x2: x(time), y1: TOP, y2: bottom + 4 }),
    svg("text", { x: x(time), y: bottom + 16, "text-anchor": "middle" }, `${figure(time)} s`),
  ]);
  const drawn = lanes.map((lane, n) => drawLane(lane, TOP + n * pitch, pitch, width, x));
  const decodings = rounds.map((round, n) => {
    const at = x(round.started + round.seconds);
    const room = at - (n ? x(rounds[n - 1].started + rounds[n - 1].seconds) : LEFT - 60);
    const isCoded = round.answers[0]?.block === null;
    const label = room > 85 && isCoded ? `${round.product} · K = ${round.threshold}` : room > 34 ? round.product : "";
    return svg("g", {},
      svg("title", {}, `round ${round.number}, ${round.product}: ${round.decoded ? "decoded" : "lost"} after ${duration(round.seconds)}`),
      round.decoded ? svg("path", { class: "decoded", d: `M${at} ${bottom}V${TOP - 3}l-3 -5h6l-3 5` }) : cross(at, TOP - 6, 3),
      svg("text", { x: at + 4, y: 12, "text-anchor": "end" }, label));
  });
  const late = lanes.filter((lane) => lane.verdict).map((lane) => `${lane.name} ${lane.verdict}`);
  target.ariaLabel = `${rounds.length} rounds on ${lanes.length} workers. ${late.join(", ")}`;
  show(target, axis, drawn, decodings);
}

function lanesOf(rounds, workers) {
  const names = workerNames(workers);
  const lanes = new Map();
  const laneOf = (address) =>
    lanes.get(address) ?? lanes.set(address, { address, name: names.get(address) ?? address, answers: [] }).get(address);
  for (const round of rounds) {
    for (const answer of round.answers) laneOf(answer.worker).answers.push({ ...answer, round });
    // The replicated scheme does not ask a known straggler at all.
    for (const address of round.passed_over) laneOf(address);
  }
  for (const lane of lanes.values()) {
    const outcomes = new Set(lane.answers.map((answer) => answer.outcome));
    lane.verdict = outcomes.has("failed") ? "failed" : outcomes.has("used") ? "" : "late";
  }
  return [...lanes.values()].sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
}

function drawLane({ address, name, answers, verdict }, top, pitch, width, x) {
  const middle = top + pitch / 2, height = Math.round(pitch * 0.58);
  const marks = answers.map(({ round, outcome, asked, ended, error }) => {
    const from = x(round.started + asked), to = x(round.started + ended);
    return svg("g", {},
      svg("title", {}, `${name}, round ${round.number}: ${outcome} after ${duration(ended - asked)}. ${error ?? ""}`),
      svg("rect", { class: outcome, x: from, y: middle - height / 2, width: Math.max(1.5, to - from), height }),
      outcome === "failed" ? cross(to + height / 2 + 2, middle, height / 2 - 1) : []);
  });
  const label = name.length > 15 ? `…${name.slice(-14)}` : name;
  return svg("g", { class: `lane ${{ late: "late", failed: "broken" }[verdict] ?? ""}`, "data-worker": address },
    svg("rect", { class: "band", x: 0, y: top, width, height: pitch }),
    svg("text", { x: 4, y: middle + 4 }, svg("title", {}, `${name} at ${address}`), label),
    svg("text", { x: LEFT - 8, y: middle + 4, "text-anchor": "end" }, verdict),
    marks);
}

const cross = (x, y, r) =>
  svg("path", { class: "failed", d: `M${x - r} ${y - r}l${2 * r} ${2 * r}m0 ${-2 * r}l${-2 * r} ${2 * r}` });
