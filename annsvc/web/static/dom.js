// Building elements. A string only ever becomes a text node, so no id or metadata can turn into markup.

export function h(description, ...parts) {
  const [tag, ...classes] = description.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.className = classes.join(" ");
  if (parts[0]?.constructor === Object) {
    for (const [name, value] of Object.entries(parts.shift())) {
      if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
      else if (value != null && value !== false) element.setAttribute(name, value === true ? "" : value);
    }
  }
  return fill(element, ...parts);
}

// Children may be nested lists. False, null and "" among them are left out.
export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

const shown = new WeakMap();

// Redraws only if `value` has changed, so that polling takes neither the focus nor a selection away.
// The focus goes to the control with the same `data-key`, or else to the one in the same place.
export function refill(element, value, build) {
  const text = JSON.stringify(value);
  if (shown.get(element) === text) return;
  shown.set(element, text);
  const focusable = () => [...element.querySelectorAll("a, button, [tabindex]")];
  const focused = focusable().indexOf(document.activeElement), key = focusable()[focused]?.dataset.key;
  fill(element, build(value));
  (focusable().find((each) => key && each.dataset.key === key) ?? focusable()[focused])?.focus({ preventScroll: true });
}

export const number = (value) => value.toLocaleString("en");

export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, bytes)) / 3));
  return `${(bytes / 1000 ** power).toFixed(power ? 1 : 0)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

export const link = (...path) => `#/${path.map(encodeURIComponent).join("/")}`;

export const chip = ({ level, label }) => h(`span.chip.${level}`, label);

export const problem = (error) => h("p.problem", { role: "alert" }, error.message);

export const facts = (pairs) => h("dl", pairs.map(([name, value]) => [h("dt", name), h("dd", value)]));

export const field = (label, control) => h("label", h("span", label), control);

export const integer = (name, attributes) => h("input.short", { name, type: "number", min: 1, ...attributes });

export const fraction = (name, attributes) => h("input.short", { name, type: "number", min: 0, max: 1, step: "any", ...attributes });

export const numeric = (text) => (text ? Number(text) : undefined);

export const select = (attributes, choices, chosen) =>
  h("select", attributes, choices.map(([value, text]) => h("option", { value, selected: value === chosen }, text)));

export const blank = (title, ...rest) => h("section.card.blank", h("h2", title), rest);

export function table(description, label, headers, rows) {
  const head = h("thead", h("tr", headers.map((header) => h("th", { scope: "col" }, header))));
  return h("div.scroll", { tabindex: 0, role: "group", "aria-label": label }, h(description, head, h("tbody", rows)));
}

// Gives a function that puts the server's values in a form. It sets only those that have changed, so polling spares what was typed.
export function prefiller(form) {
  const known = new Map();
  return (values) => {
    for (const [name, value] of Object.entries(values)) {
      if (known.get(name) !== value) form.elements[name].value = value;
      known.set(name, value);
    }
  };
}

// `submit` gets the values by name. It is not called again while it runs, and its error is shown below the controls.
export function form(submit, ...controls) {
  const message = h("div");
  const element = h("form", { onsubmit }, h("div.controls", controls), message);
  async function onsubmit(event) {
    event.preventDefault();
    if (element.ariaBusy) return;
    element.ariaBusy = "true";
    fill(message);
    try {
      await submit(Object.fromEntries(new FormData(element)));
    } catch (error) {
      fill(message, problem(error));
    } finally {
      element.ariaBusy = null;
    }
  }
  return element;
}
