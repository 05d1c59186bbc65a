// Audits, sweeps, reindexing and rolling back.

import { facts, field, fill, form, h, problem, refill, select, table } from "./dom.js";
import { figure } from "./plot.js";
import { filterField, readFilter } from "./rows.js";
import { call, sentence } from "./server.js";

// The latest job of each kind on each collection, so that its result is still there after a visit to another tab.
const latest = new Map();

async function start(view, kind, request) {
  const { job } = await call(`v1/${view.path}/${kind}`, request);
  await view.refresh();
  return job.id;
}

// The job's result, or null once the user has left the page.
async function outcome(view, id) {
  while (!view.signal.aborted) {
    const answer = await call(`v1/${view.path}/jobs/${id}?wait_seconds=2`);
    if (answer.job.state === "queued" || answer.job.state === "running") continue;
    await view.refresh();
    if (answer.failure) throw new Error(sentence(answer.failure.message));
    return answer;
  }
  return null;
}

// Gives the place for the sheet of an audit or a sweep, and the function that starts one.
function measurement(view, kind, onPick) {
  const place = h("div"), key = `${view.name}/${kind}`;
  async function show(id) {
    latest.set(key, id);
    try {
      if (await outcome(view, id)) fill(place, sheet(await call(`console/${view.path}/jobs/${id}`), onPick));
    } catch (error) {
      latest.delete(key);
      throw error;
    }
  }
  // The server forgets old jobs, which is no failure.
  if (latest.has(key)) show(latest.get(key)).catch((error) => error.status === 404 || fill(place, problem(error)));
  return [place, async (request) => show(await start(view, kind, request))];
}

function sheet({ advice, remark, facts: groups, charts, listings }, onPick) {
  return [
    h("div.advice", { role: "status" }, h("p", advice), remark && h("p.remark", remark)),
    h("div.grid", groups.map((group) => h("div.card", facts(group)))),
    h("div.grid", charts.map((chart) => figure(chart, onPick))),
    listings.map((each) => listing(each, onPick)),
  ];
}

function listing({ title, headers, rows, chosen, key, picks }, onPick) {
  const pickable = onPick && picks.length > 0;
  const button = (row, at) => h("button.quiet", { onclick: () => onPick(picks[at]), "aria-label": `Pick ${row[0]} at ${row[1]}` }, "Pick");
  const lines = rows.map((row, at) =>
    h(at === chosen ? "tr.chosen" : "tr", row.map((cell) => h("td", cell)), pickable && h("td.action", button(row, at))),
  );
  return h("section.card", h("h2", title), table("table.figures", title, pickable ? [...headers, ""] : headers, lines), key.length > 0 && facts(key));
}

const integer = (name, attributes) => h("input.short", { name, type: "number", min: 1, ...attributes });
const numeric = (text) => (text ? Number(text) : undefined);

export function auditTab(view) {
  const [result, run] = measurement(view, "audit");
  const controls = form(
    ({ k, width, where }) => run({ k: numeric(k), width: numeric(width), where: readFilter(where) }),
    field("Neighbours, k", integer("k", { value: view.status.info.index?.k ?? 10 })),
    field("Width", integer("width", { placeholder: "tuned" })),
    filterField(),
    h("button", "Run audit"),
  );
  const purpose = "Measure the live index against exact search, and see where recall is lost. It changes nothing.";
  return [h("section.card", h("h2", "Audit"), h("p.note", purpose), controls), result];
}

export function tuneTab(view) {
  const changes = view.mayWrite && changer(view);
  const [result, run] = measurement(view, "sweep", changes?.pick || undefined);
  const words = (text) => text.match(/[^,\s]+/g) ?? undefined;
  const controls = form(
    ({ methods, dims }) => run({ methods: words(methods), dims: words(dims)?.map((word) => Number(word) || word), k: view.status.info.index?.k }),
    field("Methods", h("input", { name: "methods", value: "jl, pca, diffred", spellcheck: "false" })),
    field("Dimensions", h("input", { name: "dims", placeholder: "8, 16, 32, …" })),
    h("button", "Run sweep"),
  );
  const purpose = `See recall against reduced dimension for each method.${view.mayWrite ? " Then pick a point to build it." : ""}`;
  const live = h("p.lead");
  view.watch(({ index }) => refill(live, index, () => index));
  return [
    h("section.card", h("h2", "Live index"), live, changes && changes.element),
    h("section.card", h("h2", "Sweep"), h("p.note", purpose), controls),
    result,
  ];
}

function changer(view) {
  const { dim, index } = view.status.info;
  const news = h("div", { role: "status" });
  async function change(kind, request, done) {
    fill(news);
    const answer = await outcome(view, await start(view, kind, request));
    fill(news, answer && h("p.success", `${done} generation ${answer.index.generation}. ${answer.index.summary}`));
  }
  const method = select({ name: "method" }, [["", "automatic"], ...view.session.methods.map((name) => [name, name])]);
  const reduced = integer("reduced", { max: dim, placeholder: "automatic" });
  const target = h("input.short", { name: "target", type: "number", min: 0, max: 1, step: "any", value: index?.target_recall ?? 0.95 });
  const submit = h("button", "Reindex");
  const rollback = h("button.quiet", { type: "button", onclick: back }, "Roll back");
  async function back() {
    if (rollback.ariaBusy) return;
    rollback.ariaBusy = "true";
    await change("rollback", {}, "Rolled back to").catch((error) => fill(news, problem(error)));
    rollback.ariaBusy = null;
  }
  const controls = form(
    ({ target, method, reduced }) => {
      const request = { target_recall: numeric(target), method: method || undefined, reduced_dim: numeric(reduced) };
      return change("reindex", { ...request, k: view.status.info.index?.k }, "Built");
    },
    field("Target recall", target),
    field("Method", method),
    field("Reduced dimension", reduced),
    submit,
    rollback,
  );
  view.watch(({ info }) => (rollback.hidden = !info.can_rollback));
  function pick(cell) {
    method.value = cell.method;
    reduced.value = cell.reduced_dim;
    submit.focus();
    submit.scrollIntoView({ block: "center" });
  }
  const note = h("p.note", "Queries and writes go on during a reindex. If the target is out of reach, the live index stays.");
  return { element: [note, controls, news], pick };
}
