"""Search the segments that are inverted lists, by the kernel's plan. FAISS gathers the candidates."""

import numpy as np

from annsvc.index.effort import Effort
from annsvc.index.ivf import IvfSegment
from annsvc.index.layout import Index
from annsvc.index.space import Space
from annsvc.kernels import beam
from annsvc.kernels.candidates import admit
from annsvc.kernels.plan import COMPARE, WALK, Plan, explain
from annsvc.kernels.selection import ACCEPT, REJECT
from annsvc.kernels.signs import FIRST_CANDIDATES, read_signs
from annsvc.storage.fields import Selection


def search(
    space: Space,
    index: Index,
    selection: Selection,
    queries: np.ndarray,
    skip: np.ndarray,
    k: int,
    effort: Effort,
    hits: np.ndarray,
    widths: np.ndarray,
    signs: np.ndarray,
) -> None:
    """Merge their best rows into `hits`. Like the kernel, this reranks deeper where the last candidates still count."""
    asked = index.packed.address, selection.program.address, selection.operands, k
    first: Plan = explain(*asked, effort.width, effort.depth)
    numbers = [at for at, each in enumerate(index.segments) if each.kind == "ivf" and first.methods[at] != COMPARE]
    numbers.sort(key=lambda number: -first.counts[number])
    pending, reduced, best = np.arange(len(queries)), index.encoder.queries(queries), beam.empty(len(hits), k)
    width, depth, plan = max(effort.width, k), first.depth, first
    while numbers and len(pending):
        found = beam.empty(len(pending), max(width, depth))
        displaced = [
            _gather(index, number, selection, plan, reduced.vectors[pending], skip[pending], k, width, found)
            for number in numbers
        ]
        again, true = beam.empty(len(pending), k), np.empty((len(pending), min(depth, FIRST_CANDIDATES)), np.float32)
        last = space.rerank(queries[pending], found, depth, k, again, true)
        best[pending], widths[pending] = again, width
        if plan is first:
            setting = width, space.kernel_metric, selection.program.is_filtered
            read_signs(reduced.vectors, reduced.energy, found, true, widths, *setting, signs)
        late = displaced[0][last[displaced[0]] >= (k + depth) // 2]
        pending = pending[late if index.costs.deepening and k < depth < plan.counts.sum() else late[:0]]
        width = depth = index.costs.deepening * depth
        plan = plan._replace(methods=np.zeros_like(plan.methods))  # A deeper search scans all the lists.
    merged = np.sort(np.hstack([hits[:, :k], best[:, :k]]))
    # A deeper search of the graph segments may have compared these rows too.
    merged[:, 1:][merged[:, 1:] == merged[:, :-1]] = beam.EMPTY
    hits[:, :k] = np.sort(merged)[:, :k]


def _gather(
    index: Index,
    number: int,
    selection: Selection,
    plan: Plan,
    queries: np.ndarray,
    skip: np.ndarray,
    k: int,
    width: int,
    found: np.ndarray,
) -> np.ndarray:
    """Add one segment's candidates to `found`. Returns the queries that had to look past rows that do not match.

    A query that meets too few matches in its nearest lists scans them all: far from it, more lists would not help.
    """
    segment, pending = index.segments[number], np.arange(len(queries), dtype=np.int32)
    assert isinstance(segment, IvfSegment)
    share = plan.counts[number] / len(segment.rows)
    if plan.methods[number] == WALK:
        beams, rows = segment.probe(queries, reach := int(plan.reaches[number]))
        verdicts = np.where(selection.test(rows), np.int32(ACCEPT), np.int32(REJECT))
        spent, widths = np.full_like(pending, reach), np.zeros_like(pending)
        pending = admit(beams, verdicts, skip, spent, share, index.costs.sigmas, k, width, pending, widths, found)
    if len(pending):
        rows = selection.between(segment.rows.item(0), segment.packed.end)
        found[pending] = segment.scan(rows, queries[pending], skip[pending], found[pending])
    return pending if share < 1 else pending[:0]
