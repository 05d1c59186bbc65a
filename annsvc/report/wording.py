"""The figures of an audit and a sweep, in words and tables."""

from collections.abc import Sequence

from annsvc.report.decision import Use, asked, uses
from annsvc.types import (
    SERVED_METHODS,
    AuditReport,
    Distortion,
    IndexInfo,
    Quality,
    QuerySource,
    RecallPoint,
    Score,
    SweepCell,
    SweepTable,
)

Facts = list[tuple[str, str]]
Table = tuple[list[str], list[list[str]]]  # Headers and rows.

DEFAULT_TARGET = 0.95  # For a sweep of rows that have no index.
FORMS = {32: "float32", 16: "float16", 8: "8 bits", 1: "1 bit"}
_SOURCES = {
    "given": "given queries",
    "live": "live queries",
    "stand-in": "synthetic queries",
    "held-out": "held-out rows, each hidden from its own search",
}
_STRESS = "the typical relative error of the distance between two rows; 0 is none"
_M1 = "the relative error of the mean squared distance; 0 is none"


def per_second(seconds: float) -> float:
    return 1 / max(seconds, 1e-9)  # A coarse clock can read zero.


def queries(count: int, source: QuerySource) -> str:
    return f"{count:,} {_SOURCES[source]}"


def interval(measured: AuditReport | Quality | IndexInfo | RecallPoint) -> str:
    return f"{measured.recall_low:.3f} to {measured.recall_high:.3f}"


def recall_facts(report: AuditReport) -> Facts:
    index = f"{report.method} to {report.reduced_dim:,} dimensions, width {report.width:,}"
    index = f"generation {report.generation}: " * bool(report.generation) + index
    matching = "matching " * bool(report.where)
    facts = [
        ("collection", f"{report.collection}: {report.rows:,} {matching}rows of {report.dim:,} dimensions"),
        *[("filter", report.where)] * bool(report.where),
        ("index", "none, so every query is exact" if report.method == "none" else index),
        ("queries", queries(report.query_count, report.query_source)),
        (
            f"recall@{report.k}",
            f"{report.recall:.3f} (95% interval {interval(report)}): the share of the true nearest that were found",
        ),
        ("worst tenth", f"{report.worst_decile_recall:.3f} recall, on the tenth of the queries that did worst"),
        (
            "lost to projection",
            f"{report.projection_loss:.4f} after the rerank on the originals, which makes up for the projection's "
            "errors. A store of only the reduced vectors loses more, and a sweep measures that",
        ),
        ("lost to index", f"{report.index_loss:.4f}, by its search and quantisation"),
    ]
    if report.stand_in_recall is not None:
        facts.append(
            ("on synthetic queries", f"{report.stand_in_recall:.3f} recall; real queries are often as hard as these")
        )
    return facts


def geometry_facts(report: AuditReport) -> Facts:
    facts = [
        ("Stress", f"{report.stress:.4f}: {_STRESS}"),
        ("M1", f"{report.m1:.3g}: {_M1}"),
        ("variance explained", f"{report.explained_variance:.1%} lies in the directions that the projection keeps"),
        (
            "stable rank",
            f"{report.stable_rank:.2f} of the rows, {report.residual_stable_rank:.2f} of what the projection leaves "
            "out: about how many directions share the variance. PCA suits a low one",
        ),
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
    facts = [
        ("rows", f"{table.rows:,}, of {table.dim:,} dimensions: {4 * table.dim:,} bytes each as float32"),
        ("queries", queries(table.query_count, table.query_source)),
    ]
    if labels := table.labels:
        counted = (
            f"on {labels.queries:,} queries; {labels.unlabelled_queries:,} without labels count only for recall. "
            f"Labelled ids that no row has: {labels.unknown_ids:,}"
        )
        full = f"hit rate {labels.hit_rate:.3f}, MRR {labels.mrr:.3f}, nDCG {labels.ndcg:.3f}, in the first {table.k:,}"
        facts += [("labels", counted + ", which count as missed" * bool(labels.unknown_ids)), ("full vectors", full)]
    return facts


def sweep_key(table: SweepTable) -> Facts:
    """What the columns of `sweep_table` mean."""
    return [
        ("bits, bytes", "for each coordinate, and for a row's reduced vector without its id, links or original"),
        (
            "before, after",
            f"recall@{table.k}, the share of the true nearest that are found, before and after a rerank of "
            f"{Use(table, True).depth:,} candidates on the originals. A store without them gets the first",
        ),
        ("interval", f"95%, of the recall {'after' if table.rerank_depth else 'before'}"),
        *[("nDCG", f"relevance to the labels, {asked(table).name}; 1 is the ideal order")] * bool(table.labels),
        ("Stress", f"of the projection: {_STRESS}"),
        ("M1", _M1),
        ("q/s", "queries a second on one thread, by a full scan in float32; an index is faster"),
    ]


def sweep_table(table: SweepTable) -> Table:
    alone, reranked = uses(table)
    headers = ["method", "dim", "bits", "bytes", "before", "after", "interval", *["nDCG"] * bool(table.labels)]
    rows = [
        [
            *_named(cell),
            f"{alone.recall(cell):.3f}",
            f"{reranked.recall(cell):.3f}",
            f"{cell.recall_low:.3f}–{cell.recall_high:.3f}",
            *[f"{asked(table).ndcg(cell):.3f}"] * bool(table.labels),
            f"{cell.stress:.3f}",
            f"{cell.m1:.1e}",
            f"{per_second(cell.query_seconds):,.0f}",
        ]
        for cell in table.cells
    ]
    return [*headers, "Stress", "M1", "q/s"], rows


def _named(cell: SweepCell) -> list[str]:
    return [cell.method, f"{cell.dim:,}", str(cell.bits), f"{cell.bytes_per_vector:,}"]


def best_table(use: Use, cells: Sequence[SweepCell]) -> Table:
    """The recall and the relevance of some cells, in one use."""
    rows = []
    for cell in cells:
        quality = use.quality(cell)
        scores = filter(None, (quality.hit_rate, quality.mrr, quality.ndcg))
        rows.append([*_named(cell), f"{quality.recall:.3f}", *map(_scored, scores)])
    return ["method", "dim", "bits", "bytes", "recall", *["hit rate", "MRR", "nDCG"] * bool(use.table.labels)], rows


def _scored(score: Score) -> str:
    return f"{score.value:.3f} {score.change:+.3f}±{(score.change_high - score.change_low) / 2:.3f}"


def relevance_key(table: SweepTable) -> Facts:
    """What the columns of relevance in `best_table` mean."""
    key = [
        ("hit rate", f"the share of queries with a relevant row in their first {table.k:,} hits"),
        ("MRR", "the mean of 1 / the rank of the first relevant hit"),
        ("nDCG", "the hits' grades, with later ones counting less, as a share of the best order's"),
        ("±", "after each figure comes its difference from the full vectors, with a 95% interval"),
    ]
    return key if table.labels else []


def cell_name(cell: SweepCell) -> str:
    return f"{cell.method} at {cell.dim:,} in {FORMS[cell.bits]}"


def cheapest(table: SweepTable, target: float) -> SweepCell | None:
    """The smallest cell that is sure to reach the target at the table's own rerank."""
    return asked(table).smallest(target)


def sweep_advice(table: SweepTable, target: float) -> str:
    """The decision, with a line for each use."""
    return "\n".join(_conclusion(use, target) for use in uses(table))


def _conclusion(use: Use, target: float) -> str:
    table, goal = use.table, f"recall@{use.table.k} of {target:g}"

    def sized(cell: SweepCell) -> str:
        ratio = 4 * table.dim / cell.bytes_per_vector
        return f"{cell_name(cell)}: {cell.bytes_per_vector:,} bytes a row" + f", {ratio:.3g} times smaller" * (
            ratio > 1
        )

    if cell := use.smallest(target):
        text = f"the smallest that reaches {goal} is {sized(cell)}, with {use.recall(cell):.3f}."
    else:
        best = use.frontier()[-1]
        more = "Try more dimensions" if best.dim < table.dim else "Try more bits"
        remedy = "More queries would narrow the interval" if use.recall(best) >= target else more
        text = (
            f"nothing here is sure to reach {goal}: the best is {cell_name(best)}, "
            f"with {use.recall(best):.3f} ({interval(use.quality(best))}). {remedy}."
        )
    if table.labels:
        share = f"{100 * target:g}% of the full vectors' nDCG of {table.labels.ndcg:.3f}"
        if cell := use.smallest_relevant(target):
            text += f" By your labels, the smallest that keeps {share} is {sized(cell)}, with {use.ndcg(cell):.3f}."
        else:
            best = use.frontier(by_labels=True)[-1]
            text += f" By your labels, nothing is sure to keep {share}: "
            text += f"the best is {cell_name(best)}, with {use.ndcg(best):.3f}."
    return f"{use.name.capitalize()}, {text}"


def how_to_act(table: SweepTable, target: float, *, in_python: bool = False) -> str:
    """How to take the decision's model elsewhere. Empty if there is no linear one."""
    use = asked(table)
    cell = use.smallest_relevant(target) or use.smallest(target) or use.frontier()[-1]
    if cell.method not in SERVED_METHODS:
        return ""
    call = f'table.model("{cell.method}", {cell.dim}).save(FILE)'
    command = f"annsvc sweep with --save {cell.method}:{cell.dim}=FILE, or {call} in Python,"
    return f"For another store, {call if in_python else command} writes that cell's model."


def beside_the_tuner(table: SweepTable, target: float, index: IndexInfo | None) -> str:
    """Why the tuner chose, or may choose, another cell than the advice names. Empty where they agree."""
    cell, depth = Use(table, True).smallest(target), Use(table, True).depth
    if index is None:
        return (
            "For an index in annsvc, run reindex. Its tuner may choose otherwise: it looks for the fastest whole "
            f"index, with a rerank of any depth, while a sweep holds the rerank at {depth:,}."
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
        f"smallest, and counts what codes and search lose{''.join(f'; {each}' for each in differences)}."
    )
