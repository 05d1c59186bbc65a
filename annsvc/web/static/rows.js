// The rows under a filter, a page at a time, in the order of a field.

import { address, setState } from "./address.js";
import { asText, brief, offer, result, rowAddress, rowLink, stateForm } from "./browsing.js";
import { blank, counted, field, fill, form, h, number, select, table } from "./dom.js";
import { withFacets } from "./facets.js";
import { readFilter } from "./filter.js";
import { call } from "./server.js";

const PINNED_ID = 12; // Ids of up to this many characters stay in view while a wide table scrolls.
let opened; // The link that was last followed. It gets the focus again on the way back.

export function rowsTab(view) {
  let page, scrolled = 0;
  const resubmit = () => controls.requestSubmit();
  const by = h("select", { name: "by", onchange: resubmit });
  const direction = select({ name: "direction", onchange: resubmit }, [["+", "ascending"], ["-", "descending"]]);
  function offerOrders(chosen) {
    const names = [...new Set([...(page?.columns ?? []), chosen])].filter(canOrder).sort();
    offer(by, [["", "id"], ...names.map((name) => [name, brief(name)])], chosen);
    direction.disabled = !chosen;
  }
  function fromState(state) {
    const { name, descending } = orderOf(state);
    offerOrders(name);
    return { direction: descending ? "-" : "+" };
  }
  const toState = (values) => ({ order: values.by ? orderBy(values.by, values.direction === "-") : null });
  const controls = stateForm(view, { toState, fromState }, h("button", "Filter"), field("Order by", by), field("Direction", direction));

  const ask = async (state) =>
    call(`console/${view.path}/rows`, { where: readFilter(state.get("where")), order_by: state.get("order") || undefined, cursor: state.get("after") ?? undefined });
  const body = result(view, ["where", "order", "after"], ask, (answer, state) => (answer.ids.length ? rowTable(view, answer, state) : blank("No row matches")));

  // These stay in the order of the Tab key when they do not apply, so that the focus is never lost.
  const turner = (label, cursor) =>
    h("button.quiet", { onclick: ({ target }) => target.ariaDisabled === "true" || setState({ after: page[cursor] }) }, label);
  const range = h("span.note", { role: "status" }), previous = turner("Previous", "previous"), next = turner("Next", "next");
  const pager = h("div.pager", { hidden: true }, range, previous, next);
  body.addEventListener("asking", () => (previous.ariaDisabled = next.ariaDisabled = "true"));
  body.addEventListener("answer", ({ detail }) => {
    page = detail;
    pager.hidden = !page?.ids.length;
    if (!page) return;
    fill(range, `${number(page.before + 1)}–${number(page.before + page.ids.length)} of ${counted(page.count, "row")}`);
    [previous.ariaDisabled, next.ariaDisabled] = [String(!page.before), String(page.next === null)];
    offerOrders(by.value);
    keepInView();
    if (opened) [...body.querySelectorAll("a")].find((each) => each.href === opened)?.focus();
    opened = null;
    if (page.cursor !== address().state.get("after")) setState({ after: page.cursor }, { replace: true });
  });
  // A wide table stays scrolled as it was, unless that would hide the column of a new order.
  let shownOrder = null;
  function keepInView() {
    const frame = body.querySelector(".scroll"), heading = body.querySelector("[aria-sort]");
    if (!frame) return;
    frame.scrollLeft = scrolled;
    if (shownOrder === (shownOrder = address().state.get("order"))) return;
    const inner = heading.getBoundingClientRect(), outer = frame.getBoundingClientRect();
    if (inner.left < outer.left || inner.right > outer.right) frame.scrollLeft += Math.min(inner.left - outer.left, inner.right - outer.right);
  }
  body.addEventListener("scroll", ({ target }) => (scrolled = target.scrollLeft), { capture: true });
  body.addEventListener("click", ({ target }) => (opened = target.closest("a")?.href));
  return [h("section.card.pair", controls, idForm(view)), withFacets(view, pager, body)];
}

const canOrder = (name) => /^[^$]/.test(name);

const orderBy = (name, descending) => (descending ? "-" : /^[-+]/.test(name) ? "+" : "") + name;

function orderOf(state) {
  const order = state.get("order") ?? "";
  return { name: order.replace(/^[-+]/, ""), descending: order.startsWith("-") };
}

function rowTable(view, { ids, columns, cells, more_columns }, state) {
  const order = orderOf(state);
  const sorter = (text, to) => h("button", { "data-key": text, onclick: () => setState({ order: to, after: null }) }, h("bdi", brief(text)));
  const headers = [sorter("id", null), ...columns.map((name) => (canOrder(name) ? sorter(name, orderBy(name, name === order.name && !order.descending)) : brief(name)))];
  const cell = (text, content = brief(text)) => h(text.length > 40 || text.includes("\n") ? "td.long" : "td", h("div", { dir: "auto" }, content));
  const value = (found) => cell(found.length ? asText(found.length > 1 ? found : found[0]) : "");
  const rows = ids.map((id, at) => h("tr", cell(String(id), rowLink(view, id)), cells[at].map(value)));
  const isPinned = ids.every((id) => String(id).length <= PINNED_ID);
  const element = table(isPinned ? "table.rows.pinned" : "table.rows", "Rows", headers, rows);
  element.querySelectorAll("th")[order.name ? columns.indexOf(order.name) + 1 : 0].ariaSort = order.descending ? "descending" : "ascending";
  const more = more_columns ? ` and ${counted(more_columns, "more field")}` : "";
  return h("section.card", element, h("p.note.foot", `Open a row for its neighbours${more}.`));
}

// A pasted id often brings space, invisible marks, quotes or a comma. A string id may really have them, so the server is asked.
function idForm(view) {
  async function open({ id }) {
    const trimmed = id.replace(/^[\s\p{Cf}]+|[\s\p{Cf}]+$/gu, ""), bare = trimmed.replace(/,$/, "").replace(/^(["'])(.+)\1$/, "$2");
    let chosen = bare;
    if (view.status.info.id_type === "int") {
      if (!/^[-+]?\d+$/.test(bare)) throw new Error(`The ids of this collection are whole numbers, and "${brief(bare)}" is not one.`);
      chosen = String(BigInt(bare));
    } else if (bare !== id) {
      chosen = (await call(`v1/${view.path}/get`, { ids: [id, trimmed, bare].filter(Boolean), fields: [] })).rows.ids[0] ?? bare;
    }
    if (!chosen) throw new Error("Give the id of a row.");
    if (!view.signal.aborted) location.hash = rowAddress(view, chosen);
  }
  return form(open, field("Id", h("input.short", { name: "id", required: true, spellcheck: "false", autocapitalize: "off" })), h("button.quiet", "Neighbours"));
}
