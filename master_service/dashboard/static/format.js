export const count = (number) => number.toLocaleString("en");

export const figure = (number, digits = 6) =>
  number.toLocaleString("en", { maximumSignificantDigits: digits });

export const duration = (seconds) =>
  seconds < 1 ? `${figure(1000 * seconds, 2)} ms` : `${figure(seconds, 3)} s`;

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
