"""The figures of an audit and a sweep, in words and tables."""

from annsvc.types import AuditReport, Distortion, QuerySource, SweepCell, SweepTable

Facts = list[tuple[str, str]]
Table = tuple[list[str], list[list[str]]]  # Headers and rows.


def per_second(seconds: float) -> float:
    return 1 / max(seconds, 1e-9)  # A coarse clock can read zero.


def _queries(count: int, source: QuerySource) -> str:
    if source == "given":
        return f"{count:,} given queries"
    return f"{count:,} held-out rows, each hidden from its own search"


def _interval(measured: AuditReport | SweepCell) -> str:
    return f"{measured.recall_low:.3f} to {measured.recall_high:.3f}"


def recall_facts(report: AuditReport) -> Facts:
    index = f"{report.method} to {report.reduced_dim:,} dimensions, width {report.width:,}"
    return [
        ("collection", f"{report.collection}: {report.rows:,} rows of {report.dim:,} dimensions"),
        ("index", "none, so every query is exact" if report.method == "none" else index),
        ("queries", _queries(report.query_count, report.query_source)),
        (f"recall@{report.k}", f"{report.recall:.3f} (95% interval {_interval(report)})"),
        ("worst tenth", f"{report.worst_decile_recall:.3f} recall"),
        ("lost to projection", f"{report.projection_loss:.4f}"),
        ("lost to index", f"{report.index_loss:.4f}, by its search and quantisation"),
    ]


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
        ("queries", _queries(table.query_count, table.query_source)),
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
        return f"The cheapest way here to {goal} is {cell.method} at {cell.dim:,} dimensions, with {cell.recall:.3f}."
    best = max(table.cells, key=lambda cell: (cell.recall, -cell.dim))
    remedy = "More queries would narrow the interval" if best.recall >= target else "Try more dimensions"
    return (
        f"Nothing here is sure to reach {goal}: the best is {best.method} at {best.dim:,} dimensions, "
        f"with {best.recall:.3f} ({_interval(best)}). {remedy}."
    )
