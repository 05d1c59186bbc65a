// The collections. Describing one may open it, so only those on the page are asked about, a few at a time.

import { blank, chip, counted, h, link, number, refill, size, table } from "./dom.js";
import { call, hasKey, poll } from "./server.js";

const PAGE = 20;
const AT_ONCE = 3;
const PROBLEM = { level: "bad", label: "Problem" };
const HEADERS = ["Collection", "Target", "Rows", "Memory", "Index"];

export async function listPage(session, signal) {
  const body = h("div");
  const search = h("input", { type: "search", placeholder: "Find by name", "aria-label": "Find by name", oninput: () => turn(0) });
  const rows = new Map();
  let names = [], aliases = {}, first = 0, round = 0;

  async function list() {
    [{ names }, { aliases }] = await Promise.all([call("v1/collections"), call("v1/aliases")]);
    search.hidden = names.length <= PAGE && !search.value;
  }

  function row(name) {
    if (!rows.has(name)) rows.set(name, h("tr", nameCell(name), h("td.note", { colspan: 4 }, "…")));
    return rows.get(name);
  }

  const aliasesOf = (name) => Object.keys(aliases).filter((alias) => aliases[alias] === name);

  function nameCell(name) {
    const others = aliasesOf(name);
    return h("td.name", h("a", { href: link(name) }, name), others.length > 0 && h("p.note", `alias ${others.join(", ")}`));
  }

  async function describe(name) {
    const status = await call(`console/collections/${name}`).catch((error) => ({ failure: error.message }));
    refill(row(name), [status, aliases], () => [nameCell(name), cells(status)]);
  }

  async function turn(start) {
    const matches = (name) => name.toLowerCase().includes(search.value.trim().toLowerCase());
    const aliased = new Set(Object.keys(aliases).filter(matches).map((alias) => aliases[alias]));
    const found = names.filter((name) => matches(name) || aliased.has(name));
    first = start < found.length ? start : 0;
    const visible = found.slice(first, first + PAGE), mine = ++round;
    refill(body, [visible, first, found.length, names.length], () => {
      if (!names.length) return welcome(session);
      if (!found.length) return blank("No collection has such a name");
      return [h("section.card", table("table.collections", "Collections", HEADERS, visible.map(row))), pager(found.length)];
    });
    const worker = async () => {
      while (visible.length && mine === round && !signal.aborted) await describe(visible.shift());
    };
    await Promise.all(Array.from({ length: AT_ONCE }, worker));
  }

  function pager(count) {
    const step = (label, to) => h("button.quiet", { disabled: to < 0 || to >= count, onclick: () => turn(to) }, label);
    const range = `${number(first + 1)}–${number(Math.min(count, first + PAGE))} of ${counted(count, "collection")}`;
    return count > PAGE && h("div.pager", h("span.note", range), step("Previous", first - PAGE), step("Next", first + PAGE));
  }

  await list();
  poll(signal, async () => {
    if (round) await list();
    await turn(first);
    return names.length ? 15 : 3;
  });
  return [h("div.title", h("h1", "Collections"), search), body];
}

export const chips = (verdict, { drift, problem }) => [chip(verdict), drift && chip({ level: "warn", label: "Drift" }), problem && chip(PROBLEM)];

function cells({ failure, verdict, index, info }) {
  if (failure) return [h("td", chip(PROBLEM)), h("td.wide", { colspan: 3 }, failure)];
  return [
    h("td", chips(verdict, info), h("p.note", info.verdict_reason)),
    h("td.amount", { "data-unit": info.count === 1 ? "row" : "rows" }, number(info.count)),
    h("td.amount", { "data-unit": "in memory" }, size(info.index_bytes)),
    h("td.wide", index),
  ];
}

function welcome(session) {
  const collections = new URL("v1/collections", location).href;
  return blank(
    "This server has no collections yet",
    h("p", "Load a file of vectors, such as NumPy, CSV, JSON Lines or Parquet. It shows up here by itself."),
    commands(`annsvc index items vectors.npy --server ${grpcAddress(session)}`),
    h("p", "Or over HTTP:"),
    commands(
      curl(collections, '{"name": "items", "dim": 3}'),
      curl(`${collections}/items/upsert`, '{"ids": [1, 2], "vectors": [[1, 0, 0], [0, 1, 0]]}'),
    ),
  );
}

export const grpcAddress = (session) => `${location.hostname}:${session.grpc_port}`;

export const commands = (...lines) => h("pre", lines.join("\n"));

function curl(url, json) {
  const key = hasKey() ? '  -H "Authorization: Bearer $ANNSVC_API_KEY" \\\n' : "";
  return `curl ${url} \\\n${key}  --json '${json}'`;
}
