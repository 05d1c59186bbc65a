"""A chart as SVG, drawn by matplotlib, in the colours of the page that holds it."""

import io
import re
from collections.abc import Mapping
from types import ModuleType
from typing import Any

from annsvc.report.drawing import COLOURS, Axis, Chart, Series
from annsvc.runtime import extras

# matplotlib knows no CSS variables, so each is drawn as a colour that nothing else uses, and replaced in the SVG.
_MARK = {name: f"#0102{number:02x}" for number, name in enumerate((*COLOURS, "ink", "muted", "line"))}
_VARIABLE = {mark: f"var(--{name})" for name, mark in _MARK.items()}
_MARKERS = dict(zip(COLOURS, "os^Dv<>P", strict=True))  # Lines differ in more than colour.
_STYLE = {
    "text.parse_math": False,  # Two $ signs in a user's text are no formula.
    "svg.fonttype": "none",
    "svg.hashsalt": "annsvc",
    "font.sans-serif": ["Helvetica", "Arial", "Liberation Sans", "DejaVu Sans"],
    "font.size": 10,
    "axes.labelcolor": _MARK["muted"],
    "xtick.color": _MARK["muted"],
    "ytick.color": _MARK["muted"],
    "xtick.major.size": 0,
    "ytick.major.size": 0,
    **{f"axes.spines.{side}": False for side in ("top", "right", "bottom", "left")},
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": _MARK["line"],
    "lines.markersize": 4,
}


def require_matplotlib() -> ModuleType:
    return extras.require("matplotlib", "plot", "--html")


def svg(chart: Chart) -> str:
    """An <svg> element, whatever the user's matplotlibrc says."""
    require_matplotlib()
    from matplotlib import style
    from matplotlib.figure import Figure

    text = io.StringIO()
    with style.context(["default", _STYLE]):
        figure = Figure(figsize=(4.4, 3.1), layout="constrained")  # Its text is still legible at a phone's width.
        draw(figure.add_subplot(), chart)
        nothing = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(text, format="svg", transparent=True, metadata=nothing)
    # Every figure names its groups alike, and ids in one page must differ.
    element = re.sub(r'<g id="[^"]*"', "<g", "<svg" + text.getvalue().partition("<svg")[2])
    return re.sub(r"(?<=: )#0102[0-9a-f]{2}", lambda found: _VARIABLE.get(found[0], found[0]), element)


def draw(axes: Any, chart: Chart, colours: Mapping[str, str] = _MARK) -> None:
    for series in chart.series:
        _series(axes, series, colours)
    for rule in chart.rules:
        line = axes.axvline if rule.axis == "x" else axes.axhline
        line(rule.place, color=colours["ink"], linestyle=":", linewidth=1.2, label=rule.name)
    _axis(axes.xaxis, axes.set_xlim, chart.x)
    _axis(axes.yaxis, axes.set_ylim, chart.y)


def _series(axes: Any, series: Series, colours: Mapping[str, str]) -> None:
    x, y, colour = series.x, series.y, colours[series.colour]
    if series.band:
        axes.fill_between(x, *series.band, color=colour, alpha=0.18, linewidth=0)
        axes.vlines(x, *series.band, color=colour, linewidth=0.8)
    if series.style == "steps":
        axes.fill_between(x, y, step="post", color=colour, alpha=0.85, linewidth=0)
    else:
        looks: dict[str, Any] = {
            "line": {"marker": _MARKERS.get(series.colour, "o")},
            "curve": {},
            "dashed": {"linestyle": "--", "linewidth": 1, "marker": "." if len(x) == 1 else ""},
            "dots": {"linestyle": "", "marker": _MARKERS.get(series.colour, "o")},
            "ring": {"marker": "o", "markersize": 12, "markerfacecolor": "none", "markeredgewidth": 1.4},
        }
        axes.plot(x, y, color=colour, label=series.name, **looks[series.style])
    for label, *place in zip(series.labels, x, y, strict=False):
        offset, side = ((-3, 5), "right") if series.style == "curve" else ((6, 6), "left")  # Clear of a rising line.
        axes.annotate(label, place, offset, textcoords="offset points", ha=side, fontsize=9, color=colours["muted"])


def _axis(drawn: Any, set_limits: Any, axis: Axis) -> None:
    drawn.set_label_text(axis.title)
    if axis.ticks is not None:
        drawn.set_ticks([place for place, _ in axis.ticks], [label for _, label in axis.ticks])
    if axis.limits:
        set_limits(axis.limits)
