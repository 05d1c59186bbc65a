// Browsing rows, a row's neighbours, and the map.

import { blank, chip, counted, field, fill, form, h, link, number, problem, select, table } from "./dom.js";
import { figure } from "./plot.js";
import { call, parse } from "./server.js";

const PAGE = 25;
const COLUMNS = 6;
const SHOWN_CHARACTERS = 140;

// The filter last used on each collection. Metadata may be private, so it stays out of the address.
const filters = new Map();

export const filterField = (value) =>
  h("label.grow", h("span", "Filter"), h("input.code", { name: "where", value, placeholder: '{"field": "value"}', spellcheck: "false", autocapitalize: "off" }));

export function readFilter(text = "") {
  try {
    return text.trim() ? parse(text) : undefined;
  } catch {
    throw new Error('A filter is a JSON object, such as {"price": {"$lt": 10}}.');
  }
}

// A form with the collection's filter, which runs `load` at once and on each submission. One that comes meanwhile runs next.
function filtered(view, load, ...controls) {
  let wanted = false;
  async function catchUp() {
    while (wanted) {
      wanted = false;
      const values = Object.fromEntries(new FormData(element));
      await load(readFilter(values.where), values);
      filters.set(view.name, values.where);
    }
  }
  const element = form(catchUp, filterField(filters.get(view.name)), controls);
  element.addEventListener("submit", () => (wanted = true), { capture: true });
  element.dispatchEvent(new Event("submit", { cancelable: true }));
  return element;
}

const asText = (value) => (typeof value === "string" ? value : JSON.stringify(value));
const brief = (text) => (text.length > SHOWN_CHARACTERS ? `${text.slice(0, SHOWN_CHARACTERS).toWellFormed()}…` : text);
const rowLink = (view, id) => h("a", { href: link(view.name, "rows", id) }, brief(String(id)));

export function rowsTab(view) {
  const body = h("div"), range = h("span.note", { role: "status" });
  const previous = h("button.quiet", { onclick: () => step(starts.slice(0, -1)) }, "Previous");
  const next = h("button.quiet", { onclick: () => step([...starts, last]) }, "Next");
  const pager = h("div.pager", { hidden: true }, range, previous, next);
  let where, count, starts, last;

  // `pages` holds the id that comes before each page, up to the one wanted.
  async function turn(pages) {
    const { rows } = await call(`v1/${view.path}/page`, { where, after: pages.at(-1), limit: PAGE + 1 });
    const ids = rows.ids.slice(0, PAGE), before = (pages.length - 1) * PAGE;
    [starts, last] = [pages, ids.at(-1)];
    fill(body, ids.length ? h("section.card", rowTable(view, ids, rows.metadata)) : blank("No row matches"));
    fill(range, `${number(before + 1)}–${number(before + ids.length)} of ${counted(count, "row")}`);
    const focused = document.activeElement;
    [previous.disabled, next.disabled, pager.hidden] = [pages.length === 1, rows.ids.length <= PAGE, !ids.length && !before];
    if (focused.disabled) (focused === next ? previous : next).focus();
  }
  const step = (pages) => turn(pages).catch((error) => fill(body, problem(error)));
  async function load(filter) {
    ({ count } = await call(`v1/${view.path}/count`, { where: filter }));
    where = filter;
    await turn([undefined]);
  }
  const byId = form(({ id }) => (location.hash = link(view.name, "rows", id)), field("Id", h("input", { name: "id", required: true })), h("button.quiet", "Neighbours"));
  return [h("section.card.pair", filtered(view, load, h("button", "Filter")), byId), pager, body];
}

function rowTable(view, ids, metadata) {
  const names = [...new Set(metadata.flatMap(Object.keys))], columns = names.slice(0, COLUMNS);
  const cell = (text, content = brief(text)) => h(text.length > 40 ? "td.long" : "td", content);
  const value = (fields, name) => cell(Object.hasOwn(fields, name) ? asText(fields[name]) : "");
  const rows = ids.map((id, at) => h("tr", cell(String(id), rowLink(view, id)), columns.map((name) => value(metadata[at], name))));
  const more = names.length > COLUMNS ? ` and ${counted(names.length - COLUMNS, "more field")}` : "";
  return [table("table.rows", "Rows", ["id", ...columns.map(brief)], rows), h("p.note.foot", `Open a row for its neighbours${more}.`)];
}

export function neighboursTab(view) {
  const own = h("div"), body = h("div");
  call(`v1/${view.path}/get`, { ids: [view.id] }).then(
    ({ rows: { metadata: [fields = {}] } }) => fill(own, h("dl.fields", Object.entries(fields).map(([name, value]) => [h("dt", name), h("dd", asText(value))]))),
    () => {}, // The query says what is wrong.
  );
  async function load(where, values) {
    const k = Number(values.k), request = { id: view.id, k, where, include_metadata: true, monitored: false };
    const ask = (effort) => call(`v1/${view.path}/query`, { ...request, ...effort });
    const [found, truth] = await Promise.all([ask({ width: Number(values.width) || undefined }), ask({ exact: true })]);
    if (!truth.ids.length) return fill(body, blank("No row matches"));
    // Recall goes by distance, so a hit that ties with the last true one is no miss.
    const reach = truth.distances.at(-1), isTrue = found.distances.map((distance) => distance <= reach + 1e-6 * Math.abs(reach));
    let misses = truth.ids.length - isTrue.filter(Boolean).length;
    const summary = `The index found ${truth.ids.length - misses} of the ${truth.ids.length} true neighbours.`;
    const missed = truth.ids.map((id) => !found.ids.includes(id) && misses-- > 0);
    fill(body, [
      h("p.advice", { role: "status" }, summary),
      h(
        "div.grid",
        hitTable(view, "Approximate", found, isTrue.map((good) => !good && { level: "warn", label: "extra" })),
        hitTable(view, "Exact", truth, missed.map((lost) => lost && { level: "bad", label: "missed" })),
      ),
    ]);
  }
  const controls = filtered(
    view,
    load,
    field("Neighbours, k", h("input.short", { name: "k", type: "number", min: 1, max: 200, value: 10, required: true })),
    field("Width", h("input.short", { name: "width", type: "number", min: 1, placeholder: "tuned" })),
    h("button", "Search"),
  );
  return [h("section.card", h("h2.row", `Row ${view.id}`), own, controls), body];
}

function hitTable(view, title, { ids, distances, metadata }, marks) {
  const rows = ids.map((id, at) => {
    const fields = Object.entries(metadata[at]).map(([name, value]) => `${name}: ${asText(value)}`);
    const row = h("td", rowLink(view, id), marks[at] && chip(marks[at]), h("p.note", brief(fields.join(" · "))));
    return h("tr", h("td.note", at + 1), row, h("td", Number(distances[at]).toPrecision(4)));
  });
  return h("section.card", h("h2", title), table("table.hits", `${title} hits`, ["#", "Row", "Distance"], rows));
}

export function mapTab(view) {
  const body = h("div.map"), chooser = h("label");
  async function load(where, { colour }) {
    // Field names can be any string, so an option holds one as JSON.
    const request = { where, field: colour ? JSON.parse(colour) ?? undefined : undefined, plain: colour === "null" };
    const { chart, fields, field: chosen } = await call(`console/${view.path}/map`, request);
    const choices = [["null", "nothing"], ...fields.map((name) => [JSON.stringify(name), brief(name)])];
    const hadFocus = chooser.contains(document.activeElement);
    const control = select({ name: "colour", onchange: () => controls.requestSubmit() }, choices, JSON.stringify(chosen));
    fill(chooser, h("span", "Colour by"), control);
    if (hadFocus) control.focus();
    fill(body, chart ? figure(chart, (id) => (location.hash = link(view.name, "rows", id))) : blank("No row matches"));
  }
  const controls = filtered(view, load, chooser, h("button", "Draw"));
  return [h("section.card", controls), body];
}
