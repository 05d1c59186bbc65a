// Filters as text: the field for one, where a slip of syntax lies, and adding or removing a condition.

import { h } from "./dom.js";
import { parse } from "./server.js";

export const filterField = () =>
  h("label.grow", h("span", "Filter"), h("input.code", { name: "where", placeholder: '{"field": "value"}', spellcheck: "false", autocapitalize: "off", autocorrect: "off" }));

export function readFilter(text) {
  if (!text?.trim()) return undefined;
  const slip = findSlip(text);
  if (!slip) return parse(text.trim());
  const rest = [...text.slice(slip.at).trimEnd()], shown = rest.slice(0, 20).join("") + (rest.length > 20 ? "…" : "");
  const place = `character ${[...text.slice(0, slip.at)].length + 1}, ${shown ? `at «${shown}»` : "its end"}`;
  throw new Error(`The filter has a slip at ${place}: ${slip.cause}.`);
}

const SPACE = /[ \t\n\r]*/y;
const STRING_START = /"(?:[^"\\\0-\x1f]|\\["\\/bfnrt]|\\u[0-9a-fA-F]{4})*/y;
const WORD = /[^\s,:{}[\]"]+/y;
const LITERAL = /^(true|false|null|-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?)$/;
const DEEPEST = 200; // Far more than the server takes.

// The first place at which `text` is not a JSON object, and why. Browsers word this differently, and some give no place.
export function findSlip(text) {
  let at = text.length - text.trimStart().length;
  const peek = (pattern) => ((pattern.lastIndex = at), pattern.exec(text)?.[0] ?? "");
  const next = () => text[(at += peek(SPACE).length)];
  const take = (mark) => next() === mark && ++at;
  function stop(cause) {
    throw { at, cause };
  }
  function unexpected(cause) {
    if (/['`‘’“”„]/.test(next() ?? "")) stop('names and strings take straight double quotes, as in "red"');
    if (/[\s\p{Cf}]/u.test(next() ?? "")) stop("there is an invisible character, which is no plain space");
    stop(cause);
  }
  function string() {
    const start = at;
    at += peek(STRING_START).length;
    if (text[at] === '"') return JSON.parse(text.slice(start, ++at));
    if (at < text.length) stop(text[at] === "\\" ? "a backslash in a string is written twice" : "a tab or a line break in a string is written \\t or \\n");
    at = start;
    stop("this string has no closing quote");
  }
  function member(names) {
    if (next() !== '"') unexpected("a name in double quotes must come here");
    const start = at, name = string();
    if (names.has(name)) (at = start), stop("this name comes twice, and only the last would count; join the conditions, or use $and");
    names.add(name);
    if (!take(":")) unexpected("a colon must follow the name");
  }
  function items(close, item) {
    if (take(close)) return;
    for (;;) {
      if (!next()) stop(`a closing ${close} is missing`);
      item();
      if (take(close)) return;
      if (!next()) continue;
      const comma = at;
      if (!take(",")) unexpected(`a comma or a closing ${close} must come here`);
      if (next() === close) (at = comma), stop(`no comma may come before a closing ${close}`);
    }
  }
  function value(depth) {
    const names = new Set();
    if (depth > DEEPEST) stop("it is nested too deep");
    if (take("{")) return items("}", () => (member(names), value(depth + 1)));
    if (take("[")) return items("]", () => value(depth + 1));
    if (next() === '"') return string();
    const word = peek(WORD);
    if (LITERAL.test(word)) return (at += word.length);
    if (/^(true|false|null|none)$/i.test(word)) stop("JSON writes true, false and null, in small letters");
    if (/^[-+.\d]/.test(word)) stop("a number is written as 12, -0.5 or 1e6, and a date or other text takes double quotes");
    unexpected(word ? "a string takes double quotes" : "a value is missing");
  }
  try {
    if (next() !== "{") stop('a filter is a JSON object, such as {"price": {"$lt": 10}}');
    value(0);
    if (text.slice(at).trim()) next(), stop("the filter has already ended");
  } catch (slip) {
    return slip;
  }
}

// The conditions that must all hold, each as a name and what is asked of it.
const conditions = (where = {}) =>
  Object.entries(where).flatMap(([name, part]) => (name === "$and" && Array.isArray(part) ? part.flatMap(conditions) : [[name, part]]));

const says = (field, value) => ([name, part]) => name === field && JSON.stringify(part) === JSON.stringify(value);

export const requires = (where, field, value) => conditions(where).some(says(field, value));

// The text of the filter with this condition added, or removed if it was there. Null if none is left.
export function toggled(where, field, value) {
  const all = conditions(where), others = all.filter((each) => !says(field, value)(each));
  const kept = others.length < all.length ? others : [...all, [field, value]];
  const texts = kept.map(([name, part]) => `${JSON.stringify(name)}: ${JSON.stringify(part)}`);
  if (new Map(kept).size < kept.length) return `{"$and": [${texts.map((text) => `{${text}}`).join(", ")}]}`;
  return kept.length ? `{${texts.join(", ")}}` : null;
}
