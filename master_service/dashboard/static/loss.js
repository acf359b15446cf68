// The loss against the iteration.

import { show, svg } from "./dom.js";
import { figure, ticks } from "./format.js";

const HEIGHT = 170, LEFT = 70, RIGHT = 16, TOP = 8, BOTTOM = 22, MOST_POINTS = 500;

export function drawLoss(target, losses) {
  const all = [...losses].sort(([a], [b]) => a - b);
  // The curve bends at its start, so that is kept whole.
  const stride = Math.ceil(all.length / MOST_POINTS);
  const points = all.filter((_, n) => n < 50 || n % stride === 0 || n === all.length - 1);
  const width = target.parentElement.clientWidth;
  target.setAttribute("width", width);
  target.setAttribute("height", HEIGHT);
  if (points.length < 2) {
    target.ariaLabel = "No loss curve yet";
    return show(target, svg("text", { x: 0, y: 20 }, "The curve begins with the second iteration."));
  }

  const values = points.map(([, loss]) => loss);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const [first, last] = [points[0][0], points.at(-1)[0]];
  const x = (iteration) => LEFT + ((iteration - first) / (last - first)) * (width - LEFT - RIGHT);
  const y = (loss) => HEIGHT - BOTTOM - ((loss - low) / (high - low || 1)) * (HEIGHT - TOP - BOTTOM);
  target.ariaLabel = `The loss went from ${figure(values[0])} to ${figure(values.at(-1))} in ${last} iterations`;
  show(target,
    ticks(low, high, 4).flatMap((loss) => [
      svg("line", { class: "grid", x1: LEFT, x2: width - RIGHT, y1: y(loss), y2: y(loss) }),
      svg("text", { x: LEFT - 6, y: y(loss) + 4, "text-anchor": "end" }, loss < 1e8 ? figure(loss) : loss.toExponential(2)),
    ]),
    ticks(first, last, 6).filter(Number.isInteger).map((iteration) =>
      svg("text", { x: x(iteration), y: HEIGHT - 5, "text-anchor": "middle" }, figure(iteration))),
    svg("text", { x: LEFT - 14, y: HEIGHT - 5, "text-anchor": "end" }, "iteration"),
    svg("polyline", { class: "curve", points: points.map(([n, loss]) => `${x(n)},${y(loss)}`).join(" ") }));
}
