// A model's metrics, the report on a learnt model, and the table of a search's trials.

import { byId, html, quiet, show, table } from "./dom.js";
import { count, duration } from "./format.js";

// Only these mean something for a goal. A job of the first release names no goal, and shows both.
const SHOWN = { ranking: ["ndcg"], rating: ["rmse"] };
const BASELINES = {
  popular: "most popular",
  recently_popular: "recently popular",
  own_items: "the user's own items",
  neighbours: "item neighbours",
};
const SAME_IN_ALL_TRIALS = ["precision", "max_iterations"];

const heading = (name, { k }) => (name === "ndcg" ? `NDCG@${k}` : "RMSE");
const value = (metrics, name) => metrics[name]?.toFixed(4) ?? "none";
const words = (options) => Object.entries(options).map(([name, given]) => `${name}=${given}`).join(" ");

// Returns the label and the metrics of the best baseline. Only the mean rating predicts ratings.
export function bestBaseline({ popular, baselines }, metric) {
  if (metric === "rmse") return ["mean rating", popular];
  const [name, metrics] = Object.entries({ popular, ...baselines }).toSorted(([, a], [, b]) => b.ndcg - a.ndcg)[0];
  return [BASELINES[name] ?? name, metrics];
}

export function quality(metrics) {
  return (SHOWN[metrics.goal] ?? ["ndcg", "rmse"])
    .map((name) => {
      const [label, baseline] = bestBaseline(metrics, name);
      return `${heading(name, metrics)} ${value(metrics, name)} (${metrics.loses_to ? "loses to " : ""}${label} ${value(baseline, name)})`;
    })
    .join(", ");
}

export function difference({ metric, k, difference: change, interval }) {
  const signed = (number) => `${number < 0 ? "−" : "+"}${Math.abs(number).toFixed(4)}`;
  return `${heading(metric, { k })} ${signed(change)} (95%: ${interval.map(signed).join(" to ")})`;
}

export function showLearning({ learning }) {
  byId("learning").hidden = !learning;
  if (!learning) return;
  const { order, baskets, repeats, question, queries, rule, signals, metrics } = learning;
  show(byId("learning-result"), [
    `The events have ${order ? "an" : "no"} order and ${baskets ? "" : "no "}baskets. Repeats ${repeats ? "count" : "do not count"}. `,
    `The ranker learnt to foretell ${question}, from ${count(queries)} examples.`,
    rule ? ` They were too few to beat a simple rule, so it ranks by the signal ${rule}.` : "",
  ].join(""));
  const measured = metrics ? Object.entries({ model: metrics, popular: metrics.popular, ...metrics.baselines }) : [];
  const rows = measured.map(([name, own]) => [BASELINES[name] ?? name, value(own, "ndcg")]);
  show(byId("learning-baselines"), metrics ? table([`on ${count(metrics.users)} held-out users`, heading("ndcg", metrics)], rows) : []);
  const gains = signals.filter(({ gain }) => gain !== null).toSorted((a, b) => b.gain - a.gain);
  show(byId("learning-signals"), gains.length ? table(["signal", "adds to NDCG"], gains.map(({ name, gain }) => [name, `${(100 * gain).toFixed(1)}%`])) : []);
}

export function showTrials({ spec, trials, best }) {
  byId("search").hidden = !spec.tune;
  if (!spec.tune) return;
  const winner = trials.find((trial) => trial.won);
  show(byId("search-result"), best ? `Best: ${words(best)}${winner ? `, with ${quality(winner.metrics)}` : ""}` : "");
  if (!trials.length) return show(byId("trials"), quiet("None has finished."));
  const [name] = SHOWN[spec.tune.goal];
  const sign = name === "rmse" ? 1 : -1;
  const rows = trials
    .toSorted((a, b) => b.won - a.won || sign * (a.metrics[name] - b.metrics[name]))
    .map(({ number, options, metrics, seconds, won, is_default, cut_from }) => {
      const varied = Object.entries(options).filter(([option]) => !SAME_IN_ALL_TRIALS.includes(option));
      return [
        won ? html("strong", {}, `${number} won`) : String(number),
        value(metrics, name),
        is_default ? "the defaults of fit" : words(Object.fromEntries(varied)) + (cut_from ? `, cut from rank ${cut_from}` : ""),
        duration(seconds),
      ];
    });
  show(byId("trials"), table(["trial", heading(name, spec.tune), "options", "time"], rows));
}
