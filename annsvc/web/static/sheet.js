// Lays out the result of an audit or a sweep, as the server describes it (report/sheets.py).

import { facts, h, table } from "./dom.js";
import { figure } from "./plot.js";

export function sheet({ advice, remark, facts: groups, charts, listings }, onPick) {
  return [
    h("div.advice", { role: "status" }, h("p", advice), remark && h("p.remark", remark)),
    h("div.grid", groups.map((group) => h("div.card", facts(group)))),
    h("div.grid", charts.map((chart) => figure(chart, onPick))),
    listings.map((each) => listing(each, onPick)),
  ];
}

export function listing({ title, headers, rows, chosen, key, picks }, onPick) {
  const pickable = onPick && picks.length > 0;
  const button = (row, at) => h("button.quiet", { onclick: () => onPick(picks[at]), "aria-label": `Pick ${row[0]} at ${row[1]}` }, "Pick");
  const lines = rows.map((row, at) =>
    h(at === chosen ? "tr.chosen" : "tr", row.map((cell) => h("td", cell)), pickable && h("td.action", button(row, at))),
  );
  return h("section.card", h("h2", title), table("table.figures", title, pickable ? [...headers, ""] : headers, lines), key.length > 0 && facts(key));
}
