// The query box: a textarea over a coloured copy of its text, with a list of completions.

import { complete } from "./complete.js";
import { byId, find, make } from "./dom.js";
import { matters, tokenize } from "./syntax.js";

const input = find("query", HTMLTextAreaElement);
const list = byId("completions");

/** @type {import("./complete.js").Completion | null} */
let offered = null;
/** The option picked with the arrow keys, or -1. */
let active = -1;
/** Counts requests for completions, so that a slow answer cannot replace a newer one. */
let generation = 0;

export const getQuery = () => input.value.trim();

/** @param {string} query */
export function setQuery(query) {
  if (query !== getQuery()) input.value = query;
  highlight();
  close();
}

export const focusQuery = () => input.focus();

function highlight() {
  const tokens = tokenize(input.value);
  const words = tokens.filter(matters);
  const calls = new Set(words.filter((token, i) =>
    token.kind === "name" && (words[i + 1]?.text === "(" || words[i - 1]?.kind === "pipe")));
  const spans = tokens.map((token) => make("span", { class: `token-${calls.has(token) ? "call" : token.kind}` }, token.text));
  // The copy sets the box's height, and a final empty line has none of its own.
  byId("highlight").replaceChildren(...spans, " ");
}

function close() {
  generation++;
  offered = null;
  list.hidden = true;
  input.setAttribute("aria-expanded", "false");
  activate(-1);
}

/** @param {boolean} asked Whether the user asked for the list, rather than typed. */
async function suggest(asked) {
  activate(-1);
  const mine = ++generation;
  const completion = await complete(input.value, input.selectionStart, asked);
  if (mine !== generation) return;
  if (completion.options.length === 0) return close();
  offered = completion;
  list.replaceChildren(...completion.options.map(({ label, detail }, i) => {
    const item = make("li", { id: `completion-${i}`, role: "option" }, make("span", {}, label), make("small", {}, detail));
    item.addEventListener("click", () => accept(i));
    return item;
  }));
  list.hidden = false;
  list.scrollTop = 0;
  input.setAttribute("aria-expanded", "true");
}

/** @param {number} index */
function activate(index) {
  list.children[active]?.removeAttribute("aria-selected");
  input.removeAttribute("aria-activedescendant");
  active = index;
  const item = list.children[active];
  if (!item) return;
  item.setAttribute("aria-selected", "true");
  item.scrollIntoView({ block: "nearest" });
  input.setAttribute("aria-activedescendant", item.id);
}

/** @param {number} index */
async function accept(index) {
  if (!offered) return;
  const { label } = offered.options[index];
  // The list may be older than the last keystroke, so the range to replace is found anew.
  const before = input.value;
  const { start, end, options } = await complete(before, input.selectionStart, true);
  const option = options.find((candidate) => candidate.label === label) ?? options[0];
  if (!option || input.value !== before) return;
  input.setSelectionRange(start, end);
  // Unlike setRangeText, this leaves the browser's undo history whole.
  if (!document.execCommand("insertText", false, option.insert)) input.setRangeText(option.insert, start, end, "end");
  highlight();
  close();
  if (/[= ]$/.test(option.insert)) await suggest(false);
}

/**
 * Reports whether it took the key.
 * @param {KeyboardEvent} event
 */
function press({ key, shiftKey, ctrlKey }) {
  const count = offered?.options.length ?? 0;
  if (key === " " && ctrlKey) void suggest(true);
  else if (key === "Enter" && active >= 0) void accept(active);
  else if (key === "Enter" && !shiftKey) input.form?.requestSubmit();
  else if (count === 0) return false;
  else if (key === "Tab" && !shiftKey) void accept(Math.max(active, 0));
  else if (key === "ArrowDown") activate((active + 1) % count);
  else if (key === "ArrowUp") activate((active <= 0 ? count : active) - 1);
  else if (key === "Escape") close();
  else {
    if (["ArrowLeft", "ArrowRight", "Home", "End"].includes(key)) close();
    return false;
  }
  return true;
}

input.addEventListener("keydown", (event) => {
  if (!event.isComposing && press(event)) event.preventDefault();
});
input.addEventListener("input", () => {
  highlight();
  void suggest(false);
});
input.addEventListener("blur", close);
input.addEventListener("pointerdown", close);
// A click in the list must not take the focus, or blur would close the list under it.
list.addEventListener("mousedown", (event) => event.preventDefault());
