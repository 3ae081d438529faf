// The calls to redband's HTTP API, and the shapes of its answers. Times in answers are in seconds.

import { current } from "./state.js";

/**
 * @typedef {{count: string, sum: string, buckets?: [number, string, string, string][]}} Histogram
 *
 * @typedef {object} Series
 * @property {Record<string, string>} metric
 * @property {[number, string | null][]} [values]
 * @property {[number, Histogram][]} [histograms]
 * @property {[number, string]} [value]
 * @property {[number, Histogram]} [histogram]
 *
 * @typedef {{resultType: "scalar", result: [number, string]} | {resultType: "string", result: [number, string]}
 *   | {resultType: "vector" | "matrix", result: Series[]}} Instant
 *
 * @typedef {{band: string, tier?: "hot" | "cold", from: number, to: number, points: number}} Stretch
 *
 * @typedef {object} Plan
 * @property {number} interval
 * @property {boolean} exact
 * @property {number} pointsFetched
 * @property {{bands: Stretch[] | null}[] | null} fetches
 *
 * @typedef {{name: string, value: number}[] | null} Ranking
 * @typedef {Record<"functions" | "aggregations" | "aggregators" | "downsamplers" | "fills", string[]>} Vocabulary
 */

/**
 * @template T
 * @typedef {{data: T, warnings?: string[], infos?: string[]}} Answer
 */

/** Where redband is, as the browser sees it: with any path prefix, and without any user name. */
export const base = new URL(".", location.origin + location.pathname);

/**
 * Returns the parsed answer, or throws an error fit to show.
 * @param {string} path
 * @param {RequestInit} init
 * @returns {Promise<any>}
 */
async function call(path, init = {}) {
  const { tenant } = current();
  // A header can hold no other characters, and fetch would fail as if redband were down.
  if (/[^ -~]/.test(tenant)) throw new Error(`"${tenant}" is not the name of a tenant.`);
  const headers = new Headers(tenant ? { "X-Scope-OrgID": tenant } : {});
  const response = await fetch(new URL(path, base), { ...init, headers }).catch(() => {
    throw new Error(`redband does not answer at ${base}`);
  });
  const text = await response.text();
  let answer;
  try {
    answer = JSON.parse(text);
  } catch {
    // A proxy's error page, say.
    throw new Error(`Unexpected answer, HTTP ${response.status}: ${text.slice(0, 200)}`);
  }
  if (response.status === 401 && !tenant && answer.error?.includes("X-Scope-OrgID")) throw new Error("Enter a tenant at the top of the page.");
  if (!response.ok) throw new Error(answer.error ?? `HTTP ${response.status}`);
  return answer;
}

/**
 * @param {string} query
 * @param {import("./state.js").Period} period
 * @param {string} step Empty lets redband plan it.
 * @param {AbortSignal} signal
 * @returns {Promise<Answer<{result: Series[], plan: Plan}>>}
 */
export function queryRange(query, { from, to }, step, signal) {
  const body = new URLSearchParams({ query, start: `${from / 1000}`, end: `${to / 1000}`, explain: "true" });
  if (step) body.set("step", step);
  return call("api/v1/query_range", { method: "POST", body, signal });
}

/**
 * @param {string} query
 * @param {number} time Milliseconds since the epoch.
 * @param {AbortSignal} signal
 * @returns {Promise<Answer<Instant & {plan: Plan}>>}
 */
export const queryInstant = (query, time, signal) =>
  call("api/v1/query", { method: "POST", body: new URLSearchParams({ query, time: `${time / 1000}`, explain: "true" }), signal });

/** @returns {Promise<import("./rules.js").Group[]>} */
export const ruleGroups = async () => (await call("api/v1/rules")).data.groups ?? [];

/** @returns {Promise<{enabled: boolean, default: string}>} */
export const tenancy = async () => (await call("api/v1/status/tenancy")).data;

/** @returns {Promise<import("./status.js").Storage>} */
export const storage = async () => (await call("api/v1/status/storage")).data;

/** @returns {Promise<import("./discarded.js").Discarded[]>} */
export const discarded = async () => (await call("api/v1/status/discarded")).data;

/** @returns {Promise<{seriesCountByMetricName: Ranking, labelValueCountByLabelName: Ranking}>} */
export const cardinality = async () => (await call("api/v1/status/tsdb")).data;

/** @type {Map<string, Promise<any>>} */
const recent = new Map();

/**
 * Completion asks on every keystroke, so answers are kept for a while. A failure,
 * as from a half-typed selector, gives the fallback and is not kept.
 * @param {string} path
 * @param {unknown} fallback
 */
function remembered(path, fallback) {
  const key = `${current().tenant} ${path}`;
  let answer = recent.get(key);
  if (!answer) {
    answer = call(path).catch(() => {
      recent.delete(key);
      return fallback;
    });
    recent.set(key, answer);
    setTimeout(() => recent.delete(key), 30_000);
  }
  return answer;
}

/** @returns {Promise<Vocabulary>} */
export const vocabulary = () =>
  remembered("static/vocabulary.json", { functions: [], aggregations: [], aggregators: [], downsamplers: [], fills: [] });

/**
 * @param {string} path
 * @param {string} selector Empty for all series.
 * @returns {Promise<string[]>}
 */
async function names(path, selector) {
  const params = new URLSearchParams({ limit: "20000", ...(selector && { "match[]": selector }) });
  return (await remembered(`api/v1/${path}?${params}`, {})).data ?? [];
}

/** @param {string} selector */
export const labelNames = (selector) => names("labels", selector);

/**
 * @param {string} label
 * @param {string} selector
 */
export function labelValues(label, selector) {
  // Prometheus's escaping carries any name in a path, one with a slash too.
  const escaped = label.replace(/[^a-zA-Z0-9]/gu, (c) => (c === "_" ? "__" : `_${c.codePointAt(0)?.toString(16)}_`));
  return names(`label/${/^[a-zA-Z_]\w*$/.test(label) ? label : `U__${escaped}`}/values`, selector);
}
