"""The figures of an audit and a sweep, in words and tables."""

from annsvc.types import AuditReport, Distortion, IndexInfo, QuerySource, RecallPoint, SweepCell, SweepTable

Facts = list[tuple[str, str]]
Table = tuple[list[str], list[list[str]]]  # Headers and rows.

DEFAULT_TARGET = 0.95  # For a sweep of rows that have no index.
_SOURCES = {
    "given": "given queries",
    "live": "live queries",
    "stand-in": "synthetic queries",
    "held-out": "held-out rows, each hidden from its own search",
}


def per_second(seconds: float) -> float:
    return 1 / max(seconds, 1e-9)  # A coarse clock can read zero.


def queries(count: int, source: QuerySource) -> str:
    return f"{count:,} {_SOURCES[source]}"


def interval(measured: AuditReport | SweepCell | IndexInfo | RecallPoint) -> str:
    return f"{measured.recall_low:.3f} to {measured.recall_high:.3f}"


def recall_facts(report: AuditReport) -> Facts:
    index = f"{report.method} to {report.reduced_dim:,} dimensions, width {report.width:,}"
    facts = [
        ("collection", f"{report.collection}: {report.rows:,} rows of {report.dim:,} dimensions"),
        ("index", "none, so every query is exact" if report.method == "none" else index),
        ("queries", queries(report.query_count, report.query_source)),
        (f"recall@{report.k}", f"{report.recall:.3f} (95% interval {interval(report)})"),
        ("worst tenth", f"{report.worst_decile_recall:.3f} recall"),
        ("lost to projection", f"{report.projection_loss:.4f}"),
        ("lost to index", f"{report.index_loss:.4f}, by its search and quantisation"),
    ]
    if report.stand_in_recall is not None:
        facts.append(
            ("on synthetic queries", f"{report.stand_in_recall:.3f} recall; real queries are often as hard as these")
        )
    return facts


def geometry_facts(report: AuditReport) -> Facts:
    facts = [
        ("Stress", f"{report.stress:.4f}"),
        ("M1", f"{report.m1:.3g}"),
        ("variance explained", f"{report.explained_variance:.1%}"),
        ("stable rank", f"{report.stable_rank:.2f} of the rows, {report.residual_stable_rank:.2f} of the residual"),
    ]
    if report.spectrum:
        shares = ", ".join(f"{share:.1%}" for share in report.spectrum[:3])
        facts.append(("leading directions", f"{shares} of the variance"))
    return facts


def distortion_table(distortion: Distortion) -> Table:
    headers = ["quantile", *(f"{100 * level:g}%" for level in distortion.levels), "JL bound"]
    epsilon = distortion.jl_epsilon
    bound = "none" if epsilon is None else f"{1 - epsilon:.3f} to {1 + epsilon:.3f}"
    return headers, [["ratio", *(f"{ratio:.3f}" for ratio in distortion.quantiles), bound]]


def distortion_caption(report: AuditReport) -> str:
    size = f"{report.rows:,} rows in {report.reduced_dim:,} dimensions"
    epsilon = report.distortion.jl_epsilon
    promise = "promises nothing" if epsilon is None else f"holds a random projection within 1 ± {epsilon:.2f}"
    return (
        f"Reduced over original squared distance, for {report.distortion.pairs:,} pairs of rows. "
        f"For {size} the JL bound {promise}."
    )


def curve_table(report: AuditReport) -> Table:
    rows = [
        [
            f"{point.width:,}",
            f"{point.recall:.3f}",
            f"{point.recall_low:.3f}",
            f"{per_second(point.query_seconds):,.0f}",
        ]
        for point in report.curve
    ]
    return ["width", f"recall@{report.k}", "at least", "queries/s"], rows


def sweep_facts(table: SweepTable) -> Facts:
    return [
        ("rows", f"{table.rows:,}, of {table.dim:,} dimensions"),
        ("queries", queries(table.query_count, table.query_source)),
    ]


def sweep_key(table: SweepTable) -> Facts:
    """What the columns of `sweep_table` mean."""
    return [
        ("before, after", f"recall@{table.k} before and after a rerank of {table.rerank_depth:,} candidates"),
        ("interval", "95%, of the recall after"),
        ("bytes", "a row, in a graph index"),
        ("q/s", "queries a second on one thread, by a full scan; an index is faster"),
    ]


def sweep_table(table: SweepTable) -> Table:
    headers = ["method", "dim", "before", "after", "interval", "Stress", "M1", "bytes", "q/s"]  # Fits 80 columns.
    rows = [
        [
            cell.method,
            f"{cell.dim:,}",
            f"{cell.recall_before_rerank:.3f}",
            f"{cell.recall:.3f}",
            f"{cell.recall_low:.3f}–{cell.recall_high:.3f}",
            f"{cell.stress:.3f}",
            f"{cell.m1:.1e}",
            f"{cell.bytes_per_vector:,}",
            f"{per_second(cell.query_seconds):,.0f}",
        ]
        for cell in table.cells
    ]
    return headers, rows


def cheapest(table: SweepTable, target: float) -> SweepCell | None:
    """Of the cells whose interval lies at or above the target, the best of those with the fewest dimensions.

    The dimension sets an index's cost. Timings would rank neighbouring cells by their noise.
    """
    enough = [cell for cell in table.cells if cell.recall_low >= target]
    return min(enough, key=lambda cell: (cell.dim, -cell.recall), default=None)


def sweep_advice(table: SweepTable, target: float) -> str:
    goal = f"recall@{table.k} of {target:g}"
    if cell := cheapest(table, target):
        return (
            f"The fewest dimensions that reach {goal} after a rerank of {table.rerank_depth:,} "
            f"are {cell.dim:,}, by {cell.method}, with {cell.recall:.3f}."
        )
    best = max(table.cells, key=lambda cell: (cell.recall, -cell.dim))
    remedy = "More queries would narrow the interval" if best.recall >= target else "Try more dimensions"
    return (
        f"Nothing here is sure to reach {goal}: the best is {best.method} at {best.dim:,} dimensions, "
        f"with {best.recall:.3f} ({interval(best)}). {remedy}."
    )


def beside_the_tuner(table: SweepTable, target: float, index: IndexInfo | None) -> str:
    """Why the tuner chose, or may choose, another cell than the advice names. Empty where they agree."""
    cell, depth = cheapest(table, target), table.rerank_depth
    if index is None:
        return (
            "The tuner may choose otherwise: it looks for the fastest whole index, with a rerank of any depth, "
            f"while a sweep holds the rerank at {depth:,}."
        )
    if cell and (cell.method, cell.dim) == (index.method, index.reduced_dim):
        return ""
    differences = [f"it reranks {index.rerank_depth:,} candidates, not {depth:,}"] * (index.rerank_depth != depth)
    if all((each.method, each.dim) != (index.method, index.reduced_dim) for each in table.cells):
        differences.append("its projection is not among these cells")
    if (index.k, index.target_recall) != (table.k, target):
        differences.append(f"it aims at recall@{index.k} of {index.target_recall:g}")
    if index.query_source != table.query_source:
        differences.append(f"it was tuned on {index.query_source} queries, not {table.query_source} ones")
    return (
        f"The live index is {index.method} at {index.reduced_dim:,}. The tuner looks for the fastest index, not the "
        f"fewest dimensions, and counts what codes and search lose{''.join(f'; {each}' for each in differences)}."
    )
