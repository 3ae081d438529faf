// Numbers, durations and times as people read them. Times and durations are in milliseconds.

/** @type {Record<string, number>} */
const units = { y: 365 * 864e5, w: 7 * 864e5, d: 864e5, h: 36e5, m: 6e4, s: 1e3, ms: 1 };

/**
 * Reads a Prometheus duration such as "1h30m", and returns NaN for anything else.
 * @param {string} text
 */
export function parseDuration(text) {
  if (!/^(\d+(ms|[ywdhms]))+$/.test(text)) return NaN;
  return [...text.matchAll(/(\d+)(ms|[ywdhms])/g)].reduce((sum, [, n, unit]) => sum + Number(n) * units[unit], 0);
}

/**
 * Gives the two largest units, such as "1h30m".
 * @param {number} ms
 */
export function formatDuration(ms) {
  const parts = [];
  let rest = Math.round(ms);
  for (const unit of ["d", "h", "m", "s", "ms"]) {
    if (rest >= units[unit]) parts.push(Math.floor(rest / units[unit]) + unit);
    rest %= units[unit];
  }
  return parts.slice(0, 2).join("") || "0s";
}

/**
 * @param {number | null} value
 * @param {number} digits How many are significant.
 */
export function formatNumber(value, digits = 4) {
  if (value === null) return "–";
  const size = Math.abs(value);
  if (size >= 1e18 || (size > 0 && size < 1e-4)) return Number(value.toPrecision(digits)).toExponential();
  const power = size < 1e4 ? 0 : Math.floor(Math.log10(size) / 3);
  return Number((value / 1000 ** power).toPrecision(digits)) + ["", "k", "M", "G", "T", "P"][power];
}

/**
 * Formats the ticks of an axis with as many digits as tell them apart.
 * @param {number[]} ticks
 * @param {number} gap The distance between two ticks.
 */
export function formatTicks(ticks, gap) {
  const digits = Math.ceil(Math.log10(Math.max(gap, ...ticks.map(Math.abs)) / gap)) + 2;
  return ticks.map((tick) => formatNumber(tick, Math.min(digits, 15)));
}

/** @param {number} count */
export const formatCount = (count) => Math.round(count).toLocaleString("en");

/** @param {number} bytes */
export function formatBytes(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  const value = bytes / 1024 ** power;
  return `${value.toFixed(power > 0 && value < 100 ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/**
 * Gives "2006-01-02 15:04:05" in the browser's time zone.
 * @param {number} ms
 */
export function formatSecond(ms) {
  const local = new Date(ms - new Date(ms).getTimezoneOffset() * 6e4);
  return local.toISOString().slice(0, 19).replace("T", " ");
}

/** @param {number} ms */
export const formatMinute = (ms) => formatSecond(ms).slice(0, -3);
