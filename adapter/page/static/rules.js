// The rules view: each group with its recording and alerting rules, and the alerts that are active.

import { ruleGroups } from "./api.js";
import { byId, make, showError } from "./dom.js";
import { formatCount, formatDuration, formatSecond } from "./format.js";
import { seriesName } from "./lines.js";
import { link } from "./state.js";

/**
 * @typedef {{labels: Record<string, string>, annotations: Record<string, string>, state: string, activeAt: string, value: string}} Alert
 *
 * @typedef {object} Rule
 * @property {string} name
 * @property {string} query
 * @property {"recording" | "alerting"} type
 * @property {string} health "ok", "err" or "unknown".
 * @property {string} [lastError]
 * @property {string} [state] Of an alerting rule.
 * @property {number} [duration] Its "for", in seconds.
 * @property {Alert[] | null} [alerts]
 *
 * @typedef {{name: string, file: string, interval: number, lastEvaluation: string, held?: string, rules: Rule[]}} Group
 */

const maxAlerts = 50;

/** @param {AbortSignal} signal */
export async function showRules(signal) {
  try {
    const groups = await ruleGroups();
    if (signal.aborted) return;
    byId("groups").replaceChildren(...groups.map(groupCard));
    byId("no-rules").hidden = groups.length > 0;
    showError(byId("rules-error"), null);
  } catch (error) {
    if (signal.aborted) return;
    byId("groups").replaceChildren();
    byId("no-rules").hidden = true;
    showError(byId("rules-error"), error);
  }
}

/** @param {Group} group */
function groupCard({ name, file, interval, lastEvaluation, held, rules }) {
  // A group that has not run yet has Go's zero time, in the year 1.
  const last = Date.parse(lastEvaluation);
  const about = `${file} · every ${formatDuration(interval * 1000)} · ${last > 0 ? `last run ${formatSecond(last)}` : "not run yet"}`;
  return make("div", { class: "card" }, make("h2", {}, name), make("p", { class: "hint" }, about),
    ...(held ? [make("p", { class: "notice warning" }, `Held after an outage: ${held}.`)] : []),
    make("ul", {}, ...rules.map(ruleItem)));
}

/** @param {Rule} rule */
function ruleItem({ name, query, type, health, lastError, state, duration, alerts }) {
  const badge = health === "err" ? "error" : type === "alerting" ? state ?? "inactive" : "recording";
  const active = alerts ?? [];
  return make("li", { class: "rule" },
    make("h3", {}, stateChip(badge), name, ...(duration ? [make("small", {}, `for ${formatDuration(duration * 1000)}`)] : [])),
    make("a", { href: link({ view: "explore", query, tab: "table", time: "" }) }, make("code", {}, query)),
    ...(lastError ? [make("p", { class: "notice error" }, lastError)] : []),
    make("ul", {}, ...active.slice(0, maxAlerts).map(alertItem)),
    ...(active.length > maxAlerts ? [make("p", { class: "hint" }, `and ${formatCount(active.length - maxAlerts)} more`)] : []));
}

/** @param {Alert} alert */
function alertItem({ labels: { alertname: _, ...labels }, annotations, state, activeAt, value }) {
  const about = [`${state} since ${formatSecond(Date.parse(activeAt))}`, `value ${Number.isFinite(Number(value)) ? Number(value) : value}`, annotations?.summary];
  return make("li", { class: "alert" }, make("code", {}, seriesName(labels)), make("p", { class: "hint" }, about.filter(Boolean).join(" · ")));
}

/** @param {string} state */
const stateChip = (state) => make("span", { class: "state", "data-state": state }, state);
