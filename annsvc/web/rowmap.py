"""The map: a sample of rows on its two leading principal directions, coloured by a metadata field."""

from collections import Counter
from itertools import pairwise
from typing import Any

import numpy as np

from annsvc import reduce
from annsvc.inputs.rows import to_json
from annsvc.report.drawing import COLOURS, Axis, Chart, Series
from annsvc.types import Metric, Rows
from annsvc.web.values import safe_ids

_CATEGORIES = (*COLOURS, "c8", "c9")  # console.css has the last two, and the ramp.
_RAMP = ("r0", "r1", "r2", "r3", "r4")
_MOST_FIELDS = 100
Group = tuple[str, str, list[int]]  # A name, a colour and places in the sample.


def size(dim: int) -> int:
    """The rows to draw: what a browser shows at once, and a server fits in a blink."""
    return min(2000, 2_000_000 // dim)


def fields(rows: Rows) -> dict[str, Counter[str]]:
    """The commonest fields, each with how often it has which value."""
    names = Counter(name for row in rows.metadata for name in row)
    return {
        name: Counter(to_json(row[name]) for row in rows.metadata if name in row)
        for name, _ in names.most_common(_MOST_FIELDS)
    }


def telling_field(found: dict[str, Counter[str]]) -> str | None:
    """The field with the most values among those that have a colour for each."""
    fitting = [name for name, values in found.items() if 1 < len(values) <= len(_CATEGORIES)]
    return max(fitting, key=lambda name: (found[name].total(), len(found[name])), default=None)


def chart(rows: Rows, metric: Metric, field: str | None) -> Chart:
    vectors = rows.vectors / np.linalg.norm(rows.vectors, axis=1, keepdims=True) if metric == "cosine" else rows.vectors
    points, kept = _project(vectors)
    ids = safe_ids(rows.ids)
    values = [None if field is None else row.get(field) for row in rows.metadata]
    groups = [("", COLOURS[0], list(range(len(rows))))] if field is None else _groups(values)
    series = [
        Series(
            name,
            points[places, 0].tolist(),
            points[places, 1].tolist(),
            colour,
            "dots",
            hints=[_brief(ids[at]) + ("" if values[at] is None else f": {_brief(values[at])}") for at in places],
            picks=[ids[at] for at in places],
        )
        for name, colour, places in groups
        if places
    ]
    caption = (
        f"{len(rows):,} random rows on their two leading principal directions, which hold {kept:.0%} of the variance. "
        "Rows that are close here can be far apart. Click one for its neighbours."
    )
    return Chart("Map", caption, Axis("", ticks=()), Axis("", ticks=()), series)


def _project(vectors: np.ndarray) -> tuple[np.ndarray, float]:
    """The points, and their share of the variance."""
    points, variance = np.zeros((len(vectors), 2)), vectors.var(axis=0, dtype=np.float64).sum()
    if not variance:
        return points, 1.0
    dim = min(2, vectors.shape[1])
    points[:, :dim] = reduce.fit("pca", vectors, dim).transform(vectors)
    return np.round(points / np.abs(points).max(), 4), float(points.var(axis=0).sum() / variance)


def _groups(values: list[Any]) -> list[Group]:
    """Ranges if the values are many numbers, and otherwise the commonest values."""
    present = {at: value for at, value in enumerate(values) if value is not None}
    absent: Group = ("no value", "edge", [at for at in range(len(values)) if at not in present])
    places: dict[str, list[int]] = {}
    for at, value in present.items():
        places.setdefault(to_json(value), []).append(at)
    if len(places) > len(_CATEGORIES) and all(type(value) in (int, float) for value in present.values()):
        return [absent, *_ranges(present)]
    common = sorted(places.values(), key=len, reverse=True)
    named = sorted(common[: len(_CATEGORIES)], key=lambda group: _brief(values[group[0]]))
    others: Group = ("other values", "muted", [at for group in common[len(_CATEGORIES) :] for at in group])
    coloured = zip(named, _CATEGORIES, strict=False)
    return [absent, others, *((_brief(values[group[0]]) or '""', colour, group) for group, colour in coloured)]


def _ranges(numbers: dict[int, Any]) -> list[Group]:
    """Of about as many rows each. Equal numbers stay together."""
    ordered = sorted(numbers.values())
    starts = sorted({ordered[len(ordered) * step // len(_RAMP)] for step in range(len(_RAMP))})
    groups = []
    for (low, high), colour in zip(pairwise([*starts, np.inf]), _RAMP, strict=False):
        places = [at for at, number in numbers.items() if low <= number < high]
        top = max(numbers[at] for at in places)
        groups.append((_number(low) + f" to {_number(top)}" * (top != low), colour, places))
    return groups


def _number(value: float) -> str:
    return f"{value:.4g}" if isinstance(value, float) else _brief(value)


def _brief(value: Any) -> str:
    text = value if isinstance(value, str) else to_json(value)
    return text if len(text) <= 48 else text[:47] + "…"
