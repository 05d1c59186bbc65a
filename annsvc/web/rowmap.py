"""The map: a sample of rows on its two leading principal directions, coloured by a metadata field."""

import numpy as np

from annsvc import reduce
from annsvc.inputs.filters import values_at
from annsvc.report.drawing import COLOURS, Axis, Chart, Series
from annsvc.types import Metric, Rows
from annsvc.web import legend
from annsvc.web.fields import brief
from annsvc.web.values import safe_ids


def size(dim: int) -> int:
    """The rows to draw: what a browser shows at once, and a server fits in a blink."""
    return min(2000, 2_000_000 // dim)


def chart(rows: Rows, metric: Metric, field: str | None) -> Chart:
    vectors = rows.vectors / np.linalg.norm(rows.vectors, axis=1, keepdims=True) if metric == "cosine" else rows.vectors
    points, kept = _project(vectors)
    ids = safe_ids(rows.ids)
    values = [[] if field is None else values_at(row, field) for row in rows.metadata]
    hints = [
        f"{brief(key)}: {brief(', '.join(map(brief, own[:25])))}" if own else brief(key)
        for key, own in zip(ids, values, strict=True)
    ]
    groups = [legend.Group("", COLOURS[0], list(range(len(rows))))] if field is None else legend.groups(values)
    series = [
        Series(
            group.name,
            points[group.places, 0].tolist(),
            points[group.places, 1].tolist(),
            group.colour,
            "dots",
            hints=[hints[at] for at in group.places],
            picks=[ids[at] for at in group.places],
        )
        for group in groups
    ]
    caption = (
        f"{len(rows):,} random rows on their two leading principal directions, which hold {kept:.0%} of the variance. "
        "Rows that are close here can be far apart. Choose one for its neighbours."
    )
    if any(len(own) > 1 for own in values):
        caption += " A row with several values has the colour of the rarest that is listed, or the range of its first."
    return Chart("Map", caption, Axis("", ticks=()), Axis("", ticks=()), series)


def _project(vectors: np.ndarray) -> tuple[np.ndarray, float]:
    """The points, and their share of the variance."""
    points, variance = np.zeros((len(vectors), 2)), vectors.var(axis=0, dtype=np.float64).sum()
    if not variance:
        return points, 1.0
    dim = min(2, vectors.shape[1])
    points[:, :dim] = reduce.fit("pca", vectors, dim).transform(vectors)
    return np.round(points / np.abs(points).max(), 4), float(points.var(axis=0).sum() / variance)
