"""Does a named recall hold on unseen queries, how good is the tuner's choice, and does the audit tell the truth?

python -m loadtest.recall.tuning [--only targets hard copies choice audit drift] [--seeds 5] [--shards 3]

Only `targets` and `copies` heed --shards.
"""

import argparse
import math
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

import annsvc
from annsvc.audit.recall import recalls
from annsvc.runtime import threads
from loadtest.support import datasets, measure, peers
from loadtest.support.datasets import Dataset, recall
from loadtest.support.measure import check

TARGETS = (0.9, 0.95, 0.99)
GRID = (("pca", 64), ("pca", 128), ("pca", 192), ("pca", 256), ("diffred", 128))


def _reached(items: annsvc.Collection, data: Dataset, k: int = 10, width: int | None = None) -> float:
    """The queries are not monitored, so they stay unseen."""
    return recall(items.query(data.queries, k, width=width, monitored=False).ids, data.truth(k))


def _real_sets() -> list[Dataset]:
    return [datasets.fashion(10_000), datasets.wordnet()]


def targets(seeds: int, shards: int) -> None:
    margins = []
    for data in _real_sets():
        with measure.filled(data.rows, shards=shards) as items:
            for target in TARGETS:
                for seed in range(seeds):
                    index, reached = items.reindex(target_recall=target, seed=seed), _reached(items, data)
                    margins.append(reached - target)
                    print(f"  {data.name}, {target}, seed {seed}: {reached:.4f} unseen. {index.summary}", flush=True)
    check(f"runs that meet the target, of {len(margins)}", sum(m >= 0 for m in margins), "≥", len(margins) * 28 / 30)
    check("the least margin", min(margins), "≥", -0.005)


def hard() -> None:
    fashion, gaussian = datasets.fashion(10_000), np.random.default_rng(0).standard_normal((32_000, 128), np.float32)
    for data, ks in (
        (replace(fashion, metric="ip"), [10]),
        (fashion, [1, 100]),
        (Dataset("gaussian", gaussian[2000:], gaussian[:2000]), [10]),
    ):
        with measure.filled(data.rows, data.metric) as items:
            for k in ks:
                for target in TARGETS:
                    print(f"  {items.reindex(target_recall=target, k=k).summary}")
                    check(f"{data.name}, {data.metric}, k = {k}", _reached(items, data, k), "≥", target)


def _copied_sets() -> Iterator[Dataset]:
    manual, rng = datasets.manual("minilm"), np.random.default_rng(0)
    for times, noise in ((3, 0.0), (6, 0.0), (12, 0.0), (12, 0.1)):
        rows = np.tile(manual.rows[:: times // 3 + 1], (times, 1))
        rows += np.float32(noise / math.sqrt(rows.shape[1])) * rng.standard_normal(rows.shape, np.float32)
        yield replace(manual, name=f"{times} {'near-' * bool(noise)}copies", rows=rows)
    yield replace(datasets.manual("wordllama", 200), name="three shifted versions")


def copies(shards: int) -> None:
    """With no queries given. Any copy of a true neighbour is as good as another, so hits are judged by distance."""
    for data in _copied_sets():
        with measure.filled(data.rows, data.metric, shards=shards) as items:
            print(f"  {items.reindex(target_recall=0.95).summary}")
            queries = data.queries[:1000]
            hits, exact = (items.query(queries, exact=exact, monitored=False).distances for exact in (False, True))
            check(data.name, float(recalls(hits, exact).mean()), "≥", 0.94)
            own = items.query(data.rows, k=12, monitored=False).ids == np.arange(len(data.rows))[:, None]
            check(f"{data.name}: rows that their own vector misses", int((~own.any(axis=1)).sum()), "≤", 0)
    data = replace(datasets.fashion(200), metric="ip")
    with measure.filled(data.rows, data.metric, shards=shards) as items:
        items.reindex(target_recall=0.95)
        for k in (30, 100, 300, 900):
            check(f"{data.name}, ip, tuned at k = 10, k = {k}", _reached(items, data, k), "≥", 0.94)


def _narrowest(items: annsvc.Collection, data: Dataset, target: float) -> int | None:
    widths = np.unique(np.geomspace(10, 640, 86).round().astype(int)).tolist()
    return next((width for width in widths if _reached(items, data, width=width) >= target), None)


def choice() -> None:
    """The grid's widths are fitted to the very queries that are timed, with no margin. The tuner is given them too."""
    for data in (datasets.fashion(), datasets.wordnet()):
        with measure.filled(data.rows) as tuned, measure.filled(data.rows) as manual:
            tuned.reindex()  # Else its automatic first index would be built while the other is timed.
            plain = measure.seconds(partial(manual.reindex, "pca", 128))
            for target in (0.95, 0.99):
                tuning = measure.seconds(partial(tuned.reindex, target_recall=target))
                tuned.reindex(target_recall=target, queries=data.queries)
                check(f"{data.name}, {target}: {tuning:.0f} s of tuning over one plain build", tuning / plain, "≤", 4)
                ratios = {}
                for method, dim in GRID:
                    manual.reindex(method, dim, target_recall=target)
                    if width := _narrowest(manual, data, target):
                        works = {"tuned": partial(tuned.query, data.queries, monitored=False)}
                        with threads.kernel_budget(1):
                            times = measure.in_turns(
                                {**works, "manual": partial(manual.query, data.queries, width=width)}
                            )
                        ratios[f"{method} {dim}, width {width}"] = times["manual"] / times["tuned"]
                best = min(ratios, key=ratios.__getitem__)
                check(f"{data.name}, {target}: speed over the grid's best ({best})", ratios[best], "≥", 0.8)


def audit() -> None:
    for data in _real_sets():
        with measure.filled(data.rows) as items:
            items.reindex("pca", 128)
            for width in (None, _narrowest(items, data, 0.895)):
                audited, reached = items.audit(width=width).recall, _reached(items, data, width=width)
                check(f"{data.name}: audit {audited:.4f}, unseen {reached:.4f}", abs(audited - reached), "≤", 0.015)
    data = datasets.fashion()
    hnswlib = next(peer for peer in peers.peers(data) if peer.library == "hnswlib")
    build = peers.prepare(hnswlib, data, threads.count(), rebuild=True).build_seconds
    with measure.filled(data.rows) as items:
        took = measure.seconds(partial(items.sweep, ["jl", "pca", "diffred"], [8, 16, 32, 64, 128, 256]))
    check(f"a {took:.0f} s sweep of 3 × 6 cells over hnswlib's build", took / build, "≤", 1)


def drift() -> None:
    rows, labels = datasets.fashion().rows, datasets.fashion_labels()
    for name, first in (("0 to 4", labels < 5), ("5 to 9", labels >= 5), ("even", labels % 2 == 0)):
        same, other = rows[first], rows[~first]
        with measure.filled(same[:20_000]) as items:
            items.reindex()
            for start, added, expected in ((20_000, same[20_000:], False), (30_000, other, True)):
                items.upsert(np.arange(start, start + len(added)), added)
                info, kind = items.info(), "the other five" if expected else "more of the same"
                what = f"classes {name}, then {kind}: residual ratio {info.drift_ratio:.2f}, drift flag"
                check(what, info.drift, "≥" if expected else "≤", expected)


def main() -> int:
    parts = ("targets", "hard", "copies", "choice", "audit", "drift")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--shards", type=int, default=1)
    options = parser.parse_args()
    runs = partial(targets, options.seeds, options.shards), hard, partial(copies, options.shards), choice, audit, drift
    for name, run in zip(parts, runs, strict=True):
        if name in options.only:
            print(name)
            run()
    return measure.verdict()


if __name__ == "__main__":
    sys.exit(main())
