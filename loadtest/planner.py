"""The planner's table of costs: measure each, and switch each rule off in turn.

python -m loadtest.planner [--scale 0.5]

The costs come from searches in which the plan is forced. The rules are tried on the filters of `in_use`, and on an
index of several segments with dead rows.
"""

import argparse
import sys
import tempfile
import time
from dataclasses import replace
from itertools import pairwise

import numpy as np

import annsvc
from annsvc.index.costs import COSTS
from annsvc.index.effort import Effort
from annsvc.index.scope import Scope
from annsvc.kernels.packed import Costs
from annsvc.shard.snapshot import Snapshot
from loadtest import in_use
from loadtest.workload import FILTERS, Ask, K, Ours

_NEVER = 1e9
_FORCED = {
    "compare": {"segment": _NEVER},
    "scan": {"codes_a_step": _NEVER, "row": 1e4},
    "walk": {"codes_a_step": 0.0, "codes_an_excluded_step": 0.0, "row": 1e4},
}
_OFF = {
    "thrift": {"thrift": 0.0},
    "depth margin": {"depth_margin": 1.0},
    "sigmas": {"sigmas": 0.0},
    "deepening": {"deepening": 0},
    "widening": {"widening": 10**6},
    "cutoffs": {"cutoffs": False},
}
_QUERIES = 300


def _costs(**changes: float) -> Costs:
    return Costs(**{name: getattr(COSTS, name) for name in Costs.layout} | changes)


def _run(snapshot: Snapshot, index, asks: list[Ask], effort: Effort | None) -> tuple[float, list[np.ndarray]]:
    """The mean microseconds of single queries, and their distances."""
    scopes, times, found = [Scope(snapshot.space, index, snapshot.selection(ask.where)) for ask in asks], [], []
    for scope, ask in zip(scopes, asks, strict=True):
        start = time.perf_counter()
        found.append(scope.search(ask.vector[None], K, effort).distances[0])
        times.append(time.perf_counter() - start)
    return 1e6 * float(np.mean(np.minimum(times, np.quantile(times, 0.98)))), found


def measure_costs(snapshot: Snapshot, asks: list[Ask]) -> None:
    effort, rng = snapshot.record.effort(K, True, None, None), np.random.default_rng(0)
    print(f"  microseconds a query at width {effort.width}, by the share of rows that match")
    for share in (0.0005, 0.001, 0.002, 0.005, 0.01, 0.03, 0.1, 0.2, 0.5, 0.9):
        lows = rng.random(_QUERIES // 2) * (1 - share)
        some = [
            Ask(ask.vector, {"score": {"$gte": low, "$lt": low + share}})
            for ask, low in zip(asks, lows.tolist(), strict=False)
        ]
        ways = {"planned": {}} | {
            name: each
            for name, each in _FORCED.items()
            if (name, share > 0.01) not in (("compare", True), ("walk", False))
        }
        times = {
            name: min(_run(snapshot, replace(snapshot.index, costs=_costs(**each)), some, effort)[0] for _ in range(2))
            for name, each in ways.items()
        }
        print(
            f"  {share:7.2%} ({share * snapshot.rows.count:7,.0f} rows): "
            + ", ".join(f"{name} {each:.0f}" for name, each in times.items())
        )


def try_rules(snapshot: Snapshot, asks: dict[str, list[Ask]]) -> None:
    count, whole = len(snapshot.rows), snapshot.index
    cuts = (np.array([0, 0.7, 0.92, 1]) * count).astype(np.int32)
    split = whole.with_segments(
        [whole.build_segment(snapshot.space, np.arange(*ends, dtype=np.int32)) for ends in pairwise(cuts)]
    )
    cases = {kind: (whole, asks[kind][:_QUERIES]) for kind in ("times", "1%", "90%", "tags", "topic")}
    cases["other topics"] = (
        whole,
        [
            Ask(ask.vector, {"topic": {"$in": [(ask.where["topic"] + at) % 20 for at in range(8)]}})
            for ask in asks["topic"][:_QUERIES]
        ],
    )
    cases |= {f"{kind}, 3 segments": (split, asks[kind][:_QUERIES]) for kind in ("none", "90%")}
    print(f"  {'recall and microseconds':24}" + "".join(f"{name:>14}" for name in ("all rules", *_OFF)))
    for name, (index, some) in cases.items():
        effort, truths = snapshot.record.calibration.effort(K), _run(snapshot, index, some, None)[1]
        cells = []
        for changes in ({}, *_OFF.values()):
            runs = [_run(snapshot, replace(index, costs=_costs(**changes)), some, effort) for _ in range(2)]
            recall = np.mean([(found <= truth[-1]).mean() for found, truth in zip(runs[0][1], truths, strict=True)])
            cells.append(f"{recall:.3f} {min(run[0] for run in runs):4.0f}")
        print(f"  {name:24}" + "".join(f"{cell:>14}" for cell in cells), flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the rows")
    scale = parser.parse_args().scale
    for work in (in_use.generated(round(200_000 * scale), 128, _QUERIES), in_use.wordnet(scale, _QUERIES)):
        with tempfile.TemporaryDirectory() as folder, annsvc.open(folder) as db:
            ours = Ours.load(db, work)
            ours.settle(work)
            print(f"\n{work.name}: {ours.items.info().index.summary}")
            snapshot, asks = ours.items._only.lease.snapshot(), {kind: work.asks(kind) for kind in FILTERS}
            measure_costs(snapshot, asks["none"])
            try_rules(snapshot, asks)
    return 0


if __name__ == "__main__":
    sys.exit(main())
