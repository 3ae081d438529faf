// What can be typed at the cursor: metrics, labels, values, functions and pipe stages.

import { labelNames, labelValues, vocabulary } from "./api.js";
import { isClosed, labelText, matters, metricText, quote, tokenize, unquote } from "./syntax.js";

/**
 * @typedef {import("./syntax.js").Token} Token
 * @typedef {{label: string, insert: string, detail: string}} Option
 * @typedef {{start: number, end: number, options: Option[]}} Completion Each option replaces [start, end).
 * @typedef {{options: Option[], eager: boolean}} Offer Eager options show before their first letter is typed.
 */

const maxOptions = 50;
const durations = ["1m", "5m", "15m", "1h", "6h", "1d"];
const groupings = ["by", "without", "on", "ignoring", "group_left", "group_right"];
const operators = ["and", "or", "unless", "bool", "offset", "atan2"];
const matchSigns = ["=", "!=", "=~", "!~"];
const rollups = ["avg", "min", "max", "sum", "count", "last"];
const quantizers = ["avg", "min", "max", "sum", "count"];

/**
 * @param {string} query
 * @param {number} cursor
 * @param {boolean} asked Whether to offer everything even though nothing has been typed.
 * @returns {Promise<Completion>}
 */
export async function complete(query, cursor, asked) {
  const tokens = tokenize(query);
  const at = tokens.find(({ start, end }) => start < cursor && cursor <= end);
  const finished = at?.kind === "string" && cursor === at.end && isClosed(at.text);
  const word = at && ["name", "number", "string"].includes(at.kind) ? at : null;
  const start = word?.start ?? cursor;
  // A string that is still open runs on over text that is no part of it.
  const end = word && (word.kind !== "string" || isClosed(word.text)) ? word.end : cursor;
  if (finished || at?.kind === "comment") return { start, end, options: [] };

  const text = query.slice(start, cursor);
  const typed = word?.kind === "string" ? unquote(text) : text;
  const { options, eager } = await offer(tokens.filter((token) => token.end <= start && matters(token)));
  if (!word && !eager && !asked) return { start, end, options: [] };
  const fitting = word?.kind === "string" ? options.filter(({ insert }) => insert[0] === '"') : options;
  const ranked = rank(fitting, typed);
  return { start, end, options: ranked.length === 1 && ranked[0].insert === text ? [] : ranked };
}

/**
 * Keeps the options that contain the typed text, those that begin with it first.
 * @param {Option[]} options
 * @param {string} typed
 */
function rank(options, typed) {
  const needle = typed.toLowerCase();
  const found = options.filter(({ label }) => label.toLowerCase().includes(needle));
  /** @param {Option} option */
  const score = ({ label }) => (label === typed ? 0 : label.toLowerCase().startsWith(needle) ? 1 : 2);
  return found.sort((a, b) => score(a) - score(b)).slice(0, maxOptions);
}

/**
 * @param {string[]} labels
 * @param {string} detail
 * @param {(label: string) => string} insert
 * @returns {Option[]}
 */
const optionsOf = (labels, detail, insert = (label) => label) =>
  labels.map((label) => ({ label, detail, insert: insert(label) }));

/** @param {string} word */
const spaced = (word) => `${word} `;

/**
 * @param {Token[]} before The tokens before the word at the cursor.
 * @returns {Promise<Offer>}
 */
async function offer(before) {
  const open = innermostBracket(before);
  const bracket = before[open]?.text;
  if (bracket === "{") return { options: await inSelector(before, open), eager: true };
  if (bracket === "[") return { options: optionsOf(durations, "duration"), eager: true };
  if (bracket === "(" && groupings.includes(before[open - 1]?.text)) {
    return { options: await groupingLabels(before), eager: true };
  }
  const pipe = before.findLastIndex(({ kind }) => kind === "pipe");
  if (pipe >= 0) return { options: await inStage(before, before.slice(pipe + 1).map(({ text }) => text)), eager: true };

  const last = before.at(-1);
  if (last?.text === "offset") return { options: optionsOf(durations, "duration"), eager: true };
  const afterOperand = last && (last.kind === "sign" ? ")]}".includes(last.text) : !operators.includes(last.text));
  const keywords = afterOperand ? optionsOf([...groupings, ...operators], "keyword", spaced) : [];
  // An operand can follow a closing parenthesis too, as in "a / on (job) b".
  if (afterOperand && last.text !== ")") return { options: keywords, eager: false };
  const [metrics, { functions, aggregations }] = await Promise.all([labelValues("__name__", ""), vocabulary()]);
  const options = [
    ...keywords,
    ...optionsOf(aggregations, "aggregation"),
    ...optionsOf(metrics, "metric", metricText),
    ...optionsOf(functions, "function", (name) => `${name}(`),
  ];
  return { options, eager: false };
}

/**
 * Returns the index of the last bracket that is still open, or -1.
 * @param {Token[]} tokens
 */
function innermostBracket(tokens) {
  /** @type {number[]} */
  const open = [];
  tokens.forEach(({ text }, i) => {
    if (["(", "[", "{"].includes(text)) open.push(i);
    if ([")", "]", "}"].includes(text)) open.pop();
  });
  return open.at(-1) ?? -1;
}

/**
 * @param {Token[]} before
 * @param {number} open The index of the selector's opening brace.
 */
async function inSelector(before, open) {
  /** @type {Token[][]} */
  const matchers = [[]];
  for (const token of before.slice(open + 1)) {
    if (token.text === ",") matchers.push([]);
    else matchers[matchers.length - 1].push(token);
  }
  const [label, sign, value] = matchers.pop() ?? [];
  const given = matchers.map((tokens) => tokens.map(({ text }) => text).join(""));
  const metric = before[open - 1];
  if (metric?.kind === "name" && !operators.includes(metric.text)) given.push(`__name__=${quote(metric.text)}`);
  const narrowing = given.filter((matcher) => !/^__(rollup|pipe)__/.test(matcher));
  const selector = narrowing.length > 0 ? `{${narrowing.join(",")}}` : "";

  if (!label) {
    const names = (await labelNames(selector)).filter((name) => name !== "__name__" || !selector);
    return [
      ...optionsOf(names, "label", (name) => `${labelText(name)}=`),
      ...optionsOf(["__rollup__", "__pipe__"], "pseudo-label", (name) => `${name}=`),
    ];
  }
  if (value || !matchSigns.includes(sign?.text) || label.text === "__pipe__") return [];
  if (label.text === "__rollup__") return optionsOf(rollups, "rollup", quote);
  const values = await labelValues(label.kind === "string" ? unquote(label.text) : label.text, selector);
  const isRegex = sign.text.endsWith("~");
  return optionsOf(values, "value", (text) => quote(isRegex ? text.replace(/[\\.+*?()|[\]{}^$]/g, "\\$&") : text));
}

/**
 * Offers the labels of the first metric that the query names, or all labels.
 * @param {Token[]} before
 */
async function groupingLabels(before) {
  const metrics = new Set(await labelValues("__name__", ""));
  const metric = before.find(({ kind, text }) => kind === "name" && metrics.has(text));
  const names = await labelNames(metric?.text ?? "");
  return optionsOf(names.filter((name) => name !== "__name__"), "label", labelText);
}

/**
 * @param {Token[]} before
 * @param {string[]} words The tokens of the pipe stage so far.
 */
async function inStage(before, words) {
  const { aggregators, downsamplers, fills } = await vocabulary();
  const last = words.at(-1);
  switch (words[0]) {
    case undefined:
      return [
        ...optionsOf(["quantize", "downsample", "parse"], "stage", spaced),
        ...optionsOf(aggregators, "across series"),
      ];
    case "quantize":
      if (last === "to") return optionsOf(durations, "interval");
      if (last === "using") return optionsOf(quantizers, "rollup");
      if (words.includes("using")) return [];
      return optionsOf(words.includes("to") ? ["using"] : ["to", "using"], "keyword", spaced);
    case "downsample":
      if (words.length === 1) return optionsOf(durations, "interval");
      if (last !== "-") return [];
      return words.length === 3 ? optionsOf(downsamplers, "aggregator") : optionsOf(fills, "fill");
    case "parse":
      if (words.length === 1) return optionsOf(["field"], "keyword", (word) => `${word}=`);
      if (words.length === 3) return groupingLabels(before);
      return words.length > 4 && !words.includes("as") ? optionsOf(["as"], "keyword", spaced) : [];
    default:
      if (words.length === 1) return optionsOf(["by", "without"], "keyword", spaced);
      return words.length === 2 || last === "," ? groupingLabels(before) : [];
  }
}
