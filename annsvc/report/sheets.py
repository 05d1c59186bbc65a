"""What is shown of an audit or a sweep, and in which order. The page and the console each lay a `Sheet` out."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Any

from annsvc.report import charts, wording
from annsvc.report.decision import Use, uses
from annsvc.report.drawing import Chart
from annsvc.types import AuditReport, IndexInfo, SweepTable


@dataclass(frozen=True)
class Listing:
    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    chosen: int | None = None  # The row that stands out.
    key: Sequence[tuple[str, str]] = ()  # What the columns mean.
    picks: Sequence[Any] = ()  # What each row chooses, as in a `Series`.


@dataclass(frozen=True)
class Sheet:
    title: str
    advice: str  # The decision. It may have several lines.
    remark: str  # What qualifies the advice, if anything.
    facts: Sequence[wording.Facts]
    charts: Sequence[Chart]
    listings: Sequence[Listing]


def style_sheet() -> str:
    return resources.files(__package__).joinpath("sheet.css").read_text("utf-8")


def audit(report: AuditReport, target: float | None = None, others: SweepTable | None = None) -> Sheet:
    """`target` serves if the report names none, and `others` shows what other projections would give."""
    target = report.target_recall or target
    drawn = [charts.distortion(report), charts.spectrum(report.spectrum, report.reduced_dim)]
    listings = [Listing("Quantiles of distortion", *wording.distortion_table(report.distortion))]
    if others:
        drawn.insert(0, charts.recall_by_dimension(others, target))
        key = [*wording.sweep_facts(others), *wording.sweep_key(others)]
        if others.query_source == "given" and others.query_count < report.query_count:
            key[1] = ("queries", f"{others.query_count:,} of the {report.query_count:,} given queries, to save time")
        listings.append(Listing("Other methods and dimensions", *wording.sweep_table(others), key=key))
    if report.curve:
        drawn.insert(0, charts.recall_by_width(report, target))
        audited = next((row for row, point in enumerate(report.curve) if point.width == report.width), None)
        listings.insert(0, Listing("Recall at each width", *wording.curve_table(report), audited))
    facts = [wording.recall_facts(report), wording.geometry_facts(report)]
    return Sheet(f"Audit of {report.collection}", report.advice, "", facts, drawn, listings)


def sweep(
    subject: str, table: SweepTable, target: float, index: IndexInfo | None = None, notes: Sequence[str] = ()
) -> Sheet:
    """`subject` names the collection or the file, and `index` is the collection's live one."""
    best = wording.cheapest(table, target)
    drawn = [
        *(charts.quality_by_size(use, target) for use in uses(table)),
        *(charts.quality_by_size(use, target, by_labels=True) for use in uses(table) if table.labels),
        charts.recall_by_dimension(table, target),
        charts.recall_by_speed(table, target),
        charts.stress_by_dimension(table),
        charts.spectrum(table.spectrum, best.dim if best else None),
    ]
    cells = Listing(
        "Methods and dimensions",
        *wording.sweep_table(table),
        table.cells.index(best) if best else None,
        wording.sweep_key(table),
        [charts.pick(cell) for cell in table.cells],
    )
    facts = [*wording.sweep_facts(table), *(("note", note) for note in notes)]
    remark = f"{wording.how_to_act(table, target)} {wording.beside_the_tuner(table, target, index)}".strip()
    listings = [*(best_at_each_size(use, target) for use in uses(table)), cells]
    return Sheet(f"Sweep of {subject}", wording.sweep_advice(table, target), remark, [facts], drawn, listings)


def best_at_each_size(use: Use, target: float) -> Listing:
    """By recall, and by nDCG if there are labels. The cells that the decision names are always there."""
    chosen = use.smallest_relevant(target) or use.smallest(target)
    shown = {*use.frontier(), *(use.frontier(by_labels=True) if use.table.labels else ()), chosen, use.smallest(target)}
    cells = sorted((cell for cell in use.table.cells if cell in shown), key=lambda cell: cell.bytes_per_vector)
    return Listing(
        f"The best at each size, {use.name}",
        *wording.best_table(use, cells),
        cells.index(chosen) if chosen else None,
        wording.relevance_key(use.table),
        [charts.pick(cell) for cell in cells],
    )
