"""A scatter plot of an embedding's first two coordinates."""

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from annsvc.runtime import extras

SUFFIXES = (".png", ".svg", ".pdf")
_MAX_POINTS = 50_000
_MAX_CLASSES = 18
_GREY = "#b8b8b8"


def require_matplotlib() -> Any:
    return extras.require("matplotlib", "plot", "--plot")


def scatter(embedding: np.ndarray, path: Path, title: str, column: str = "", values: Sequence[Any] = ()) -> None:
    """Draw the rows, coloured by `values`: a scale for many numbers, otherwise a legend. None is drawn grey."""
    with require_matplotlib().rc_context({"text.parse_math": False}):  # A label with two $ signs is no formula.
        from matplotlib.figure import Figure

        # In random order, so that in a sorted file the last class does not cover the rest.
        shown = np.random.default_rng(0).permutation(len(embedding))[:_MAX_POINTS]
        flat = embedding.shape[1] == 1
        x, y = embedding[shown, 0], shown if flat else embedding[shown, 1]
        figure = Figure(figsize=(9, 7), dpi=130, layout="constrained")
        axes = figure.add_subplot(xlabel="coordinate 1", ylabel="row" if flat else "coordinate 2")
        axes.set_title(title + (f" ({len(shown):,} of {len(embedding):,} rows)" if len(shown) < len(embedding) else ""))
        axes.spines[["top", "right"]].set_visible(False)
        if not flat:
            axes.set_aspect("equal", adjustable="datalim")
        style: dict[str, Any] = {
            "s": float(np.clip(40_000 / len(shown), 2, 30)),
            "linewidths": 0,
            "rasterized": len(shown) > 5000,
        }
        picked = [values[row] for row in shown] if column else []
        if not column:
            axes.scatter(x, y, **style)
        elif _is_quantity(picked):
            scale = require_matplotlib().colormaps["viridis"].with_extremes(bad=_GREY)
            points = axes.scatter(x, y, c=np.array(picked, float), cmap=scale, plotnonfinite=True, **style)
            figure.colorbar(points, label=column)
        else:
            colours, legend = _classes(picked)
            axes.scatter(x, y, c=colours, **style)
            marks = [axes.scatter([], [], s=36, color=colour) for _, colour in legend]
            figure.legend(marks, [name for name, _ in legend], title=column, loc="outside right upper", frameon=False)
        figure.savefig(path)


def _is_quantity(values: Sequence[Any]) -> bool:
    given = [value for value in values if value is not None]
    return all(type(value) in (int, float) for value in given) and len(set(given)) > _MAX_CLASSES


def _classes(values: Sequence[Any]) -> tuple[list[Any], list[tuple[str, Any]]]:
    """Each point's colour, and the legend. The commonest classes get a colour, and the rest share grey."""
    names = [value if value is None or isinstance(value, str) else json.dumps(value) for value in values]
    common = [name for name, _ in Counter(name for name in names if name is not None).most_common(_MAX_CLASSES)]
    numbers = {name: value for name, value in zip(names, values, strict=True) if type(value) in (int, float)}
    common.sort(key=lambda name: (numbers.get(name, np.inf), name))
    paired = require_matplotlib().colormaps["tab20"].colors
    palette = [colour for colour in (*paired[::2], *paired[1::2]) if len(set(colour)) > 1]  # All but its greys.
    colours: dict[Any, Any] = dict(zip(common, palette, strict=False))
    legend = [(name if len(name) <= 30 else f"{name[:29]}…", colour) for name, colour in colours.items()]
    if any(name not in colours for name in names):
        legend.append(("other or none", _GREY))
    return [colours.get(name, _GREY) for name in names], legend
