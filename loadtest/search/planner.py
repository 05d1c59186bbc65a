"""The planner's table of costs: measure each, and switch each rule off in turn.

python -m loadtest.search.planner [--scale 0.5]

The costs come from searches in which the plan is forced. The rules are tried on the filters of `in_use` and on filters
that exclude the query's surroundings: with the tuned index, a shallow rerank, a lossy projection and inverted lists.
"""

import argparse
import math
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

import annsvc
from annsvc import reduce
from annsvc.index.costs import COSTS
from annsvc.index.effort import Effort
from annsvc.index.encoder import Encoder, rotated
from annsvc.index.graph import GraphSegment
from annsvc.index.layout import Index
from annsvc.index.scope import Scope
from annsvc.kernels.packed import Costs
from annsvc.shard.snapshot import Snapshot
from loadtest.search import in_use
from loadtest.support.workload import FILTERS, Ask, K, Ours

_FORCED: dict[str, dict[str, float]] = {
    "compare": {"segment": 1e9},
    "scan": {"codes_a_step": 1e9, "row": 1e4},
    "walk": {"codes_a_step": 0.0, "codes_an_excluded_step": 0.0, "row": 1e4},
}
_OFF: dict[str, dict[str, float]] = {
    "depth margin": {"depth_margin": 1.0},
    "sigmas": {"sigmas": 0.0},
    "deepening": {"deepening": 0},
    "widening": {"widening": 10**6},
    "cutoffs": {"cutoffs": False},
}
_QUERIES, _TARGET = 200, 0.95


def _with_costs(index: Index, changes: dict[str, float]) -> Index:
    return replace(index, costs=Costs(**{name: getattr(COSTS, name) for name in Costs.layout} | changes))


def _run(snapshot: Snapshot, index: Index, asks: list[Ask], effort: Effort | None) -> tuple[float, list[np.ndarray]]:
    """The mean microseconds of processor time that single queries take, and their distances."""
    wheres = {id(ask.where): ask.where for ask in asks}
    selections = {key: snapshot.selection(where) for key, where in wheres.items()}
    scopes, times, found = [Scope(snapshot.space, index, selections[id(ask.where)]) for ask in asks], [], []
    for scope, ask in zip(scopes, asks, strict=True):
        start = time.thread_time()
        found.append(scope.search(ask.vector[None], K, effort).distances[0])
        times.append(time.thread_time() - start)
    return 1e6 * float(np.mean(np.minimum(times, np.quantile(times, 0.98)))), found


def _in_a_batch(snapshot: Snapshot, index: Index, asks: list[Ask], effort: Effort) -> float:
    """The microseconds for each query on one thread, when all have the first one's filter."""
    scope = Scope(snapshot.space, index, snapshot.selection(asks[0].where))
    return 1e6 * scope.seconds(np.array([ask.vector for ask in asks]), K, effort, None) / len(asks)


def _recall(found: list[np.ndarray], truths: list[np.ndarray]) -> float:
    return float(np.mean([(each <= truth[-1]).mean() for each, truth in zip(found, truths, strict=True)]))


def _tuned(snapshot: Snapshot) -> tuple[Index, Effort]:
    assert snapshot.index and snapshot.record and snapshot.record.calibration
    effort = snapshot.record.calibration.effort(K)
    assert effort
    return snapshot.index, effort


def _recoded(snapshot: Snapshot, dim: int, bits: int) -> Index:
    space, count = snapshot.space, len(snapshot.rows)
    model = rotated(reduce.fit("pca", space.read(np.arange(0, count, count // 10_000 + 1)), dim), 0)
    return replace(_tuned(snapshot)[0], encoder=Encoder(model, space.metric, bits), segments=())


def _inverted_lists(snapshot: Snapshot) -> Index:
    index = replace(_recoded(snapshot, snapshot.space.dim // 2, 8), kind="ivf")
    return index.with_segments([index.build_segment(snapshot.space, np.arange(len(snapshot.rows), dtype=np.int32))])


def measure_costs(snapshot: Snapshot, asks: list[Ask]) -> None:
    (index, effort), rng = _tuned(snapshot), np.random.default_rng(0)
    print(f"  microseconds a query at {effort}, by the share of rows that match")
    for share in (0.0005, 0.001, 0.002, 0.005, 0.01, 0.03, 0.05, 0.1, 0.2, 0.5, 0.9):
        lows = rng.random(_QUERIES // 2) * (1 - share)
        some = [
            Ask(ask.vector, {"score": {"$gte": low, "$lt": low + share}})
            for ask, low in zip(asks, lows.tolist(), strict=False)
        ]
        ways = {"planned": {}, **_FORCED}
        del ways["compare" if share > 0.01 else "walk"]
        times = {
            name: min(_run(snapshot, _with_costs(index, each), some, effort)[0] for _ in range(2))
            for name, each in ways.items()
        }
        reach = Scope(snapshot.space, index, snapshot.selection(some[0].where)).plan(K, effort).reaches[0]
        cells = ", ".join(f"{name} {each:.0f}" for name, each in times.items())
        if 0.01 < share < 0.5:
            cells += "; in a batch, " + ", ".join(
                f"{name} {_in_a_batch(snapshot, _with_costs(index, _FORCED[name]), some, effort):.0f}"
                for name in ("scan", "walk")
            )
        print(f"  {share:7.2%} ({share * snapshot.rows.count:7,.0f} rows, a walk of {reach:5}): {cells}", flush=True)
    lists = _with_costs(_inverted_lists(snapshot), {"row": 1e4, "width_a_list": 1e-9, "deepening": 0})
    tenth = [Ask(ask.vector, {"score": {"$lt": 0.1}}) for ask in asks[:_QUERIES]]
    micros = _run(snapshot, lists, tenth, effort)[0]
    print(f"  a scan of inverted lists for a tenth of the rows: {1e3 * micros / snapshot.rows.count:.1f} ns a code")


def _least_effort(snapshot: Snapshot, index: Index, asks: list[Ask], deepest: int = 10_000) -> Effort:
    """That reaches the target with no filter."""
    truths, width = _run(snapshot, index, asks, None)[1], K
    while _recall(_run(snapshot, index, asks, Effort(width, min(width, deepest)))[1], truths) < _TARGET and width < 999:
        width = math.ceil(1.15 * width)
    return Effort(width, min(width, deepest))


def _indexes(snapshot: Snapshot, asks: list[Ask]) -> Iterator[tuple[str, Index, Effort]]:
    (tuned, effort), space = _tuned(snapshot), snapshot.space
    first, rows = tuned.segments[0], np.arange(len(snapshot.rows), dtype=np.int32)
    assert isinstance(first, GraphSegment)
    yield "tuned", tuned, effort
    for name, dim, bits, deepest in (("shallow", space.dim, 8, K + 2), ("lossy", max(space.dim // 2, 80), 4, 999)):
        index = _recoded(snapshot, dim, bits)
        index = index.with_segments([index.build_segment(space, first.rows, first.graph)])
        yield name, index, _least_effort(snapshot, index, asks, deepest)
    index = _inverted_lists(snapshot)
    yield "inverted lists", index, _least_effort(snapshot, index, asks)
    cuts = (np.array([0, 0.7, 0.92, 1]) * len(rows)).astype(np.int32)
    yield "3 segments", tuned.with_segments([tuned.build_segment(space, rows[a:b]) for a, b in pairwise(cuts)]), effort


def _far(snapshot: Snapshot, asks: list[Ask]) -> list[Ask]:
    """Queries near one point, under a filter that keeps only the 3% of the rows that lie farthest from it."""
    centre, space = asks[0].vector, snapshot.space
    distances = np.linalg.norm(space.read(np.arange(len(snapshot.rows))) - space.comparable(centre[None]), axis=1)
    where = {"$id": {"$in": snapshot.rows.ids[distances > np.quantile(distances, 0.97)].tolist()}}
    return [Ask(centre + np.float32(0.05) * ask.vector, where) for ask in asks[: _QUERIES // 4]]


def try_rules(snapshot: Snapshot, asks: dict[str, list[Ask]]) -> None:
    cases = {kind: asks[kind][:_QUERIES] for kind in ("none", "times", "1%", "90%", "topic")}
    cases["8 topics"] = [
        Ask(ask.vector, {"topic": {"$in": [(ask.where["topic"] + at) % 20 for at in range(8)]}})
        for ask in cases["topic"]
    ]
    cases["far"] = _far(snapshot, cases["none"])
    truths = {kind: _run(snapshot, _tuned(snapshot)[0], some, None)[1] for kind, some in cases.items()}
    print(f"  {'recall and microseconds':24}" + "".join(f"{name:>14}" for name in ("all rules", *_OFF)))
    for name, index, effort in _indexes(snapshot, cases["none"]):
        print(f"  {name}, {effort}")
        for kind in ("none", "90%") if len(index.segments) > 1 else list(cases)[1:]:
            cells = []
            for changes in ({}, *_OFF.values()):
                micros, found = _run(snapshot, _with_costs(index, changes), cases[kind], effort)
                cells.append(f"{_recall(found, truths[kind]):.3f} {micros:4.0f}")
            print(f"    {kind:22}" + "".join(f"{cell:>14}" for cell in cells), flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the rows")
    scale = parser.parse_args().scale
    for work in (in_use.generated(round(200_000 * scale), 128, _QUERIES), in_use.wordnet(scale, _QUERIES)):
        with tempfile.TemporaryDirectory() as folder, annsvc.open(folder) as db:
            ours = Ours.load(db, work)
            ours.settle(work)
            print(f"\n{work.name}: {ours.items.info().index.summary}")
            snapshot, asks = ours.items._only.opener.snapshot(), {kind: work.asks(kind) for kind in FILTERS}
            measure_costs(snapshot, asks["none"])
            try_rules(snapshot, asks)
    return 0


if __name__ == "__main__":
    sys.exit(main())
