// The commonest values of some fields under the filter, with exact counts. Choosing one narrows the filter.

import { address, setState } from "./address.js";
import { brief, offer, result } from "./browsing.js";
import { field, fill, h, number } from "./dom.js";
import { readFilter, requires, toggled } from "./filter.js";
import { call } from "./server.js";

const FIRST_VALUES = 8;
const NO_CHOICE = "choose a field";

// Lays `content` out beside the facets. On a narrow screen they come above it, and start folded.
export function withFacets(view, ...content) {
  const unfolded = new Set(), adder = h("select", { onchange: () => show([...shown, JSON.parse(adder.value)]) }, h("option", { value: "" }, NO_CHOICE));
  let shown = [];
  const show = (fields) => setState({ facets: JSON.stringify((shown = fields)) });

  async function ask(state) {
    const where = readFilter(state.get("where"));
    return call(`console/${view.path}/facets`, { where, fields: fieldsOf(state) });
  }
  function facet({ field: name, values, is_cut }, where) {
    const list = h("ul"), more = h("button.bare.more", { "data-key": name, onclick: () => (unfolded.delete(name) || unfolded.add(name), lay()) });
    const cut = h("p.note", `These are the ${values.length} commonest.`);
    function line({ value, label, count }) {
      const onclick = () => setState({ where: toggled(readFilter(address().state.get("where")), name, value), after: null });
      const attributes = { "aria-pressed": String(requires(where, name, value)), "data-key": JSON.stringify([name, value]), onclick };
      return h("li", h("button.bare", attributes, h("bdi", label), " ", h("span.note", number(count))));
    }
    function lay() {
      const all = unfolded.has(name);
      fill(list, (all ? values : values.slice(0, FIRST_VALUES)).map(line));
      fill(more, all ? "Show fewer" : "Show more");
      [more.hidden, cut.hidden] = [values.length <= FIRST_VALUES, !(all && is_cut)];
    }
    lay();
    const remove = () => (adder.focus(), show(shown.filter((each) => each !== name)));
    const heading = h("div.facet-name", h("h2", h("bdi", brief(name))), h("button.bare", { "aria-label": `Remove the facet ${name}`, onclick: remove }, "×"));
    return h("section", heading, values.length ? list : h("p.note", "No matching row has a value."), cut, more);
  }
  const draw = ({ facets }, state) => facets.map((each) => facet(each, readFilter(state.get("where"))));
  // What is wrong with a filter is announced beside them, so here it is no alert.
  const drawError = (error) => h("p.note", error.status ? error.message : "The filter cannot be read.");
  const place = result(view, ["where", "facets"], ask, draw, drawError);
  place.addEventListener("answer", ({ detail: answer }) => {
    shown = answer?.facets.map((each) => each.field) ?? [];
    if (answer) offer(adder, [["", NO_CHOICE], ...answer.offered.map((name) => [JSON.stringify(name), brief(name)])], "");
  });
  const open = matchMedia("(min-width: 821px)").matches;
  return h("div.browse", h("details.card.facets", { open }, h("summary", "Facets"), place, field("Add a facet", adder)), h("div", content));
}

// An address that was cut short or mistyped leaves the choice to the server.
function fieldsOf(state) {
  try {
    const fields = JSON.parse(state.get("facets"));
    return fields.every((name) => typeof name === "string") ? fields : undefined;
  } catch {
    return undefined;
  }
}
