"""Results as they show at a Python prompt or in a notebook, and as pandas frames and matplotlib figures."""

import dataclasses
import functools
import io
import json
import re
from collections.abc import Callable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from annsvc.report import plots, sheets, wording
from annsvc.report.decision import uses
from annsvc.report.drawing import Chart
from annsvc.runtime import extras
from annsvc.runtime.notices import inert
from annsvc.types import AuditReport, Metadata, Neighbors, Rows, SweepTable

Columns = dict[str, Sequence[Any] | np.ndarray]
_LINES, _FIELDS, _CELL = 20, 8, 40  # The most that is shown: of rows, of metadata fields, and of a value's characters.


@dataclasses.dataclass(frozen=True)
class Display:
    """What is shown of a result. `columns` and `charts` give all of it, and are called only when asked for."""

    title: str
    table: wording.Table
    columns: Callable[[], Columns]
    facts: Sequence[tuple[str, str]] = ()
    closing: str = ""
    charts: Callable[[], Sequence[Chart]] = tuple
    decision: str = ""  # It comes first.
    listings: Sequence[sheets.Listing] = ()  # Further tables.

    def text(self) -> str:
        lines = [self.title, self.decision, *_text_facts(self.facts), *_text_table(*self.table)]
        for each in self.listings:
            lines += [each.title, *_text_table(each.headers, each.rows), *_text_facts(each.key)]
        return inert("\n".join(filter(None, [*lines, self.closing])))

    def html(self) -> str:
        parts = [
            f"<p><strong>{escape(self.title)}</strong></p>",
            *(f"<p>{escape(line)}</p>" for line in self.decision.splitlines()),
            _html_facts(self.facts),
            _html_table(*self.table),
        ]
        for each in self.listings:
            parts += [f"<p>{escape(each.title)}</p>", _html_table(each.headers, each.rows), _html_facts(each.key)]
        parts.append(self.closing and f"<p>{escape(self.closing)}</p>")
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'  # Two $ signs are no formula.

    def frame(self) -> Any:
        pandas = extras.require("pandas", "pandas", "to_pandas()")
        return pandas.DataFrame({name: _series(pandas, values) for name, values in self.columns().items()})

    def figure(self) -> Any:
        """Made without pyplot, so that it needs no window and leaves no state. A notebook shows it."""
        extras.require("matplotlib", "plot", "plot()")
        import matplotlib.figure

        charts = [chart for chart in self.charts() if chart.series]
        down = max(1, (len(charts) + 1) // 2)
        figure: Any = matplotlib.figure.Figure(figsize=(11, 3.8 * down), layout="constrained")
        # The first value of each colour in the style sheet is the one for a light page.
        colours = dict(reversed(re.findall(r"--(\w+): (#[0-9a-f]+)", sheets.style_sheet())))
        for place, chart in enumerate(charts, 1):
            axes = figure.add_subplot(down, 2, place, title=chart.title)
            plots.draw(axes, chart, colours)
            if axes.get_legend_handles_labels()[0]:
                axes.legend(fontsize="small")

        def png() -> bytes:
            figure.savefig(picture := io.BytesIO(), format="png")
            return picture.getvalue()

        figure._repr_png_ = png
        return figure


@functools.singledispatch
def display(result: object) -> Display:
    raise TypeError(f"a {type(result).__name__} cannot be shown")


@display.register
def _of_hits(hits: Neighbors) -> Display:
    """One line for each hit, without the padding of queries that have fewer."""
    single, counts = hits.ids.ndim == 1, np.atleast_1d(hits.counts)

    def columns(limit: int | None = None) -> Columns:
        queries, ranks = (places[:limit] for places in np.nonzero(np.arange(hits.ids.shape[-1]) < counts[:, None]))
        where = ranks if single else (queries, ranks)
        found: Columns = {"query": queries, "rank": ranks + 1, "id": hits.ids[where]}
        found["distance"] = hits.distances[where]
        if hits.scores is not None:
            found["score"] = hits.scores[where]
        if hits.vectors is not None:
            found["vector"] = list(hits.vectors[where])
        if hits.metadata is None:
            return found
        nested = [hits.metadata] if single else hits.metadata
        return _with_fields(found, [nested[query][rank] for query, rank in zip(queries, ranks, strict=True)], limit)

    total, shown = int(counts.sum()), columns(_LINES)
    if single:
        del shown["query"]
    title = _some(total, "hit") + ("" if single else f" for {_some(len(counts), 'query', 'queries')}")
    return Display(
        title + ", from only some of the shards" * hits.partial, _table(shown), columns, closing=_rest(total)
    )


@display.register
def _of_rows(rows: Rows) -> Display:
    def columns(limit: int | None = None) -> Columns:
        vectors = {"vector": list(rows.vectors[:limit])} if dim else {}
        return _with_fields({"id": rows.ids[:limit], **vectors}, rows.metadata[:limit], limit)

    dim = rows.vectors.shape[-1]
    title = _some(len(rows), "row") + (f" of {_some(dim, 'dimension')}" if dim else "")
    return Display(title, _table(columns(_LINES)), columns, closing=_rest(len(rows)))


@display.register
def _of_audit(report: AuditReport) -> Display:
    def columns() -> Columns:
        """One row, so that the audits of several days or settings concatenate."""
        return {name: [value] for name, value in vars(report).items() if np.isscalar(value) or value is None}

    facts = [*wording.recall_facts(report), *wording.geometry_facts(report)]
    return Display(
        "Audit", wording.curve_table(report), columns, facts, "", lambda: sheets.audit(report).charts, report.advice
    )


@display.register
def _of_sweep(table: SweepTable, target: float = wording.DEFAULT_TARGET) -> Display:
    def columns() -> Columns:
        cells = [_flat(vars(cell)) for cell in table.cells]
        return {name: [cell.get(name) for cell in cells] for name in cells[0]}

    best = [sheets.best_at_each_size(use, target) for use in uses(table)]
    return Display(
        "Sweep",
        wording.sweep_table(table),
        columns,
        [*wording.sweep_facts(table), *wording.sweep_key(table)],
        wording.how_to_act(table, target, in_python=True),
        lambda: sheets.sweep("", table, target).charts,
        wording.sweep_advice(table, target),
        best if table.labels else (),
    )


def _flat(fields: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The fields of nested values get names such as "with_originals.ndcg.change"."""
    flat: dict[str, Any] = {}
    for name, value in fields.items():
        flat |= _flat(vars(value), f"{prefix}{name}.") if dataclasses.is_dataclass(value) else {prefix + name: value}
    return flat


def _with_fields(columns: Columns, metadata: Sequence[Metadata], limit: int | None) -> Columns:
    """A column for each field, or for the first few under a `limit`. One whose name is taken gets a prefix."""
    fields = dict.fromkeys(field for row in metadata for field in row)
    for field in list(fields)[: limit and _FIELDS]:
        name = field
        while name in columns or (name != field and name in fields):
            name = f"metadata.{name}"
        columns[name] = [row.get(field) for row in metadata]
    return columns


def _series(pandas: Any, values: Sequence[Any] | np.ndarray) -> Any:
    """Left to itself, pandas would round long integers to floats beside a missing value or a fraction."""
    if isinstance(values, np.ndarray):
        return pandas.Series(values)
    kinds = set(map(type, values))
    if kinds == {int, type(None)} and all(value is None or -(2**63) <= value < 2**63 for value in values):
        return pandas.Series(values, dtype="Int64")
    exact = (
        int not in kinds or len(kinds) == 1 or all(type(value) is not int or abs(value) <= 2**53 for value in values)
    )
    return pandas.Series(values, dtype=None if exact else object)


def _table(columns: Columns) -> wording.Table:
    return list(map(_cell, columns)), [list(map(_cell, row)) for row in zip(*columns.values(), strict=True)]


def _cell(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"[{', '.join(f'{each:.3g}' for each in value[:3])}{', …' * (len(value) > 3)}]"
    if isinstance(value, float | np.floating):
        return f"{value:.6g}"
    text = (
        "" if value is None else json.dumps(value, ensure_ascii=False) if isinstance(value, dict | list) else str(value)
    )
    text = inert(re.sub(r"\s", " ", text[: _CELL + 1]))
    return text if len(text) <= _CELL else text[: _CELL - 1] + "…"


def _text_facts(facts: Sequence[tuple[str, str]]) -> list[str]:
    indent = max((len(name) for name, _ in facts), default=0) + 2
    return [f"{name:{indent}}{value}" for name, value in facts]


def _text_table(headers: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(headers, *rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)).rstrip() for row in (headers, *rows)] if rows else []


def _html_facts(facts: Sequence[tuple[str, str]]) -> str:
    lines = "".join(_html_row("td", fact, ' style="text-align: left"') for fact in facts)
    return lines and f"<table>{lines}</table>"


def _html_table(headers: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = "".join(_html_row("td", row) for row in rows)
    return lines and f"<table><thead>{_html_row('th', headers)}</thead>{lines}</table>"


def _html_row(tag: str, cells: Sequence[str], attributes: str = "") -> str:
    return "<tr>" + "".join(f"<{tag}{attributes}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _some(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def _rest(total: int) -> str:
    return f"… and {total - _LINES:,} more, which to_pandas() includes" if total > _LINES else ""
