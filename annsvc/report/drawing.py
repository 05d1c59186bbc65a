"""A chart as plain values, which matplotlib draws for the page and Plotly for the console.

Scales are applied here, so each of the two needs only linear axes, and they cannot disagree.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

COLOURS = tuple(f"c{number}" for number in range(8))  # Variables of sheet.css, as are "ink" and "muted".
Style = Literal["line", "dashed", "curve", "dots", "steps", "ring"]
Scale = Callable[[float], float]
_RECALL_TICKS = (1, 0.9, 0.99, 0, 0.95, 0.5, 0.8, 0.98, 0.7, 0.995, 0.999, 0.97, 0.85, 0.93, 0.3, 0.96, 0.94, 0.6)


@dataclass(frozen=True)
class Axis:
    title: str
    limits: tuple[float, float] | None = None
    ticks: Sequence[tuple[float, str]] | None = None  # Places and their labels.
    is_time: bool = False  # Seconds since 1970.


@dataclass(frozen=True)
class Series:
    name: str  # For the legend, which leaves out an empty one.
    x: Sequence[float]
    y: Sequence[float]
    colour: str = COLOURS[0]
    style: Style = "line"
    band: tuple[Sequence[float], Sequence[float]] | None = None  # Below and above y.
    labels: Sequence[str] = ()  # Written beside the points.
    hints: Sequence[str] = ()  # Shown under the pointer.
    picks: Sequence[Any] = ()  # What a click on each point chooses.


@dataclass(frozen=True)
class Rule:
    """A dotted line across the chart, at this place on one axis."""

    name: str
    axis: Literal["x", "y"]
    place: float


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    x: Axis
    y: Axis
    series: Sequence[Series]
    rules: Sequence[Rule] = ()


def recall_axis(k: int, recalls: Iterable[float], target: float | None) -> tuple[Axis, Scale]:
    """A logarithmic scale of the share that is missed, over the range in use.

    From 0.9 to 0.95 is then as far as from 0.8 to 0.9, since each halves the misses.
    """
    floor = 0.002 if target is None else min(0.002, max(1e-4, (1 - target) / 5))  # Gives a recall of 1 a place.

    def scale(recall: float) -> float:
        return -math.log10(1 - min(max(recall, 0), 1) + floor)

    low, high = _limits([scale(each) for each in (*recalls, *([] if target is None else [target]))], 0.5)
    ticks: dict[float, str] = {}
    for tick in ([] if target is None else [target]) + list(_RECALL_TICKS):
        place = scale(tick)
        if low <= place <= high and all(abs(place - other) > (high - low) / 11 for other in ticks):
            ticks[place] = f"{tick:g}"
    return Axis(f"recall@{k}", (low, high), sorted(ticks.items())), scale


def log_axis(title: str, values: Iterable[float], ticks: Sequence[float] | None = None) -> tuple[Axis, Scale]:
    """Without `ticks`, round numbers are marked."""
    low, high = _limits([math.log10(value) for value in values], 0.35)
    if ticks is None:
        steps = (1,) if high - low > 2.2 else (1, 2, 5) if high - low > 0.9 else (1, 1.5, 2, 3, 4, 5, 7)
        ticks = [step * 10**power for power in range(math.floor(low), math.ceil(high)) for step in steps]
    inside = [tick for tick in ticks if low <= math.log10(tick) <= high]
    shown = inside[:: max(1, -(-len(inside) // 8))]
    labels = [(math.log10(tick), f"{tick:,.0f}" if tick >= 1000 else f"{tick:g}") for tick in shown]
    return Axis(title, (low, high), labels), math.log10


def from_zero(title: str, values: Iterable[float]) -> Axis:
    return Axis(title, (0, 1.1 * max(values, default=0) or 1))


def _limits(places: Sequence[float], least_span: float) -> tuple[float, float]:
    low, high = min(places), max(places)
    margin = max(0.06 * (high - low), (least_span - (high - low)) / 2)
    return low - margin, high + margin
