// The status view: the database's figures, its bands, where its series are, and what was not stored.

import { cardinality, discarded, storage } from "./api.js";
import { bandChip } from "./bands.js";
import { drawDiscarded } from "./discarded.js";
import { byId, make, showError } from "./dom.js";
import { formatBytes, formatCount, formatDuration, formatMinute, formatNumber } from "./format.js";
import { link } from "./state.js";
import { metricText } from "./syntax.js";

/**
 * @typedef {object} Band
 * @property {string} name
 * @property {number} retentionMs
 * @property {number} bytes In Redis.
 * @property {number} [coldBytes]
 * @property {number} sharedBytes The part of bytes that is the raw band's too, and so is stored once.
 * @property {number} samples
 * @property {number} oldestMs
 * @property {number} newestMs
 *
 * @typedef {{url: string, afterMs: number, bytes: number, objects: number, backlogBytes: number, lagSeconds: number, error?: string}} Cold
 *
 * @typedef {object} Storage
 * @property {Cold} [cold] Absent where there is no cold tier.
 * @property {number} series
 * @property {number} catalogBytes
 * @property {Band[]} bands
 * @property {number} logBytes
 * @property {number} compactionLagSeconds
 * @property {number} samplesWritten By the replica that answers, since it started.
 * @property {number} redisUsedMemory
 * @property {number} redisMaxMemory 0 for no limit.
 */

const refresh = 5000;
/** Prometheus sends in bursts, so the ingest rate is taken over up to this long. */
const rateWindow = 60_000;

/**
 * Series that have stopped are only in the cold tier, and are not counted.
 * @param {Storage} stats
 */
export const hasData = (stats) => stats.series > 0 || stats.bands.some(({ samples }) => samples > 0);

/**
 * Keeps the view up to date until the signal ends.
 * @param {AbortSignal} signal
 */
export async function showStatus(signal) {
  /** @type {{time: number, written: number}[]} */
  let readings = [];
  // Counting a large database's labels is costly, so the rankings are read once.
  let ranked = false;
  // What is on show may be another tenant's.
  for (const id of ["figures", "bands", "largest-metrics", "largest-labels"]) byId(id).replaceChildren();
  showError(byId("cold-error"), null);
  drawDiscarded(null);
  while (!signal.aborted) {
    try {
      const [stats, notStored] = await Promise.all([storage(), discarded()]);
      if (signal.aborted) return;
      drawDiscarded(notStored);
      const now = { time: performance.now(), written: stats.samplesWritten };
      // The count starts again with the process.
      readings = [...readings.filter(({ time, written }) => now.time - time <= rateWindow && written <= now.written), now];
      const [first] = readings;
      drawFigures(stats, first === now ? null : ((now.written - first.written) * 1000) / (now.time - first.time));
      byId("bands").replaceChildren(...stats.bands.map(bandRow));
      showError(byId("cold-error"), stats.cold?.error ? new Error(`The cold tier has a fault: ${stats.cold.error}`) : null);
      if (!ranked) {
        const { seriesCountByMetricName, labelValueCountByLabelName } = await cardinality();
        if (signal.aborted) return;
        drawRanking("largest-metrics", seriesCountByMetricName, metricText);
        drawRanking("largest-labels", labelValueCountByLabelName, null);
        ranked = stats.series > 0;
      }
      showError(byId("status-error"), null);
    } catch (error) {
      if (signal.aborted) return;
      showError(byId("status-error"), error);
    }
    await new Promise((resolve) => setTimeout(resolve, refresh));
  }
}

/**
 * @param {Storage} stats
 * @param {number | null} rate Samples a second, or null until there are two readings.
 */
function drawFigures(stats, rate) {
  const limit = stats.redisMaxMemory > 0 ? `of ${formatBytes(stats.redisMaxMemory)}` : "no limit set";
  const figures = [
    ["ingest", "Ingest rate", rate === null ? "…" : formatNumber(rate, 3), "samples a second, on this replica"],
    ["series", stats.cold ? "Series in Redis" : "Series", formatCount(stats.series), `${formatBytes(stats.catalogBytes)} of compacted labels`],
    ["memory", "Redis memory", formatBytes(stats.redisUsedMemory), limit],
    ["cold", "Cold tier", ...describeCold(stats.cold)],
    ["lag", "Compaction lag", formatDuration(Math.round(stats.compactionLagSeconds) * 1000), `${formatBytes(stats.logBytes)} in the write log`],
  ];
  byId("figures").replaceChildren(...figures.map(([id, name, value, about]) =>
    make("div", { class: "card" }, make("dt", {}, name), make("dd", { id: `figure-${id}` }, value), make("dd", { class: "hint" }, about))));
}

/** @param {Cold | undefined} cold */
function describeCold(cold) {
  if (!cold) return ["none", "All data is in Redis. --cold.url adds one."];
  const backlog = cold.backlogBytes > 0 ? `; ${formatBytes(cold.backlogBytes)} waiting to move` : "";
  return [formatBytes(cold.bytes), `data older than ${formatDuration(cold.afterMs)}, at ${cold.url}${backlog}`];
}

/** @param {Band} band */
function bandRow({ name, retentionMs, bytes, coldBytes = 0, sharedBytes, samples, oldestMs, newestMs }) {
  const memory = sharedBytes > 0 ? `${formatBytes(bytes - sharedBytes)}, and ${formatBytes(sharedBytes)} shared with raw` : formatBytes(bytes);
  const numbers = [memory, formatBytes(coldBytes), formatNumber(samples > 0 ? (bytes + coldBytes) / samples : null, 3), formatCount(samples), formatDuration(retentionMs)];
  return make("tr", {},
    make("th", { scope: "row" }, bandChip(name)),
    ...numbers.map((text) => make("td", { class: "number" }, text)),
    make("td", {}, samples > 0 ? `${formatMinute(oldestMs)} to ${formatMinute(newestMs)}` : "nothing yet"));
}

/**
 * @param {string} id
 * @param {import("./api.js").Ranking} ranking
 * @param {((name: string) => string) | null} queryOf The query that a name links to, if any.
 */
function drawRanking(id, ranking, queryOf) {
  byId(id).replaceChildren(...(ranking ?? []).map(({ name, value }, _, [largest]) => {
    const text = make("code", {}, name);
    const title = queryOf ? make("a", { href: link({ view: "explore", query: queryOf(name) }) }, text) : text;
    const item = make("li", {}, title, make("span", {}, formatCount(value)));
    item.style.setProperty("--share", `${(100 * value) / largest.value}%`);
    return item;
  }));
}
