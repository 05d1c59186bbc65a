// One collection: its heading, and the status that every tab follows. The tabs have files of their own.

import { linkWithState } from "./address.js";
import { blank, counted, fill, h, problem, refill } from "./dom.js";
import { failedChange, runningJobs } from "./jobs.js";
import { chips, commands, grpcAddress } from "./list.js";
import { mapTab } from "./map.js";
import { neighboursTab } from "./neighbours.js";
import { overviewTab } from "./overview.js";
import { rowsTab } from "./rows.js";
import { call, poll } from "./server.js";
import { settingsCard } from "./settings.js";
import { auditTab, tuneTab } from "./tuning.js";

const TABS = { overview: overviewTab, audit: auditTab, tune: tuneTab, rows: rowsTab, map: mapTab };

// A tab is a function of `view`. `view.watch` tells it the status now and whenever that is read again.
export async function collectionPage({ name, tab, id, session, signal }) {
  if (!Object.hasOwn(TABS, tab ?? "")) tab = "overview";
  const path = `collections/${encodeURIComponent(name)}`;
  const watchers = new Set(), wanted = new URLSearchParams({ detail: tab === "overview", stamp: tab === "rows" || tab === "map" });
  let asked = 0, answered = 0;
  const view = {
    name, id, path, session, signal,
    mayWrite: session.access === "write",
    watch(watcher) {
      watchers.add(watcher);
      this.signal.addEventListener("abort", () => watchers.delete(watcher));
      watcher(view.status);
    },
    async refresh() {
      const mine = ++asked, status = await call(`console/${path}?${wanted}`);
      if (mine < answered) return; // A slow answer must not replace a newer one.
      [answered, view.status] = [mine, status];
      for (const watcher of [...watchers]) if (watchers.has(watcher)) watcher(view.status);
    },
  };
  await view.refresh();

  const states = h("span"), subtitle = h("p.note"), trouble = h("div"), body = h("div");
  view.watch(({ info, verdict }) => {
    refill(states, [verdict, info.drift, info.problem], () => chips(verdict, info));
    const shape = [counted(info.count, "row"), counted(info.dim, "dimension"), info.metric, info.shards > 1 && `${info.shards} shards`];
    refill(subtitle, shape, () => shape.filter(Boolean).join(" · "));
    refill(trouble, info.problem, (message) => message && problem({ message }));
  });
  // The tab starts anew when the name comes to mean another kind of collection. Each start has a signal of its own.
  let showing = new AbortController();
  function start(kind, build) {
    refill(body, kind, () => {
      showing.abort();
      showing = new AbortController();
      return build(Object.assign(Object.create(view), { signal: AbortSignal.any([signal, showing.signal]) }));
    });
  }
  view.watch(({ info }) =>
    start([!info.count, info.name, info.dim, info.metric, info.id_type], (own) => {
      if (!info.count) return [empty(own), tab === "overview" && settingsCard(own)];
      return tab === "rows" && id ? neighboursTab(own) : TABS[tab](own);
    }),
  );
  function gone(error) {
    if (error.status !== 404) throw error;
    for (const each of [states, subtitle, trouble]) refill(each, null, () => null);
    start(null, () => blank("This collection no longer exists", h("p", "If one of its name is made, this page fills in by itself.")));
  }
  let fresh = true;
  poll(signal, async () => {
    if (!fresh) await view.refresh().catch(gone);
    fresh = false;
    return view.status.jobs.length ? 1 : 3;
  });
  const tabs = Object.keys(TABS).map((each) => {
    const anchor = h("a", { href: linkWithState(name, each), "aria-current": each === tab && "page" }, each[0].toUpperCase() + each.slice(1));
    addEventListener("statechange", () => (anchor.href = linkWithState(name, each)), { signal });
    return anchor;
  });
  return [
    h("a.back", { href: "#/" }, "Collections"),
    h("div.heading", h("h1", name), states),
    subtitle,
    h("nav.tabs", { "aria-label": "Views" }, tabs),
    trouble,
    failedChange(view),
    body,
    runningJobs(view),
  ];
}

function empty({ name, session }) {
  const load = `annsvc index ${name} vectors.npy --server ${grpcAddress(session)}`;
  return blank("This collection has no rows yet", h("p", "Load some, and this page fills in by itself."), commands(load));
}
