// The table of lines under the graph, which is also the graph's text form.

import { byId, make } from "./dom.js";
import { formatNumber, formatSecond } from "./format.js";
import { describe } from "./lines.js";

/** @typedef {import("./lines.js").Values} Values */

/** @param {Values} values */
const present = (values) => values.filter((value) => value !== null);

/**
 * Draws the legend, and returns a function that shows the values at an index
 * of the time axis, or for null the last ones.
 * @param {import("./lines.js").Lines} data
 * @param {() => void} onToggle Called after a line's `shown` has changed.
 */
export function drawLegend({ times, lines }, onToggle) {
  const rows = lines.map((line) => {
    const button = make("button", { type: "button", "aria-pressed": "true", title: "Click to show alone; with Shift, to show or hide" }, ...describe(line));
    button.addEventListener("click", ({ shiftKey, ctrlKey, metaKey }) => {
      const alone = lines.every((other) => other.shown === (other === line));
      if (shiftKey || ctrlKey || metaKey) line.shown = !line.shown;
      else for (const other of lines) other.shown = alone || other === line;
      for (const row of rows) row.button.setAttribute("aria-pressed", String(row.line.shown));
      onToggle();
    });
    const values = present(line.values);
    const figures = [
      present(line.min ?? line.values).reduce((a, b) => Math.min(a, b), Infinity),
      values.reduce((sum, value) => sum + value / values.length, 0),
      present(line.max ?? line.values).reduce((a, b) => Math.max(a, b), -Infinity),
    ].map((figure) => make("td", { class: "number wide" }, formatNumber(values.length > 0 ? figure : null)));
    const cell = make("td", { class: "number" });
    const element = make("tr", {}, make("th", { scope: "row" }, button), ...figures, cell);
    return { line, button, cell, element, last: values.at(-1) ?? null };
  });
  byId("series").replaceChildren(...rows.map(({ element }) => element));
  byId("legend").hidden = lines.length === 0;

  /** @param {number | null} index */
  const showValues = (index) => {
    byId("value-head").textContent = index === null ? "Last" : formatSecond(times[index]).slice(11);
    for (const { line, cell, last } of rows) cell.textContent = formatNumber(index === null ? last : line.values[index]);
  };
  showValues(null);
  return showValues;
}
