// One row: its fields, and its approximate and exact neighbours side by side.

import { asText, brief, result, rowLink, stateForm } from "./browsing.js";
import { blank, chip, field, h, integer, numeric, table } from "./dom.js";
import { readFilter } from "./filter.js";
import { call } from "./server.js";

const K = "10";
const HIT_FIELDS = 12;

export function neighboursTab(view) {
  const askRow = async () => (await call(`v1/${view.path}/get`, { ids: [view.id] })).rows.metadata[0] ?? {};
  const own = result(view, [], askRow, fieldList, () => null); // The query says what is wrong.

  // The row is not its own neighbour, so one more is asked for.
  async function ask(state) {
    const k = Number(state.get("k") ?? K), where = readFilter(state.get("where"));
    if (!Number.isInteger(k) || k < 1) throw new Error("The number of neighbours, k, is a whole number from 1.");
    async function search(effort) {
      const { ids, distances, metadata } = await call(`v1/${view.path}/query`, { id: view.id, k: k + 1, where, include_metadata: true, monitored: false, ...effort });
      const hits = ids.map((id, at) => ({ id, distance: Number(distances[at]), metadata: metadata[at] }));
      return hits.filter(({ id }) => String(id) !== view.id).slice(0, k);
    }
    return Promise.all([search({ width: numeric(state.get("width")) }), search({ exact: true })]);
  }
  const controls = stateForm(
    view,
    {
      toState: ({ k, width }) => ({ k: k === K ? null : k, width: width || null }),
      fromState: (state) => ({ k: state.get("k") ?? K, width: state.get("width") ?? "" }),
    },
    field("Neighbours, k", integer("k", { max: 200, required: true })),
    field("Width", integer("width", { placeholder: "tuned" })),
    h("button", "Search"),
  );
  const body = result(view, ["where", "k", "width"], ask, ([found, truth], state) =>
    truth.length ? comparison(view, found, truth, state.get("where") ?? "") : blank("No other row matches"),
  );
  return [h("section.card", h("h2.row", "Row ", h("bdi", view.id)), own, controls), body];
}

// Each string has a line of its own, however deep it lies, so that it keeps its line breaks and its direction.
function flattened(value, name) {
  if (Array.isArray(value) && value.some((item) => typeof item === "string" || hasFields(item))) return value.flatMap((item) => flattened(item, name));
  return hasFields(value) ? Object.entries(value).flatMap(([key, part]) => flattened(part, `${name}.${key}`)) : [[name, asText(value)]];
}

const hasFields = (value) => value !== null && Object.getPrototypeOf(value) === Object.prototype && Object.keys(value).length > 0;

const pairsOf = (metadata) => Object.entries(metadata).flatMap(([name, value]) => flattened(value, name));

function fieldList(metadata) {
  const pairs = pairsOf(metadata);
  const lines = pairs.map(([name, text], at) => [name !== pairs[at - 1]?.[0] && h("dt", h("bdi", name)), h("dd", { dir: "auto" }, text)]);
  return pairs.length > 0 && h("div.own", { tabindex: 0, role: "group", "aria-label": "Metadata" }, h("dl.fields", lines));
}

function comparison(view, found, truth, filterText) {
  // Recall goes by distance, so a hit that ties with the last true one is no miss.
  const reach = truth.at(-1).distance, isTrue = found.map(({ distance }) => distance <= reach + 1e-6 * Math.abs(reach));
  let misses = truth.length - isTrue.filter(Boolean).length;
  const summary = truth.length > 1 ? `found ${truth.length - misses} of the ${truth.length} true neighbours` : `${misses ? "missed" : "found"} the nearest neighbour`;
  const missed = truth.map(({ id }) => !found.some((hit) => hit.id === id) && misses-- > 0);
  const label = distanceFormat([...found, ...truth].map((hit) => hit.distance));
  // A hit has room for a line of its fields, so those that the filter names come first.
  const isNamed = ([name]) => [`"${name}"`, `"${name}.`].some((text) => filterText.includes(text));
  function hitTable(title, hits, marks) {
    const rows = hits.map(({ id, distance, metadata }, at) => {
      const first = Object.entries(metadata).sort((one, other) => isNamed(other) - isNamed(one)).slice(0, HIT_FIELDS);
      const fields = first.map(([name, value], place) => [place > 0 && " · ", h("bdi", name), ": ", h("bdi", brief(asText(value)))]);
      return h("tr", h("td.note", at + 1), h("td", rowLink(view, id), marks[at] && chip(marks[at]), h("p.note", fields)), h("td", label(distance)));
    });
    return h("section.card", h("h2", title), table("table.hits", `${title} hits`, ["#", "Row", "Distance"], rows));
  }
  return [
    h("p.advice", { role: "status" }, `The index ${summary}. The row itself is not counted.`),
    h(
      "div.grid",
      hitTable("Approximate", found, isTrue.map((good) => !good && { level: "warn", label: "extra" })),
      hitTable("Exact", truth, missed.map((lost) => lost && { level: "bad", label: "missed" })),
    ),
  ];
}

// With the fewest digits that tell these distances apart. Those before the point are all shown, up to a float32's nine.
function distanceFormat(distances) {
  const formats = [4, 5, 6, 7, 8, 9].map((digits) => (distance) => {
    const whole = Math.abs(distance) < 1e9 ? Math.abs(distance).toFixed(0).length : 0;
    return distance.toPrecision(Math.max(digits, whole));
  });
  return formats.find((format) => new Set(distances.map(format)).size === new Set(distances).size) ?? String;
}
