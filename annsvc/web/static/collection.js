// One collection: its heading, and the status that every tab follows. The tabs have files of their own.

import { blank, counted, fill, h, link, problem, refill } from "./dom.js";
import { failedChange, runningJobs } from "./jobs.js";
import { chips, commands, grpcAddress } from "./list.js";
import { overviewTab } from "./overview.js";
import { mapTab, neighboursTab, rowsTab } from "./rows.js";
import { call, poll } from "./server.js";
import { settingsCard } from "./settings.js";
import { auditTab, tuneTab } from "./tuning.js";

const TABS = { overview: overviewTab, audit: auditTab, tune: tuneTab, rows: rowsTab, map: mapTab };

// A tab is a function of `view`. `view.watch` tells it the status now and whenever that is read again.
export async function collectionPage({ name, tab, id, session, signal }) {
  if (!Object.hasOwn(TABS, tab ?? "")) tab = "overview";
  const path = `collections/${encodeURIComponent(name)}`;
  const watchers = [];
  let asked = 0, answered = 0;
  const view = {
    name, id, path, session, signal,
    mayWrite: session.access === "write",
    watch(watcher) {
      watchers.push(watcher);
      watcher(view.status);
    },
    async refresh() {
      const mine = ++asked, status = await call(`console/${path}?detail=${tab === "overview"}`);
      if (mine < answered) return; // A slow answer must not replace a newer one.
      [answered, view.status] = [mine, status];
      for (const watcher of watchers) watcher(view.status);
    },
  };
  await view.refresh();

  const states = h("span"), subtitle = h("p.note"), trouble = h("div"), body = h("div");
  let wasEmpty;
  view.watch(({ info, verdict }) => {
    refill(states, [verdict, info.drift, info.problem], () => chips(verdict, info));
    const shape = [counted(info.count, "row"), counted(info.dim, "dimension"), info.metric, info.shards > 1 && `${info.shards} shards`];
    refill(subtitle, shape, () => shape.filter(Boolean).join(" · "));
    refill(trouble, info.problem, (message) => message && problem({ message }));
  });
  view.watch(({ info }) => {
    if (wasEmpty === (wasEmpty = !info.count)) return;
    fill(body, wasEmpty ? [empty(view), tab === "overview" && settingsCard(view)] : tab === "rows" && id ? neighboursTab(view) : TABS[tab](view));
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
