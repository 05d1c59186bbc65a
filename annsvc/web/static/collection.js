// One collection: its heading, its jobs and its overview. The other tabs have files of their own.

import { blank, chip, counted, facts, fill, h, link, number, problem, refill, size } from "./dom.js";
import { commands, grpcAddress } from "./list.js";
import { figure } from "./plot.js";
import { mapTab, neighboursTab, rowsTab } from "./rows.js";
import { call, poll } from "./server.js";
import { auditTab, tuneTab } from "./tuning.js";

const TABS = { overview: overviewTab, audit: auditTab, tune: tuneTab, rows: rowsTab, map: mapTab };

// A tab is a function of `view`. `view.watch` tells it the status now and whenever that is read again.
export async function collectionPage({ name, tab, id, session, signal }) {
  if (!Object.hasOwn(TABS, tab ?? "")) tab = "overview";
  const path = `collections/${encodeURIComponent(name)}`;
  const watchers = [];
  const view = {
    name, id, path, session, signal,
    mayWrite: session.access === "write",
    watch(watcher) {
      watchers.push(watcher);
      watcher(view.status);
    },
    async refresh() {
      view.status = await call(`console/${path}?detail=${tab === "overview"}`);
      for (const watcher of watchers) watcher(view.status);
    },
  };
  await view.refresh();

  const chips = h("span"), subtitle = h("p.note"), trouble = h("div"), body = h("div");
  let wasEmpty;
  view.watch(({ info, verdict }) => {
    refill(chips, [verdict, info.drift], () => [chip(verdict), info.drift && chip({ level: "warn", label: "Drift" })]);
    const shape = [counted(info.count, "row"), counted(info.dim, "dimension"), info.metric, info.shards > 1 && `${info.shards} shards`];
    refill(subtitle, shape, () => shape.filter(Boolean).join(" · "));
    refill(trouble, info.problem, (message) => message && problem({ message }));
  });
  view.watch(({ info }) => {
    if (wasEmpty === (wasEmpty = !info.count)) return;
    fill(body, wasEmpty ? empty(view) : tab === "rows" && id ? neighboursTab(view) : TABS[tab](view));
  });
  let fresh = true;
  poll(signal, async () => {
    if (!fresh) await view.refresh();
    fresh = false;
    return view.status.jobs.length ? 1 : 3;
  });
  const tabs = Object.keys(TABS).map((each) =>
    h("a", { href: link(name, each), "aria-current": each === tab && "page" }, each[0].toUpperCase() + each.slice(1)),
  );
  return [
    h("a.back", { href: "#/" }, "Collections"),
    h("div.heading", h("h1", name), chips),
    subtitle,
    h("nav.tabs", { "aria-label": "Views" }, tabs),
    trouble,
    body,
    jobs(view),
  ];
}

function empty({ name, session }) {
  const load = `annsvc index ${name} vectors.npy --server ${grpcAddress(session)}`;
  return blank("This collection has no rows yet", h("p", "Load some, and this page fills in by itself."), commands(load));
}

function jobs(view) {
  const list = h("section.jobs", { "aria-label": "Jobs" }), lines = new Map();
  function line({ id, kind, may_cancel }) {
    const stage = h("span.note"), bar = h("progress", { max: 1, "aria-label": kind });
    const cancel = () => call(`v1/${view.path}/jobs/${id}/cancel`, {}).then(view.refresh, (error) => fill(stage, error.message));
    const button = may_cancel && h("button.quiet", { onclick: cancel, "aria-label": `Cancel the ${kind}` }, "Cancel");
    return { stage, bar, element: list.appendChild(h("div.card.job", h("strong", kind), stage, bar, button)) };
  }
  view.watch(({ jobs }) => {
    for (const [id, { element }] of lines) {
      if (jobs.some((job) => job.id === id)) continue;
      element.remove();
      lines.delete(id);
    }
    for (const job of jobs) {
      if (!lines.has(job.id)) lines.set(job.id, line(job));
      lines.get(job.id).bar.value = job.progress;
      fill(lines.get(job.id).stage, `${Math.round(100 * job.progress)}% · ${job.stage || job.state}`);
    }
  });
  return list;
}

function overviewTab(view) {
  const tiles = h("div.tiles"), advice = h("div"), live = h("div"), details = h("div.grid");
  const tile = (label, value, note) => h("div.card.tile", h("p.note", label), h("p.value", value), h("p.note", note));
  view.watch(({ info, verdict, drift, index, index_facts, charts }) => {
    refill(tiles, [info, verdict], () => [
      tile(verdict.measure, verdict.recall.toFixed(3), verdict.basis),
      tile("Rows", number(info.count), `${number(info.fresh_rows)} not yet indexed`),
      tile("Memory", size(info.index_bytes), `${size(info.disk_bytes)} on disk`),
      tile("Drift", drift.label, drift.detail),
    ]);
    refill(advice, info.advice, (text) => text && h("p.advice", text));
    refill(live, [charts, !info.index], () => {
      if (charts.length) return [figure(charts[0]), h("div.grid.low", charts.slice(1).map((chart) => figure(chart)))];
      const audit = h("a", { href: link(view.name, "audit") }, "run an audit");
      return info.index
        ? blank("No live recall yet", h("p", "Once applications send queries, some are rechecked by exact search and drawn here. Meanwhile you can ", audit, "."))
        : blank("Every query is exact", h("p", "There is no index yet, so there is no recall to lose."));
    });
    refill(details, [index, index_facts], () => index_facts.length > 0 && h("section.card", h("h2", "Index"), h("p.lead", index), facts(index_facts)));
  });
  return [tiles, advice, live, details];
}
