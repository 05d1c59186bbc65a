"""Each plot of the report, as a function that draws on matplotlib axes. Only `svg` imports matplotlib."""

import io
import re
from collections.abc import Callable, Sequence
from itertools import cycle
from types import ModuleType
from typing import Any

import numpy as np

from annsvc import extras
from annsvc.report.wording import cheapest, per_second
from annsvc.types import AuditReport, Distortion, SweepCell, SweepTable

# Okabe and Ito's colours, which colour-blind readers can tell apart. Markers differ too.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_MARKERS = "os^Dv<>P"
_INK, _GREY = "#1c2430", "#6b7480"
_STYLE = {
    "text.parse_math": False,  # Two $ signs in a user's text are no formula.
    "svg.fonttype": "none",
    "svg.hashsalt": "annsvc",
    "font.sans-serif": ["Helvetica", "Arial", "Liberation Sans", "DejaVu Sans"],
    "font.size": 10,
    "text.color": _INK,
    "axes.edgecolor": _GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8ebef",
    "lines.markersize": 4.5,
    "legend.frameon": False,
    "legend.fontsize": 9,
}


def require_matplotlib() -> ModuleType:
    return extras.require("matplotlib", "plot", "--html")


def svg(draw: Callable[..., None], *values: Any, size: tuple[float, float] = (5.4, 3.9)) -> str:
    """An <svg> element with what `draw(axes, *values)` draws, whatever the user's matplotlibrc says."""
    require_matplotlib()
    from matplotlib import style
    from matplotlib.figure import Figure

    text = io.StringIO()
    with style.context(["default", _STYLE]):
        figure = Figure(figsize=size, layout="constrained")
        draw(figure.add_subplot(), *values)
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    # Every figure names its groups alike, and ids in one page must differ.
    return re.sub(r'<g id="[^"]*"', "<g", "<svg" + text.getvalue().partition("<svg")[2])


def recall_by_dimension(axes: Any, table: SweepTable, target: float | None = None) -> None:
    for cells, style in _by_method(table):
        dims = [cell.dim for cell in cells]
        lows, highs = [cell.recall_low for cell in cells], [cell.recall_high for cell in cells]
        axes.plot(dims, [cell.recall for cell in cells], label=cells[0].method, **style)
        axes.fill_between(dims, lows, highs, color=style["color"], alpha=0.18, linewidth=0)
        axes.vlines(dims, lows, highs, color=style["color"], linewidth=1)
        before = [cell.recall_before_rerank for cell in cells]
        axes.plot(dims, before, "--", linewidth=1, markerfacecolor="white", **style)
    axes.plot([], [], color=_GREY, label=f"after reranking {table.rerank_depth:,}")
    axes.plot([], [], "--", color=_GREY, linewidth=1, label="before the rerank")
    _target(axes, target)
    _dimension_axis(axes, table)
    axes.set(ylabel=f"recall@{table.k}", ylim=(0, 1.03))
    _legend(axes)


def recall_by_speed(axes: Any, table: SweepTable, target: float) -> None:
    for cells, style in _by_method(table):
        points = [(per_second(cell.query_seconds), cell.recall) for cell in cells]
        axes.plot(*zip(*points, strict=True), label=cells[0].method, linewidth=1, **style)
        _label(axes, str(cells[0].dim), points[0], style["color"])  # The others crowd together near a recall of 1.
    _target(axes, target)
    if cell := cheapest(table, target):
        _ring(axes, per_second(cell.query_seconds), cell.recall, f"cheapest: {cell.method} at {cell.dim:,}")
    _speed_axes(axes, table.k, "queries a second, scanning on one thread")


def recall_by_width(axes: Any, report: AuditReport, target: float | None) -> None:
    points = [(per_second(point.query_seconds), point.recall) for point in report.curve]
    speeds, recalls = zip(*points, strict=True)
    axes.plot(speeds, recalls, marker="o", color=_COLOURS[0], label="recall, down to its lower bound")
    axes.vlines(speeds, [point.recall_low for point in report.curve], recalls, color=_COLOURS[0], linewidth=1)
    for point, place in zip(report.curve, points, strict=True):
        _label(axes, str(point.width), place, _GREY)
        if point.width == report.width:
            _ring(axes, *place, f"audited: width {point.width:,}")
    _target(axes, target)
    _speed_axes(axes, report.k, "queries a second, on one thread")


def stress_by_dimension(axes: Any, table: SweepTable) -> None:
    for cells, style in _by_method(table):
        axes.plot([cell.dim for cell in cells], [cell.stress for cell in cells], label=cells[0].method, **style)
    _dimension_axis(axes, table)
    axes.set(ylabel="Stress", ylim=(0, None))
    _legend(axes)


def distortion_histogram(axes: Any, distortion: Distortion) -> None:
    shares = 100 * np.array(distortion.bin_counts) / max(1, sum(distortion.bin_counts))
    axes.stairs(shares, distortion.bin_edges, fill=True, color=_COLOURS[0], alpha=0.85, label="pairs")
    axes.axvline(1, color=_INK, linewidth=1, label="no distortion")
    if epsilon := distortion.jl_epsilon:
        axes.axvspan(1 - epsilon, 1 + epsilon, color=_COLOURS[4], alpha=0.15, zorder=0, label="JL bound")
    axes.set(xlabel="reduced / original squared distance", ylabel="% of pairs")
    _legend(axes)


def spectrum(axes: Any, shares: Sequence[float], dim: int | None) -> None:
    directions, marker = np.arange(1, len(shares) + 1), "o" if len(shares) <= 32 else ""
    axes.plot(directions, 100 * np.cumsum(shares), color=_COLOURS[0], marker=marker, label="cumulative")
    axes.plot(directions, 100 * np.array(shares), color=_COLOURS[1], marker=marker, label="each direction")
    if dim:
        axes.axvline(dim, color=_GREY, linestyle=":", label=f"{dim:,} dimensions")
    _log_axis(axes, [4**power for power in range(9) if 4**power <= len(shares)])
    axes.set(xlabel="principal direction", ylabel="% of the variance", ylim=(0, 103))
    _legend(axes)


def _by_method(table: SweepTable) -> list[tuple[list[SweepCell], dict[str, str]]]:
    methods: dict[str, list[SweepCell]] = {}
    for cell in table.cells:
        methods.setdefault(cell.method, []).append(cell)
    looks = zip(methods.values(), cycle(_COLOURS), cycle(_MARKERS))
    return [(cells, {"color": colour, "marker": marker}) for cells, colour, marker in looks]


def _log_axis(axes: Any, ticks: Sequence[int]) -> None:
    axes.set_xscale("log")
    axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
    axes.minorticks_off()


def _dimension_axis(axes: Any, table: SweepTable) -> None:
    dims = sorted({cell.dim for cell in table.cells})
    _log_axis(axes, dims[:: -(-len(dims) // 10)])
    axes.set_xlabel(f"reduced dimension, of {table.dim:,}")


def _speed_axes(axes: Any, k: int, label: str) -> None:
    axes.margins(0.08, 0.12)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.locator_params(axis="x", nbins=6)
    low, high = axes.get_ylim()
    axes.set_yticks([tick for tick in axes.get_yticks() if max(low, -1e-9) <= tick <= min(high, 1 + 1e-9)])
    axes.set(xlabel=label, ylabel=f"recall@{k}")
    _legend(axes)


def _target(axes: Any, target: float | None) -> None:
    if target is not None:
        axes.axhline(target, color=_GREY, linestyle=":", linewidth=1.2, label=f"target {target:g}")


def _ring(axes: Any, x: float, y: float, label: str) -> None:
    axes.plot(x, y, "o", markersize=13, markerfacecolor="none", markeredgewidth=1.6, color=_INK, label=label)


def _label(axes: Any, text: str, place: tuple[float, float], colour: str) -> None:
    axes.annotate(text, place, (7, 7), textcoords="offset points", fontsize=8, color=colour)


def _legend(axes: Any) -> None:
    """Below the axes, where it can cover no data."""
    axes.figure.legend(loc="outside lower center", ncols=3, columnspacing=1.4)
