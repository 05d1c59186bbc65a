// The collection's settings: a form, or with a read-only key a list.

import { facts, field, fill, form, fraction, h, integer, prefiller, refill, select } from "./dom.js";
import { call } from "./server.js";

const MEGABYTE = 1e6;

// Each kind gives a control, the text that it shows for a value, and the value of a text.
const figure = (control) => ({ control: (name) => control(name, { required: true }), show: String, read: Number });
const flag = { control: (name) => select({ name }, [["on", "on"], ["off", "off"]]), show: (on) => (on ? "on" : "off"), read: (text) => text === "on" };
const words = { control: (name) => h("input.short", { name, placeholder: "none" }), show: (text) => text ?? "", read: (text) => text.trim() };
const megabytes = {
  control: (name) => integer(name, { min: 0, step: "any", placeholder: "none" }),
  show: (bytes) => (bytes ? String(bytes / MEGABYTE) : ""),
  read: (text) => Math.round(text * MEGABYTE),
};

const SETTINGS = [
  ["target_recall", "Target recall", figure(fraction)],
  ["k", "At k", figure(integer)],
  ["max_index_bytes", "Memory bound, MB", megabytes],
  ["auto_retune", "Retune unasked", flag],
  ["keep_queries", "Keep queries", flag],
  ["text_field", "Text field", words],
];

export const settingsCard = (view) => h("section.card", h("h2", "Settings"), view.mayWrite ? editor(view) : list(view));

function list(view) {
  const place = h("div");
  view.watch(({ info }) => refill(place, SETTINGS.map(([name, label, { show }]) => [label, show(info[name]) || "none"]), facts));
  return place;
}

function editor(view) {
  const news = h("div", { role: "status" });
  // Only what differs is sent, since naming a target, k or bound has effects of its own.
  async function save(texts) {
    fill(news);
    const changed = SETTINGS.filter(([name, , { show }]) => texts[name] !== show(view.status.info[name]));
    await call(`v1/${view.path}/configure`, Object.fromEntries(changed.map(([name, , { read }]) => [name, read(texts[name])])));
    await view.refresh();
    fill(news, changed.length ? h("p.success", "Saved.") : h("p.note.foot", "Nothing was changed."));
  }
  const controls = form(save, SETTINGS.map(([name, label, { control }]) => field(label, control(name))), h("button", "Save"));
  controls.addEventListener("input", () => fill(news));
  const prefill = prefiller(controls);
  view.watch(({ info }) => prefill(Object.fromEntries(SETTINGS.map(([name, , { show }]) => [name, show(info[name])]))));
  return [h("p.note", "A new target, k or bound tunes a new index in the background."), controls, news];
}
