// A sample of the rows as dots, coloured by a field.

import { brief, offer, result, rowAddress, stateForm } from "./browsing.js";
import { blank, field, h } from "./dom.js";
import { withFacets } from "./facets.js";
import { readFilter } from "./filter.js";
import { figure } from "./plot.js";
import { call } from "./server.js";

// In the state, `colour` names a field and `plain` asks for none. With neither, the server chooses.
const choiceOf = (state) => (state.has("plain") ? null : state.get("colour") ?? undefined);

export function mapTab(view) {
  let fields = [], shown;
  const chooser = h("select", { name: "colour", onchange: () => controls.requestSubmit() });
  // A field's name can be any string, so an option holds it as JSON.
  function offerColours(chosen = null) {
    const names = [...new Set([...fields, chosen])].filter((name) => name !== null);
    offer(chooser, [["null", "nothing"], ...names.map((name) => [JSON.stringify(name), brief(name)])], JSON.stringify(chosen));
    shown = chooser.value;
  }
  function toState({ colour }) {
    const name = JSON.parse(colour);
    if (name === null) return colour === shown ? {} : { colour: null, plain: "1" };
    return { colour: name, plain: null };
  }
  const fromState = (state) => (offerColours(choiceOf(state)), {});
  const controls = stateForm(view, { toState, fromState }, field("Colour by", chooser), h("button", "Draw"));

  async function ask(state) {
    const choice = choiceOf(state);
    return call(`console/${view.path}/map`, { where: readFilter(state.get("where")), field: choice ?? undefined, plain: choice === null });
  }
  const open = (id) => (location.hash = rowAddress(view, id));
  const body = result(view, ["where", "colour", "plain"], ask, ({ chart }) => (chart ? figure(chart, open) : blank("No row matches")));
  body.addEventListener("answer", ({ detail: answer }) => {
    if (!answer) return;
    fields = answer.fields;
    offerColours(answer.field);
  });
  return [h("section.card", controls), withFacets(view, h("div.map", body))];
}
