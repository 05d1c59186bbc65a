// Lays out the result of an audit or a sweep, as the server describes it (report/sheets.py).

import { facts, h, table } from "./dom.js";
import { figure } from "./plot.js";

// `actions` has a function for each button that a cell of a sweep gets, by its label. A click in a chart is a Pick.
export function sheet({ advice, remark, facts: groups, charts, listings }, actions = {}) {
  return [
    h("div.advice", { role: "status" }, advice.split("\n").map((line) => h("p", line)), remark && h("p.remark", remark)),
    h("div.grid", groups.map((group) => h("div.card", facts(group)))),
    h("div.grid", charts.map((chart) => figure(chart, actions.Pick))),
    listings.map((each) => listing(each, actions)),
  ];
}

export function listing({ title, headers, rows, chosen, key, picks }, actions = {}) {
  const offered = picks.length ? Object.entries(actions) : [];
  const button = (label, act, cell) =>
    h("button.quiet", { onclick: () => act(cell), "aria-label": `${label} ${cell.method} at ${cell.reduced_dim}` }, label);
  const lines = rows.map((row, at) =>
    h(at === chosen ? "tr.chosen" : "tr", row.map((cell) => h("td", cell)), offered.map(([label, act]) => h("td.action", button(label, act, picks[at])))),
  );
  return h("section.card", h("h2", title), table("table.figures", title, [...headers, ...offered.map(() => "")], lines), key.length > 0 && facts(key));
}
