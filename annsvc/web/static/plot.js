// Draws the charts that the server describes (report/drawing.py), with Plotly.

import { fill, h, problem } from "./dom.js";

const MARKERS = { c0: "circle", c1: "square", c2: "triangle-up", c3: "diamond", c4: "triangle-down" };
const charts = new WeakMap();
const resizing = new ResizeObserver((entries) => entries.forEach(({ target }) => draw(target)));

matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => document.querySelectorAll(".plot").forEach(draw));

// `onPick` hears what the chart says that a clicked point stands for.
export function figure(chart, onPick) {
  const caption = h("figcaption", h("h2", chart.title), h("p", chart.caption));
  if (!chart.series.length) return h("figure.card", caption);
  const plot = h("div.plot", { role: "img", "aria-label": chart.title });
  charts.set(plot, { chart, onPick });
  // Plotly would take a touch for the start of a drag, and its end for a click. Left alone, a swipe scrolls and a tap clicks.
  plot.addEventListener("touchstart", (event) => event.stopPropagation(), { capture: true, passive: true });
  resizing.observe(plot); // This also makes the first drawing, once the element has a size.
  const entries = [
    chart.series.map(({ name, style, colour }) => name && h(`li.${style}.${colour}`, h("bdi", name))),
    chart.rules.map(({ name }) => h("li.rule.ink", name)),
  ];
  return h("figure.card", caption, plot, onPick && chart.series.every(isDots) && walkable(plot, chart, onPick), h("ul.legend", entries));
}

const isDots = (series) => series.style === "dots";

// Lets the keyboard go from dot to dot. Gives the line that says where it is.
function walkable(plot, chart, onPick) {
  const dots = chart.series.flatMap(({ x, y, hints, picks }) => picks.map((pick, at) => ({ x: x[at], y: y[at], hint: hints[at], pick })));
  const help = "The arrow keys go from dot to dot, and Enter opens one.", line = h("p.note.walk", { "aria-live": "polite" }, help);
  const steps = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
  let current;
  function next([right, up]) {
    if (!current) return dots.reduce((best, dot) => (Math.hypot(dot.x, dot.y) < Math.hypot(best.x, best.y) ? dot : best));
    const ahead = (dot) => right * (dot.x - current.x) + up * (dot.y - current.y);
    const cost = (dot) => ahead(dot) + 2 * Math.abs(up * (dot.x - current.x) + right * (dot.y - current.y));
    return dots.filter((dot) => ahead(dot) > 0).sort((one, other) => cost(one) - cost(other))[0] ?? current;
  }
  Object.assign(plot, { tabIndex: 0, role: "application", ariaDescription: help });
  plot.addEventListener("keydown", (event) => {
    if (event.key === "Enter" && current) onPick(current.pick);
    if (!Object.hasOwn(steps, event.key) || event.altKey || event.metaKey || !plot.data) return;
    event.preventDefault();
    current = next(steps[event.key]);
    fill(line, h("bdi", current.hint));
    const curveNumber = plot.data.findIndex(({ picks }) => picks.includes(current.pick));
    Plotly.Fx.hover(plot, [{ curveNumber, pointNumber: plot.data[curveNumber].picks.indexOf(current.pick) }]);
  });
  return line;
}

async function draw(plot) {
  try {
    await import("./plotly.js"); // It is large, so only a page with a chart loads it.
  } catch {
    return fill(plot, problem(new Error("The plotting library did not load. Reload the page.")));
  }
  if (!plot.isConnected) {
    resizing.unobserve(plot);
    return Plotly.purge(plot);
  }
  const { chart, onPick } = charts.get(plot);
  const style = getComputedStyle(plot);
  const colour = (name) => style.getPropertyValue(`--${name}`);
  const layout = {
    width: plot.clientWidth,
    height: plot.clientHeight,
    margin: { l: 8, r: 12, t: 12, b: 8 },
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    font: { family: style.fontFamily, size: 12, color: colour("muted") },
    hoverlabel: { bgcolor: colour("ink"), bordercolor: colour("ink"), font: { color: colour("card") } },
    hovermode: "closest",
    showlegend: false,
    dragmode: false,
    xaxis: { ...axis(chart.x, colour), nticks: Math.floor(plot.clientWidth / (chart.x.is_time ? 100 : 60)) },
    yaxis: axis(chart.y, colour),
    shapes: chart.rules.map((each) => rule(each, colour)),
  };
  // Many dots would bury a few, so those are drawn last.
  const layers = chart.series.every(isDots) ? chart.series.toSorted((one, other) => other.x.length - one.x.length) : chart.series;
  const data = layers.flatMap((series) => traces(series, chart.x.is_time, colour));
  await Plotly.react(plot, data, layout, { displayModeBar: false });
  plot.removeAllListeners("plotly_click");
  plot.on("plotly_click", ({ event, points: [{ data, pointIndex }] }) => !event.button && data.picks?.length && onPick?.(data.picks[pointIndex]));
}

// Plotly reads some HTML tags in its text.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function axis({ title, limits, ticks }, colour) {
  return {
    ...(title && { title: { text: plain(title), standoff: 8 } }),
    ...(limits && { range: limits }),
    ...(ticks && { tickvals: ticks.map(([place]) => place), ticktext: ticks.map(([, label]) => label) }),
    tickangle: 0,
    ticklabelstandoff: 4,
    gridcolor: colour("line"),
    zerolinecolor: colour("line"),
    automargin: true,
    fixedrange: true,
  };
}

function rule({ axis, place }, colour) {
  const other = axis === "x" ? "y" : "x";
  const ends = { [`${axis}0`]: place, [`${axis}1`]: place, [`${other}ref`]: "paper", [`${other}0`]: 0, [`${other}1`]: 1 };
  return { type: "line", ...ends, line: { color: colour("ink"), width: 1.2, dash: "dot" } };
}

function traces(series, isTime, colour) {
  const x = isTime ? series.x.map((seconds) => new Date(1000 * seconds)) : series.x;
  const color = colour(series.colour);
  const looks = {
    line: { mode: "lines+markers", marker: { color, size: 7, symbol: MARKERS[series.colour] } },
    curve: { mode: "lines" },
    dashed: { mode: x.length > 1 ? "lines" : "markers", line: { color, width: 1.2, dash: "4px,3px" }, marker: { color, size: 4 } },
    dots: { mode: "markers", marker: { color, size: x.length < 100 ? 7 : 5, opacity: 0.8 } },
    steps: { mode: "lines", line: { color, width: 0, shape: "hv" }, fill: "tozeroy", fillcolor: color },
    ring: { mode: "markers", marker: { color, size: 17, symbol: "circle-open", line: { width: 1.5 } } },
  }[series.style];
  const trace = { x, y: series.y, line: { color, width: 2 }, ...looks, picks: series.picks };
  Object.assign(trace, { hovertext: series.hints.map(plain), hoverinfo: series.hints.length ? "text" : "skip" });
  if (series.labels.length) Object.assign(trace, { mode: `${trace.mode}+text`, text: series.labels, textposition: series.style === "curve" ? "top center" : "top right", cliponaxis: false });
  if (!series.band) return [trace];
  const [low, high] = series.band;
  const edge = { x, mode: "lines", line: { width: 0 }, hoverinfo: "skip" };
  if (x.length === 1) return [{ ...edge, x: [x[0], x[0]], y: [low[0], high[0]], line: { color, width: 1 } }, trace];
  return [{ ...edge, y: low }, { ...edge, y: high, fill: "tonexty", fillcolor: `${color}2e` }, trace];
}
