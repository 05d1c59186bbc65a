"""The charts of an audit, a sweep and live recall."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, cycle
from typing import Any

from annsvc.report import wording
from annsvc.report.decision import Use, uses
from annsvc.report.drawing import COLOURS, Axis, Chart, Rule, Scale, Series, Style, from_zero, log_axis, recall_axis
from annsvc.types import AuditReport, RecallPoint, SweepCell, SweepTable


def quality_by_size(use: Use, target: float, by_labels: bool = False) -> Chart:
    """Every cell, with a line through the best at each size."""
    table, measure = use.table, use.ndcg if by_labels else use.recall
    sizes = [cell.bytes_per_vector for cell in table.cells]
    x, across = log_axis(f"bytes a row, of {4 * table.dim:,}", sizes, [2**power for power in range(19)])
    up: Scale = float
    if by_labels and table.labels:
        y, chosen = (
            from_zero(f"nDCG@{table.k}", [table.labels.ndcg, *map(measure, table.cells)]),
            use.smallest_relevant(target),
        )
        rules = [Rule(f"full vectors: {table.labels.ndcg:.3f}", "y", table.labels.ndcg)]
    else:
        y, up = recall_axis(table.k, map(measure, table.cells), target)
        chosen, rules = use.smallest(target), _target(target, up)

    def series(name: str, cells: Sequence[SweepCell], colour: str, style: Style, **more: Any) -> Series:
        places, heights = [across(cell.bytes_per_vector) for cell in cells], [up(measure(cell)) for cell in cells]
        return Series(name, places, heights, colour, style, **_pickable(cells, measure), **more)

    bits = sorted({cell.bits for cell in table.cells}, reverse=True)
    groups = [(own[0].method, own) for own, _ in _by_method(table)]
    if len(bits) > 1:
        groups = [(wording.FORMS[each], [cell for cell in table.cells if cell.bits == each]) for each in bits]
    best = use.frontier(by_labels)
    drawn = [
        series("the best at each size", best, "ink", "curve", labels=_spaced_labels(best, x, across)),
        *(series(name, own, colour, "dots") for (name, own), colour in zip(groups, cycle(COLOURS))),
    ]
    if chosen:
        drawn.append(series(_smallest(chosen), [chosen], "ink", "ring"))
    caption = (
        f"A rerank of {use.depth:,} candidates on the full vectors, which must be kept somewhere too."
        if use.originals
        else "What a store gets that holds only the reduced vectors."
    )
    title = f"{'Relevance' if by_labels else 'Recall'} against size, with{'' if use.originals else 'out'} the originals"
    return Chart(title, f"{caption} Up and to the left is better.", x, y, drawn, rules)


def _spaced_labels(cells: Sequence[SweepCell], x: Axis, across: Scale) -> list[str]:
    """The method and dimension of as many cells as have room, from left to right."""
    low, high = x.limits or (0, 0)
    labels, free = [], low
    for cell in cells:
        fits = across(cell.bytes_per_vector) >= free
        labels.append(f"{cell.method} {cell.dim}" * fits)
        free = across(cell.bytes_per_vector) + (high - low) / 6 if fits else free
    return labels


def recall_by_dimension(table: SweepTable, target: float | None) -> Chart:
    table = _most_bits(table)
    alone, reranked = uses(table)
    ends = [end for cell in table.cells for end in (alone.recall(cell), reranked.quality(cell).recall_high)]
    y, up = recall_axis(table.k, ends, target)
    x, across = _dimension_axis(table)
    series = []
    for own, colour in _by_method(table):
        places, after = [across(cell.dim) for cell in own], list(map(reranked.quality, own))
        band = [up(each.recall_low) for each in after], [up(each.recall_high) for each in after]
        series += [
            Series("", places, [up(alone.recall(cell)) for cell in own], colour, "dashed"),
            Series(
                own[0].method,
                places,
                [up(each.recall) for each in after],
                colour,
                band=band,
                **_pickable(own, reranked.recall),
            ),
        ]
    series.append(Series("before the rerank", (), (), "muted", "dashed"))
    if target is not None and (best := reranked.smallest(target)):
        series.append(Series(_fewest(best), [across(best.dim)], [up(reranked.recall(best))], "ink", "ring"))
    caption = (
        f"What each projection allows in {wording.FORMS[table.cells[0].bits]} after a rerank of {reranked.depth:,}, "
        "with 95% intervals. The scale stretches towards 1."
    )
    return Chart("Recall against dimension", caption, x, y, series, _target(target, up))


def recall_by_speed(table: SweepTable, target: float) -> Chart:
    table = _most_bits(table)
    speed = {cell: wording.per_second(cell.query_seconds) for cell in table.cells}
    y, up = recall_axis(table.k, [cell.recall for cell in table.cells], target)
    x, across = log_axis("queries a second, scanning on one thread", speed.values())
    series = [
        Series(
            own[0].method,
            [across(speed[cell]) for cell in own],
            [up(cell.recall) for cell in own],
            colour,
            labels=[str(own[0].dim)],  # The others crowd together near a recall of 1.
            **_pickable(own, lambda cell: cell.recall),
        )
        for own, colour in _by_method(table)
    ]
    if best := wording.cheapest(table, target):
        series.append(Series(_fewest(best), [across(speed[best])], [up(best.recall)], "ink", "ring"))
    caption = "Each line starts at the dimension shown. A scan compares the cells; an index is faster."
    return Chart("Recall against speed", caption, x, y, series, _target(target, up))


def stress_by_dimension(table: SweepTable) -> Chart:
    table = _most_bits(table)
    x, across = _dimension_axis(table)
    series = [
        Series(own[0].method, [across(cell.dim) for cell in own], [cell.stress for cell in own], colour)
        for own, colour in _by_method(table)
    ]
    caption = "The relative error of pairwise distances. Less Stress does not always mean more neighbours found."
    return Chart("Stress against dimension", caption, x, from_zero("Stress", (c.stress for c in table.cells)), series)


def recall_by_width(report: AuditReport, target: float | None) -> Chart:
    curve = report.curve
    speeds = [wording.per_second(point.query_seconds) for point in curve]
    y, up = recall_axis(report.k, [end for point in curve for end in (point.recall_low, point.recall)], target)
    x, across = log_axis("queries a second, on one thread", speeds)
    places, heights = [across(speed) for speed in speeds], [up(point.recall) for point in curve]
    series = [
        Series(
            "recall, down to its lower bound",
            places,
            heights,
            band=([up(point.recall_low) for point in curve], heights),
            labels=[str(point.width) for point in curve],
            hints=[f"width {point.width:,}: {point.recall:.3f}" for point in curve],
        ),
        *(
            Series(f"audited: width {point.width:,}", [place], [height], "ink", "ring")
            for point, place, height in zip(curve, places, heights, strict=True)
            if point.width == report.width
        ),
    ]
    caption = "The live index as its search widens. Each point carries its width."
    return Chart("Recall against speed", caption, x, y, series, _target(target, up))


def distortion(report: AuditReport) -> Chart:
    edges, counts = report.distortion.bin_edges, report.distortion.bin_counts
    shares = [100 * count / max(1, sum(counts)) for count in counts]
    rules = [Rule("no distortion", "x", 1)]
    bound = []
    if epsilon := report.distortion.jl_epsilon:
        bound = [Series("JL bound", [1 - epsilon, 1 + epsilon], [1.05 * max(shares)] * 2, COLOURS[1], "dashed")]
    series = [Series("pairs", edges, [*shares, *shares[-1:]], style="steps"), *bound]
    x, y = Axis("reduced / original squared distance"), from_zero("% of pairs", shares)
    return Chart("Distortion", wording.distortion_caption(report), x, y, series, rules)


def spectrum(shares: Sequence[float], dim: int | None) -> Chart:
    if not shares:
        return Chart("Spectrum", "The rows are all alike, so there is no variance to show.", Axis(""), Axis(""), ())
    x, across = log_axis("principal direction", (1, len(shares), dim or 1), [4**power for power in range(9)])
    places = [across(direction) for direction in range(1, len(shares) + 1)]
    percents = [100 * share for share in shares]
    series = [
        Series(name, places, values, colour, "line" if len(shares) <= 32 else "curve")
        for name, values, colour in (
            ("cumulative", list(accumulate(percents)), COLOURS[0]),
            ("each direction", percents, COLOURS[1]),
        )
    ]
    caption = "How the variance spreads over the principal directions. The earlier the rise, the more reduction pays."
    rules = [Rule(f"{dim:,} dimensions", "x", across(dim))] if dim else []
    return Chart("Spectrum", caption, x, Axis("% of the variance", (0, 103)), series, rules)


def live(history: Sequence[RecallPoint], k: int, target: float | None) -> list[Chart]:
    """Recall over time, and the effort and latency that it took."""
    times, x = [point.time for point in history], Axis("", is_time=True)
    style: Style = "line" if len(history) <= 40 else "curve"

    def line(name: str, places: Iterable[float], colour: str, hints: Iterable[str], **more: Any) -> list[Series]:
        return [Series(name, times, list(places), colour, style, hints=list(hints), **more)]

    # The first intervals rest on a handful of queries. They may run off the chart, or they would flatten the rest.
    sure = [point for point in history if 10 * point.queries >= history[-1].queries]
    ends = [end for point in sure for end in (point.recall_low, point.recall_high)]
    y, up = recall_axis(k, [*ends, *(point.recall for point in history)], target)
    recall = line(
        "live recall, with its 95% interval",
        (up(point.recall) for point in history),
        COLOURS[0],
        (f"{point.recall:.3f} ({wording.interval(point)}) on {point.queries:,} queries" for point in history),
        band=([up(point.recall_low) for point in history], [up(point.recall_high) for point in history]),
    )
    widths = [point.width for point in history]
    effort = line("", widths, COLOURS[2], (f"width {width:,.0f}" for width in widths))
    delays = [1000 / wording.per_second(point.query_seconds) for point in history]
    milliseconds, log = log_axis("ms", delays)
    latency = line("", map(log, delays), COLOURS[1], (f"{delay:,.3g} ms" for delay in delays))
    return [
        Chart("Live recall", "Recent queries, rechecked by exact search.", x, y, recall, _target(target, up)),
        Chart("Effort", "The mean width of those queries.", x, from_zero("width", widths), effort),
        Chart("Latency", "The median time that the engine took for one.", x, milliseconds, latency),
    ]


def _most_bits(table: SweepTable) -> SweepTable:
    """With one cell for each method and dimension."""
    most = max(cell.bits for cell in table.cells)
    return replace(table, cells=tuple(cell for cell in table.cells if cell.bits == most))


def _by_method(table: SweepTable) -> Iterator[tuple[list[SweepCell], str]]:
    methods: dict[str, list[SweepCell]] = {}
    for cell in table.cells:
        methods.setdefault(cell.method, []).append(cell)
    return zip(methods.values(), cycle(COLOURS))


def _pickable(cells: Sequence[SweepCell], measure: Callable[[SweepCell], float]) -> dict[str, Any]:
    return {
        "hints": [f"{wording.cell_name(cell)}: {measure(cell):.3f}" for cell in cells],
        "picks": [pick(cell) for cell in cells],
    }


def pick(cell: SweepCell) -> dict[str, object]:
    """The arguments of a reindex that builds this cell."""
    return {"method": cell.method, "reduced_dim": cell.dim}


def _smallest(cell: SweepCell) -> str:
    return f"the smallest for the target: {wording.cell_name(cell)}"


def _fewest(cell: SweepCell) -> str:
    return f"fewest dimensions for the target: {cell.method} at {cell.dim:,}"


def _dimension_axis(table: SweepTable) -> tuple[Axis, Scale]:
    dims = sorted({cell.dim for cell in table.cells})
    return log_axis(f"reduced dimension, of {table.dim:,}", dims, dims)


def _target(target: float | None, up: Scale) -> list[Rule]:
    return [] if target is None else [Rule(f"target {target:g}", "y", up(target))]
