// Which band served which stretch of the range: a strip under the graph, and the same in words.

import { byId, make } from "./dom.js";
import { formatCount, formatMinute, parseDuration } from "./format.js";

/** @param {string} band */
const intervalOf = (band) => (band === "raw" ? 0 : parseDuration(band));

/**
 * Returns a band's name in its colour, which follows the interval and so is the same everywhere.
 * @param {string} band
 */
export function bandChip(band) {
  const shade = [1, 36e5, 864e5].filter((bound) => intervalOf(band) >= bound).length;
  return make("span", { class: `band band-${shade}` }, make("span", {}, band));
}

/**
 * @param {import("./api.js").Plan} plan
 * @param {import("./state.js").Period} period
 */
export function drawBands(plan, period) {
  /** @type {Map<string, import("./api.js").Stretch>} */
  const byBand = new Map();
  for (const { band, from, to, points } of plan.fetches?.flatMap(({ bands }) => bands ?? []) ?? []) {
    const seen = byBand.get(band) ?? { from, to, points: 0 };
    byBand.set(band, { band, from: Math.min(from, seen.from), to: Math.max(to, seen.to), points: points + seen.points });
  }
  // Where bands overlap, the finer one served only the edges of windows, so it lies underneath.
  const stretches = [...byBand.values()].sort((a, b) => intervalOf(a.band) - intervalOf(b.band));

  /** @param {number} seconds */
  const percent = (seconds) => 100 * Math.max(0, Math.min(1, (seconds * 1000 - period.from) / (period.to - period.from)));
  byId("strip").replaceChildren(...stretches.map(({ band, from, to }) => {
    const chip = bandChip(band);
    Object.assign(chip.style, { right: `${100 - percent(to)}%`, width: `${percent(to) - percent(from)}%` });
    return chip;
  }));
  byId("strip").hidden = stretches.length === 0;
  byId("stretches").replaceChildren(...stretches.toReversed().map(({ band, from, to, points }) =>
    make("li", {}, bandChip(band), ` ${formatMinute(from * 1000)} to ${formatMinute(to * 1000)} · ${formatCount(points)} points`)));
}
