// Audits, sweeps, reindexing and rolling back.

import { field, fill, form, fraction, h, integer, numeric, prefiller, problem, refill, select } from "./dom.js";
import { download, upload } from "./files.js";
import { filterField, readFilter } from "./filter.js";
import { ending, follow, run } from "./jobs.js";
import { call } from "./server.js";
import { sheet } from "./sheet.js";

// Gives the form that starts an audit or a sweep, and the place for the outcome of the latest one.
// `start` runs the job for the form's values, and `actions` are as in `sheet`.
function measurement(view, kind, start, controls, actions) {
  const state = h("div"), result = h("div");
  let superseded; // The job whose outcome was there when the form was last sent.
  function show({ outcomes, info }) {
    const outcome = outcomes[kind]?.job.id === superseded ? null : outcomes[kind];
    const id = outcome?.job.state === "done" && outcome.job.id;
    refill(state, outcome, () => outcome && ending(outcome));
    // A sheet speaks of the live index and the target, so it is read again when they change.
    refill(result, [id, info.index?.generation, info.target_recall, info.k], () => id && loaded(id));
  }
  function loaded(id) {
    const place = h("div");
    call(`console/${view.path}/jobs/${id}`).then(
      (answer) => fill(place, answer.caveat && h("p.caveat", { role: "status" }, answer.caveat), sheet(answer.sheet, actions)),
      (error) => fill(place, problem(error)),
    );
    return place;
  }
  async function submit(values) {
    superseded = view.status.outcomes[kind]?.job.id;
    show(view.status);
    await start(values);
  }
  view.watch(show);
  return [form(submit, controls, h("button", `Run ${kind}`)), [state, result]];
}

export function auditTab(view) {
  const start = ({ k, width, where }) => run(view, "audit", { k: numeric(k) ?? view.status.info.k, width: numeric(width), where: readFilter(where) });
  const [controls, result] = measurement(view, "audit", start, [
    field("Neighbours, k", integer("k", { value: view.status.info.k })),
    field("Width", integer("width", { placeholder: "tuned" })),
    filterField(),
  ]);
  const purpose = "Measure the live index against exact search, and see where recall is lost. It changes nothing.";
  return [h("section.card", h("h2", "Audit"), h("p.note", purpose), controls), result];
}

const words = (text) => text.toLowerCase().match(/[^,;\s]+/g) ?? undefined;

function wholeNumbers(text, what, example) {
  const wrong = words(text)?.find((word) => !/^\d+$/.test(word));
  if (wrong) throw new Error(`${what} are whole numbers, such as ${example}, and "${wrong}" is not one.`);
  return words(text)?.map(Number);
}

export function tuneTab(view) {
  const reindex = view.mayWrite ? reindexForm(view) : null;
  return [h("section.card", h("h2", "Live index"), liveIndex(view), reindex && [reindex.element, rollback(view)]), sweeper(view, reindex?.pick)];
}

function sweeper(view, pick) {
  const news = h("div");
  async function start({ methods, dims, bits, rerank, queries, labels }) {
    fill(news);
    const started = await call(`console/${view.path}/sweep`, {
      methods: words(methods),
      dims: wholeNumbers(dims, "Dimensions", "8, 16, 32"),
      bits: wholeNumbers(bits, "Bits", "32, 8, 1"),
      rerank: numeric(rerank),
      k: view.status.info.k,
      queries: await upload(queries),
      labels: await upload(labels),
    });
    fill(news, started.note && h("p.caveat", started.note));
    await follow(view, started);
  }
  async function fetchModel(cell) {
    try {
      download(await call(`console/${view.path}/jobs/${view.status.outcomes.sweep.job.id}/model?${new URLSearchParams(cell)}`));
    } catch (error) {
      fill(news, problem(error)).scrollIntoView({ block: "center" });
    }
  }
  const inputs = [
    field("Methods", h("input", { name: "methods", value: "jl, pca, diffred, truncate", size: 24, spellcheck: "false" })),
    field("Dimensions", h("input", { name: "dims", placeholder: "8, 16, 32, …" })),
    field("Bits", h("input.short", { name: "bits", placeholder: "32, or 16, 8, 1" })),
    field("Rerank depth", integer("rerank", { min: 0, placeholder: "10 × k" })),
    field("File of queries", h("input", { name: "queries", type: "file", accept: view.session.query_formats.map((each) => `.${each}`) })),
    field("File of labels, as qrels", h("input", { name: "labels", type: "file" })),
  ];
  const [controls, result] = measurement(view, "sweep", start, inputs, { ...(pick && { Pick: pick }), Download: fetchModel });
  const purpose = `See how small the vectors can be, with the originals kept for a rerank and without. Then download a cell's model${pick ? ", or pick a cell to build it" : ""}.`;
  return [h("section.card", h("h2", "Sweep"), h("p.note", purpose), controls, news), result];
}

function liveIndex(view) {
  const place = h("div.lead");
  view.watch(({ index: sentence, info: { index }, outcomes: { change } }) =>
    refill(place, [sentence, index?.generation, index?.summary, change], () => [
      h("p.live", index && `Generation ${index.generation}. `, sentence),
      index && h("p.note", index.summary),
      change && change.job.state !== "failed" && ending(change), // A failure shows above every tab.
    ]),
  );
  return place;
}

function reindexForm(view) {
  const choice = (name, names) => select({ name }, [["", "automatic"], ...names.map((each) => [each, each])]);
  const submit = h("button", "Reindex");
  // The server refuses an index only for a target or a bound that the request names, so both always are.
  function reindex({ target, kind, method, reduced_dim }) {
    const { target_recall, max_index_bytes, index } = view.status.info;
    const shape = { kind: kind || undefined, method: method || undefined, reduced_dim: numeric(reduced_dim) };
    const automatic = (index?.automatic ?? true) && !(kind || method || reduced_dim);
    return run(view, "reindex", { ...shape, target_recall: numeric(target) ?? target_recall, max_index_bytes, automatic });
  }
  const controls = form(
    reindex,
    field("Target recall", fraction("target", { placeholder: "as set" })),
    field("Structure", choice("kind", view.session.kinds)),
    field("Method", choice("method", view.session.methods)),
    field("Reduced dimension", integer("reduced_dim", { max: view.status.info.dim, placeholder: "automatic" })),
    submit,
  );
  const prefill = prefiller(controls);
  view.watch(({ info: { index, target_recall } }) => {
    const { kind = "", method = "", reduced_dim = "" } = index && !index.automatic ? index : {};
    prefill({ target: target_recall, kind, method, reduced_dim });
  });
  function pick({ method, reduced_dim }) {
    controls.elements.method.value = method;
    controls.elements.reduced_dim.value = reduced_dim;
    submit.focus();
    submit.scrollIntoView({ block: "center" });
  }
  const note = "Queries and writes go on during a reindex. If the target or the memory bound is out of reach, the live index stays.";
  return { element: [h("p.note", note), controls], pick };
}

// It asks first, and the question goes when the live index changes, so that no click undoes another.
function rollback(view) {
  const place = h("div.foot");
  const offer = () => view.status.info.can_rollback && h("button.quiet", { onclick: ask }, "Roll back…");
  function ask() {
    const keep = h("button.quiet", { type: "button", onclick: () => fill(place, offer()).firstChild?.focus() }, "Keep the live index");
    fill(place, h("p", { role: "status" }, view.status.rollback), form(() => run(view, "rollback", {}), keep, h("button", "Roll back")));
    keep.focus();
  }
  view.watch(({ rollback }) => refill(place, rollback, offer));
  return place;
}
