// The verdict, the figures behind it, the index and the settings.

import { blank, facts, h, link, number, refill, size } from "./dom.js";
import { figure } from "./plot.js";
import { settingsCard } from "./settings.js";
import { listing } from "./sheet.js";

const tile = ({ label, value, detail }) => h("div.card.tile", h("p.note", label), h("p.value", value), h("p.note", detail));

export function overviewTab(view) {
  const advice = h("div"), tiles = h("div.tiles"), live = h("div"), byK = h("div"), details = h("section.card");
  view.watch(({ info, verdict, recall, recall_by_k, drift, index, index_facts, charts }) => {
    refill(advice, [verdict, info.verdict_reason, info.advice], () =>
      h("div.advice", h("p.verdict", h("strong", `${verdict.label}. `), info.verdict_reason), info.advice && h("p.remark", info.advice)),
    );
    const bound = info.max_index_bytes ? `bound ${size(info.max_index_bytes)}; ` : "";
    const figures = [
      recall,
      { label: "Rows", value: number(info.count), detail: `${number(info.fresh_rows)} not yet indexed` },
      { label: "Memory", value: size(info.index_bytes), detail: `${bound}${size(info.disk_bytes)} on disk` },
      drift,
    ];
    refill(tiles, figures, () => figures.map(tile));
    refill(live, [charts, !info.index], () => {
      if (charts.length) return [figure(charts[0]), h("div.grid.low", charts.slice(1).map((chart) => figure(chart)))];
      const audit = h("a", { href: link(view.name, "audit") }, "run an audit");
      return info.index
        ? blank("No live recall yet", h("p", "Once applications send queries, some are rechecked by exact search and drawn here. Meanwhile you can ", audit, "."))
        : blank("Every query is exact", h("p", "There is no index yet, so there is no recall to lose."));
    });
    refill(byK, recall_by_k, () => recall_by_k.rows.length > 0 && listing(recall_by_k));
    refill(details, [index, index_facts], () => [h("h2", "Index"), h("p.lead", index), facts(index_facts)]);
  });
  return [advice, tiles, live, byK, h("div.grid", details, settingsCard(view))];
}
