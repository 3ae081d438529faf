// The status view's list of samples that were not stored.

import { byId, make } from "./dom.js";
import { formatCount, formatMinute } from "./format.js";

/**
 * @typedef {object} Discarded
 * @property {string} reason
 * @property {number} samples
 * @property {{timeMs: number, series: string, cause: string}[]} examples Newest first. The series may be empty.
 */

/** What is on show, so that a refresh that brings nothing new leaves selected text alone. */
let shown = "";

/** @param {Discarded[] | null} all Null while it is not known. */
export function drawDiscarded(all) {
  if (shown === JSON.stringify(all)) return;
  shown = JSON.stringify(all);
  byId("none-discarded").hidden = all?.length !== 0;
  byId("discarded").replaceChildren(...(all ?? []).map(({ reason, samples, examples }) =>
    make("section", {},
      make("h3", {}, make("code", {}, reason), make("span", {}, formatCount(samples))),
      make("ul", {}, ...examples.map(({ timeMs, series, cause }) =>
        make("li", {}, make("code", {}, series), make("p", { class: "hint" }, `${formatMinute(timeMs)} · ${cause}`)))))));
}
