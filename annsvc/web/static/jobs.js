// Jobs. Their outcomes are read from the server's status, so they outlast a change of tab and a reload.

import { fill, h, problem, refill } from "./dom.js";
import { call, sentence } from "./server.js";

// Starts a job, and returns when it has ended or the user has left the page. The status then has its outcome.
export const run = async (view, kind, request) => follow(view, await call(`v1/${view.path}/${kind}`, request));

export async function follow(view, { job }) {
  await view.refresh();
  while (["queued", "running"].includes(job.state) && !view.signal.aborted) {
    ({ job } = await call(`v1/${view.path}/jobs/${job.id}?wait_seconds=2`));
  }
  await view.refresh();
}

// How a job ended. A cancel is no error.
export function ending({ job, age }) {
  if (job.state === "failed") return problem(new Error(`The ${job.kind} failed ${age}. ${sentence(job.error)}`));
  return h("p.note.ending", { role: "status" }, `The ${job.kind} ${job.state === "done" ? "ended" : "was cancelled"} ${age}.`);
}

// A reindex or rollback that failed shows on every tab, until another ends or it is dismissed.
export function failedChange(view) {
  const place = h("div.notice"), key = `annsvc-dismissed-${view.name}`;
  function show({ outcomes: { change } }) {
    const dismiss = () => (sessionStorage.setItem(key, change.job.id), show(view.status));
    const isDue = change?.job.state === "failed" && sessionStorage.getItem(key) !== change.job.id;
    refill(place, isDue && change, () => isDue && [ending(change), h("button.quiet", { onclick: dismiss }, "Dismiss")]);
  }
  view.watch(show);
  return place;
}

export function runningJobs(view) {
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
