// Just enough of the syntax of PromQL and pipes to colour a query, complete it
// and recognise a selector. It accepts anything: judging a query is the server's job.

/**
 * @typedef {"space" | "comment" | "string" | "number" | "name" | "pipe" | "sign"} Kind
 * @typedef {{kind: Kind, text: string, start: number, end: number}} Token
 */

/** @type {[Kind, RegExp][]} */
const patterns = [
  ["space", /\s+/y],
  ["comment", /#.*/y],
  ["string", /"(?:\\.|[^"\\\n])*"?|'(?:\\.|[^'\\\n])*'?|`[^`]*`?/y],
  ["number", /\d[\w.]*/y],
  ["name", /[a-zA-Z_][\w:]*/y],
  ["pipe", /\|/y],
  ["sign", /=~|!~|[=!<>]=|[^]/uy],
];

/**
 * Splits a query into tokens whose texts join up to it.
 * @param {string} query
 */
export function tokenize(query) {
  /** @type {Token[]} */
  const tokens = [];
  for (let start = 0; start < query.length; start = tokens[tokens.length - 1].end) {
    for (const [kind, pattern] of patterns) {
      pattern.lastIndex = start;
      const text = pattern.exec(query)?.[0];
      if (text) {
        tokens.push({ kind, text, start, end: start + text.length });
        break;
      }
    }
  }
  return tokens;
}

/** @param {Token} token */
export const matters = (token) => token.kind !== "space" && token.kind !== "comment";

/** @param {string} text A string token. */
export const isClosed = (text) => /^(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`)$/.test(text);

/**
 * JSON's escapes are all PromQL's too.
 * @param {string} text
 */
export const quote = (text) => JSON.stringify(text);

/** @param {string} text A string token, closed or not. */
export function unquote(text) {
  const inner = text.slice(1, isClosed(text) ? -1 : undefined);
  return text[0] === "`" ? inner : inner.replace(/\\(["'\\])/g, "$1");
}

/** @param {string} name */
export const labelText = (name) => (/^[a-zA-Z_]\w*$/.test(name) ? name : quote(name));

/**
 * Returns the selector of a metric.
 * @param {string} name
 */
export const metricText = (name) => (/^[a-zA-Z_][\w:]*$/.test(name) ? name : `{${quote(name)}}`);

/**
 * Returns the query with one more matcher, or null unless it is a lone selector
 * that leaves the choice of rollup open.
 * @param {string} query
 * @param {string} matcher
 */
export function withRollup(query, matcher) {
  const tokens = tokenize(query).filter(matters);
  if (tokens.some(({ text }) => /^["'`]?__(rollup|pipe)__["'`]?$/.test(text))) return null;
  const name = tokens[0]?.kind === "name" ? tokens.splice(0, 1)[0].text : "";
  if (/^(nan|inf)$/i.test(name)) return null;
  const texts = tokens.map(({ text }) => text);
  if (texts.length === 0) return name ? `${name}{${matcher}}` : null;
  if (texts[0] !== "{" || texts.indexOf("}") !== texts.length - 1) return null;
  const inner = texts.slice(1, texts.at(-2) === "," ? -2 : -1).join(" ");
  return `${name}{${inner}${inner && ","}${matcher}}`;
}
