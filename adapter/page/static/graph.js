// The graph: lines, their envelopes, the tooltip, and zooming by pointer or key.

import { byId, make, themeColor } from "./dom.js";
import { formatNumber, formatSecond, formatTicks } from "./format.js";
import { drawLegend } from "./legend.js";
import uPlot from "./lib/uPlot.esm.js";
import { describe } from "./lines.js";

/**
 * @typedef {import("./lines.js").Line} Line
 * @typedef {import("./lines.js").Lines} Lines
 * @typedef {import("./state.js").Period} Period
 */

const box = byId("graph");
const tooltip = make("div", { class: "tooltip", role: "status", hidden: "" });
/** A shorter drag, in pixels, is a click. */
const minDrag = 8;
/** uPlot's tick labels, in ISO order and 24 hours: [step in ms, label, then at a new year, month, day]. */
const timeLabels = [
  [365 * 864e5, "{YYYY}", null, null, null, null, null, null, 1],
  [28 * 864e5, "{MMM}", "\n{YYYY}", null, null, null, null, null, 1],
  [864e5, "{MMM} {D}", "\n{YYYY}", null, null, null, null, null, 1],
  [6e4, "{HH}:{mm}", "\n{MMM} {D}", null, "\n{MMM} {D}", null, null, null, 1],
  [1e3, "{HH}:{mm}:{ss}", "\n{MMM} {D}", null, "\n{MMM} {D}", null, null, null, 1],
  [1, "{ss}.{fff}", null, null, null, null, null, null, 1],
];

/** @type {uPlot | null} */
let plot = null;

/** Draws the last graph again, for a new theme or a line shown or hidden. */
export let redrawGraph = () => {};

/**
 * @param {Lines} data
 * @param {Period} period
 * @param {(period: Period) => void} onZoom
 */
export function drawGraph(data, period, onZoom) {
  const showValues = drawLegend(data, () => redrawGraph());
  redrawGraph = () => {
    plot?.destroy();
    const lines = data.lines.filter(({ shown }) => shown);
    const { series, bands, columns } = layers(lines);
    const options = { ...frame(period), series, bands };
    /** @param {uPlot} u */
    const setCursor = (u) => {
      showValues(u.cursor.idx ?? null);
      showTooltip(u, data.times, lines);
    };
    tooltip.hidden = true;
    plot = new uPlot({ ...options, hooks: { setCursor: [setCursor], setSize: [alignStrip] } }, [data.times, ...columns], box);
    plot.over.append(tooltip);
    zoomOnDrag(plot, onZoom);
  };
  redrawGraph();
}

/**
 * @param {Period} period
 * @returns {Omit<uPlot.Options, "series">}
 */
function frame({ from, to }) {
  const grid = { stroke: themeColor("line"), width: 1 };
  const axis = { stroke: themeColor("dim"), font: `12px ${getComputedStyle(box).fontFamily}`, grid, ticks: { show: false } };
  return {
    width: box.clientWidth,
    height: box.clientHeight,
    ms: 1,
    padding: [12, 8, 0, 0],
    legend: { show: false },
    cursor: { y: false, points: { show: false }, drag: { x: false, y: false }, bind: { dblclick: () => null } },
    scales: { x: { range: () => [from, to] } },
    axes: [
      { ...axis, values: timeLabels, space: 72, size: 42 },
      {
        ...axis,
        values: (_plot, ticks, _axis, _space, gap) => formatTicks(ticks, gap),
        size: (_plot, labels) => 14 + 7.5 * Math.max(3, ...(labels ?? []).map((label) => label.length)),
      },
    ],
  };
}

/**
 * Lays lines out as uPlot takes them: the envelopes first, so that they lie under every line.
 * @param {Line[]} lines
 */
function layers(lines) {
  /** @type {uPlot.Series[]} */
  const series = [{}];
  /** @type {uPlot.Band[]} */
  const bands = [];
  /** @type {import("./lines.js").Values[]} */
  const columns = [];
  const strokes = lines.map(({ color }) => themeColor(color));
  const opacity = lines.length > 5 ? 0.1 : 0.2;
  lines.forEach(({ min, max }, i) => {
    if (!min || !max) return;
    bands.push({ series: [series.length, series.length + 1], fill: strokes[i].replace(")", `, ${opacity})`) });
    series.push({ points: { show: false } }, { points: { show: false } });
    columns.push(max, min);
  });
  lines.forEach(({ values }, i) => {
    // A point with no neighbour makes no line, so it gets a dot.
    const lone = values.flatMap((value, at) => (value !== null && (values[at - 1] ?? values[at + 1] ?? null) === null ? [at] : []));
    series.push({ stroke: strokes[i], width: 1.5, points: { show: false, filter: lone, size: 4, fill: strokes[i] } });
    columns.push(values);
  });
  return { series, bands, columns };
}

/**
 * Keeps the strip of bands under the plotted area, whose margins follow the axis labels.
 * @param {uPlot} u
 */
function alignStrip({ over }) {
  Object.assign(byId("strip").style, { marginLeft: over.style.left, width: over.style.width });
}

/**
 * Describes the line nearest to the cursor.
 * @param {uPlot} u
 * @param {number[]} times
 * @param {Line[]} lines
 */
function showTooltip(u, times, lines) {
  const { left = 0, top = 0 } = u.cursor;
  const index = u.cursor.idx ?? -1;
  /** @param {Line} line */
  const distance = ({ values }) => Math.abs((values[index] ?? 0) - u.posToVal(top, "y"));
  const [line] = lines.filter(({ values }) => typeof values[index] === "number").sort((a, b) => distance(a) - distance(b));
  tooltip.hidden = !line;
  if (!line) return;
  const { values, min, max } = line;
  tooltip.replaceChildren(
    make("time", {}, formatSecond(times[index])),
    make("div", {}, ...describe(line)),
    make("strong", {}, formatNumber(values[index], 10)),
    make("small", {}, min && max ? ` · min ${formatNumber(min[index], 6)} · max ${formatNumber(max[index], 6)}` : ""),
  );
  const beside = left > u.over.clientWidth / 2 ? left - 12 - tooltip.offsetWidth : left + 12;
  tooltip.style.left = `${Math.max(0, Math.min(beside, u.over.clientWidth - tooltip.offsetWidth))}px`;
}

/**
 * uPlot's own dragging knows only the mouse; pointer events cover fingers too.
 * @param {uPlot} u
 * @param {(period: Period) => void} onZoom
 */
function zoomOnDrag(u, onZoom) {
  /** @type {number | null} */
  let anchor = null;
  /** @param {PointerEvent} event */
  const position = ({ clientX }) => Math.max(0, Math.min(clientX - u.over.getBoundingClientRect().left, u.over.clientWidth));
  const release = () => {
    anchor = null;
    u.setSelect({ left: 0, top: 0, width: 0, height: 0 });
  };
  u.over.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    anchor = position(event);
    u.over.setPointerCapture(event.pointerId);
  });
  u.over.addEventListener("pointermove", (event) => {
    if (anchor === null) return;
    const x = position(event);
    u.setSelect({ left: Math.min(anchor, x), top: 0, width: Math.abs(x - anchor), height: u.over.clientHeight });
  });
  u.over.addEventListener("pointercancel", release);
  u.over.addEventListener("pointerup", (event) => {
    if (anchor === null) return;
    const [left, right] = [anchor, position(event)].sort((a, b) => a - b);
    release();
    if (right - left >= minDrag) onZoom({ from: u.posToVal(left, "x"), to: u.posToVal(right, "x") });
  });
}

/**
 * Moves the cursor by some points. With no cursor yet, it starts from past the last point.
 * @param {number} points
 */
export function moveCursor(points) {
  if (!plot) return;
  const times = plot.data[0];
  const index = Math.max(0, Math.min((plot.cursor.idx ?? times.length) + points, times.length - 1));
  if (index in times) plot.setCursor({ left: Math.max(0, plot.valToPos(times[index], "x")), top: 0 });
}

/** Returns the time under the cursor, if there is a cursor. */
export const cursorTime = () => plot?.data[0][plot.cursor.idx ?? -1];

box.addEventListener("blur", () => plot?.setCursor({ left: -10, top: -10 }));
new ResizeObserver(() => {
  if (box.clientWidth > 0) plot?.setSize({ width: box.clientWidth, height: box.clientHeight });
}).observe(box);
