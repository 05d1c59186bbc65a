// Addresses are #/ and #/NAME/TAB/ID?STATE. A browser sends no server what follows the "#".

import { link } from "./dom.js";

export function address() {
  const [, path, query] = location.hash.slice(2).match(/([^?]*)\??(.*)/s);
  return { path, state: new URLSearchParams(query) };
}

const withState = (start, state) => (state.size ? `${start}?${state}` : start);

// To another view of the same collection, which takes the state along.
export const linkWithState = (...path) => withState(link(...path), address().state);

// Null removes a part of the state. With `replace`, Back does not stop at what is left.
export function setState(changes, { replace = false } = {}) {
  const { path, state } = address(), before = String(state);
  for (const [name, value] of Object.entries(changes)) {
    if (value == null) state.delete(name);
    else state.set(name, value);
  }
  if (String(state) !== before) history[replace ? "replaceState" : "pushState"](null, "", withState(`#/${path}`, state));
  dispatchEvent(new Event("statechange"));
}

// Calls `follow` with the state, now and whenever that changes.
export function onState(view, follow) {
  addEventListener("statechange", () => follow(address().state), { signal: view.signal });
  follow(address().state);
}
