// The console's entry: the key, and which page an address shows.

import { address } from "./address.js";
import { collectionPage } from "./collection.js";
import { blank, field, fill, form, h, problem } from "./dom.js";
import { listPage } from "./list.js";
import { call, hasKey, setKey } from "./server.js";

const main = document.querySelector("main");
let leaving = new AbortController();
let session = null;
let keyRefused = false;
let shownPath = null;

async function show() {
  leaving.abort();
  const { signal } = (leaving = new AbortController());
  let page;
  shownPath = null;
  const { path } = address();
  try {
    session ??= await call("console/session").catch((error) => {
      if (error.status !== 401) throw error;
      keyRefused = true;
      return { access: "none" };
    });
    const [name, tab, id] = path.split("/").map(decodeURIComponent);
    if (session.access === "none") page = keyPage();
    else page = await (name ? collectionPage({ name, tab, id, session, signal }) : listPage(session, signal));
    if (!signal.aborted) shownPath = path;
  } catch (error) {
    page = [h("h1", "Cannot show this page"), blank("What went wrong", problem(error), h("p", h("a", { href: "#/" }, "All collections")))];
  }
  if (signal.aborted) return;
  const wasOnTab = document.activeElement.matches(".tabs a");
  document.getElementById("offline").hidden = true;
  fill(main, page);
  fill(document.getElementById("access"), [
    session?.access === "read" && h("span.chip.plain", "Read-only"),
    hasKey() && h("button.quiet", { onclick: () => forgetKey(false) }, "Forget key"),
  ]);
  const heading = main.querySelector("h1");
  document.title = `${heading.textContent} · annsvc`;
  heading.tabIndex = -1;
  scrollTo(0, 0);
  (main.querySelector(wasOnTab ? "[aria-current]" : "[type=password]") ?? heading).focus({ preventScroll: true });
}

function forgetKey(wasRefused) {
  setKey(null);
  keyRefused = wasRefused;
  session = null;
  return show();
}

function keyPage() {
  const reason = h("div", keyRefused && problem(new Error("The server no longer accepts your key. It may have been revoked.")));
  async function enter({ key }) {
    fill(reason);
    if (!/^[!-~]+$/.test(key.trim())) throw new Error("A key has printable ASCII characters only, and no spaces.");
    setKey(key.trim());
    session = await call("console/session");
    await show();
  }
  const input = h("input", { name: "key", type: "password", autocomplete: "off", required: true });
  return h(
    "section.card.narrow",
    h("h1", "This server needs a key"),
    h("p.note", "It is kept until you close this tab."),
    reason,
    form(enter, field("API key", input), h("button", "Open")),
  );
}

// A page follows changes of its own state, and so keeps the focus and the scroll.
addEventListener("hashchange", () => (address().path === shownPath ? dispatchEvent(new Event("statechange")) : show()));
addEventListener("keylost", () => forgetKey(true));
show();
