// What Rows, a row's neighbours and Map share. Their controls only change the address, and what they show follows it.

import { address, linkWithState, onState, setState } from "./address.js";
import { fill, form, h, prefiller, problem, refill } from "./dom.js";
import { filterField, findSlip } from "./filter.js";

const SHOWN_CHARACTERS = 140;
// A view is read again only after this many times as long as it took, which bounds the load that an open tab makes.
const REST = 4; // If the status's stamp says that the rows have changed.
const LONG_REST = 50; // Otherwise, since the stamp can miss an update.

export const asText = (value) => (typeof value === "string" ? value : JSON.stringify(value));

export const brief = (text) => (text.length > SHOWN_CHARACTERS ? `${text.slice(0, SHOWN_CHARACTERS).toWellFormed()}…` : text);

export const rowAddress = (view, id) => linkWithState(view.name, "rows", id);

export const rowLink = (view, id) => h("a", { href: rowAddress(view, id), dir: "auto" }, brief(String(id)));

// A form with the filter. `toState` turns its other values into state, and `fromState` does the reverse.
export function stateForm(view, { toState, fromState }, ...controls) {
  function submit({ where, ...values }) {
    const slip = where.trim() && findSlip(where), input = element.elements.where;
    const changes = { where: where.trim() ? where : null, ...toState(values) }, { state } = address();
    const isNew = (name) => name in changes && changes[name] !== state.get(name);
    if (slip) input.focus(), input.setSelectionRange(slip.at, slip.at + 1);
    if (Object.keys(changes).some(isNew)) setState({ ...changes, ...((isNew("where") || isNew("order")) && { after: null }) });
    else dispatchEvent(new Event("askagain"));
  }
  const element = form(submit, filterField(), controls), prefill = prefiller(element);
  onState(view, (state) => prefill({ where: state.get("where") ?? "", ...fromState(state) }));
  return element;
}

// Makes sure that a list offers these choices, each a value and its text, and keeps the one that is chosen.
export function offer(list, choices, chosen = list.value) {
  refill(list, choices, () => choices.map(([value, text]) => h("option", { value }, text)));
  list.value = chosen;
}

// A place that shows `draw(await ask(state))`, and does so again when the rows change, or a part of the state that is
// in `names`. Only the latest question is answered, and an error takes the place of the answer before it.
// It sends the events "asking" and "answer", which has no detail after an error.
export function result(view, names, ask, draw, drawError = problem) {
  const place = h("div.result");
  let round = 0, asked, stamp, answeredAt = Infinity, took = 0;
  async function load(isWanted) {
    const mine = ++round, started = performance.now(), { state } = address();
    [stamp, answeredAt] = [view.status.stamp, Infinity];
    if (isWanted) (place.ariaBusy = "true"), place.dispatchEvent(new Event("asking"));
    const { answer, error } = await ask(state).then((answer) => ({ answer }), (error) => ({ error }));
    if (mine !== round || view.signal.aborted) return;
    answeredAt = performance.now();
    took = answeredAt - started;
    if (error?.status >= 429) stamp = null; // It may pass, so it is tried again.
    place.ariaBusy = null;
    refill(place, [answer, error?.message, asked], () => (error ? drawError(error) : draw(answer, state)));
    place.dispatchEvent(new CustomEvent("answer", { detail: answer }));
  }
  onState(view, (state) => asked !== (asked = JSON.stringify(names.map((name) => state.get(name)))) && load(true));
  addEventListener("askagain", () => load(true), { signal: view.signal });
  view.watch((status) => {
    const rest = status.stamp === stamp ? Math.min(60_000, Math.max(5000, LONG_REST * took)) : Math.min(20_000, REST * took);
    if (performance.now() > answeredAt + rest) load(false);
  });
  return fill(place, h("p.note", "Loading…"));
}
