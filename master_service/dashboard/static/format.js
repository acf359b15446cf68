export const count = (number) => number.toLocaleString("en");

export const figure = (number, digits = 6) =>
  number.toLocaleString("en", { maximumSignificantDigits: digits });

export const duration = (seconds) =>
  seconds < 1 ? `${figure(1000 * seconds, 2)} ms` : `${figure(seconds, 3)} s`;

export function age(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.max(0, Math.floor(seconds / size))} ${unit}`;
}

// Swedish writes a time as ISO 8601 does.
export const moment = (time) => new Date(time).toLocaleString("sv", { dateStyle: "short", timeStyle: "short" });

export function bytes(number) {
  const power = Math.min(4, Math.floor(Math.log2(number || 1) / 10));
  return `${figure(number / 1024 ** power, 3)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

// About `most` round numbers from low to high, for an axis.
export function ticks(low, high, most) {
  const rough = (high - low) / most;
  if (!(rough > 1e-9 * Math.abs(high))) return [low];
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find((factor) => factor * unit >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step);
}

// A dataset or a model as a reader knows it: by its names, and then by its file or its id.
export function label({ id, names, file_name }) {
  return names.length ? `${names.join(", ")} (${file_name ?? id})` : file_name ?? id;
}

// Each worker's name by its address. Workers on one host share its name, so they get more.
export function workerNames(workers) {
  const sharing = (worker, key) => workers.filter((other) => key(other) === key(worker)).length > 1;
  const withPort = ({ name, address }) => `${name}:${address.split(":").at(-1)}`;
  return new Map(workers.map((worker) => [
    worker.address,
    !worker.name ? worker.address
      : !sharing(worker, ({ name }) => name) ? worker.name
        : sharing(worker, withPort) ? worker.address : withPort(worker),
  ]));
}
