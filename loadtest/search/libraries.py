"""The embedded batch query beside other libraries, at equal recall, on one thread."""

import math
import shutil
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

import annsvc
from annsvc.kernels.simd import register_bytes
from annsvc.runtime import threads
from annsvc.tuning.curve import narrowest
from loadtest.support import measure, peers
from loadtest.support.datasets import MANUALS, Dataset, recall
from loadtest.support.measure import check
from loadtest.support.probe import probe

TARGETS = (0.95, 0.99)
MEMORY_SHARE = 1 / 5  # Of SymphonyQG's with float32 vectors.
_BUILD_DIM = {"fashion": 128, "wordnet": 192}
_MAX_EFFORT = 2000


@dataclass
class Curve:
    """One variant of one library: its recall and queries a second at each effort."""

    library: str
    variant: str
    search: Callable[[int], np.ndarray]
    recalls: dict[int, float] = field(default_factory=dict)
    speeds: dict[int, float] = field(default_factory=dict)

    def trace(self, truth: np.ndarray, until: float) -> "Curve":
        effort = truth.shape[1]
        while effort <= _MAX_EFFORT and max(self.recalls.values(), default=0) < until:
            found = self.search(effort)
            self.speeds[effort] = len(truth) / measure.seconds(partial(self.search, effort))
            self.recalls[effort], effort = recall(found, truth), math.ceil(effort * 1.3)
        return self

    def around(self, level: float) -> list[int]:
        """The efforts on either side of a recall; none if it is never reached."""
        efforts = list(self.recalls)
        above = next((at for at, effort in enumerate(efforts) if self.recalls[effort] >= level), None)
        return [] if above is None else efforts[max(above - 1, 0) : above + 1]

    def speed_at(self, level: float) -> float:
        """Interpolated between the logarithms of speed and of the miss rate, where such curves are nearly straight."""
        if not (efforts := self.around(level)):
            return 0.0
        *known, wanted = -np.log(1 + 1e-6 - np.array([*map(self.recalls.get, efforts), level]))
        return float(np.exp(np.interp(wanted, known, np.log([self.speeds[effort] for effort in efforts]))))


def peer_curves(built: dict[peers.Peer, peers.Built], data: Dataset, k: int, until: float) -> list[Curve]:
    queries = peers.comparable(data.queries, data.metric)
    return [
        Curve(peer.library, name, partial(search, queries, k)).trace(data.truth(k), until)
        for peer, index in built.items()
        for name, search in index.variants.items()
    ]


def race(
    items: annsvc.Collection, data: Dataset, k: int, curves: Sequence[Curve], width: int | None = None
) -> dict[str, float]:
    """Our speed as tuned, over each library's best at the recall that we reach."""
    query = partial(items.query, data.queries, k, width=width, monitored=False)  # Else the effort could move.
    level = recall(query().ids, data.truth(k))
    best = {curve.library: curve for curve in sorted(curves, key=lambda curve: curve.speed_at(level))}
    rivals = [curve for curve in curves if curve.speed_at(level) > 0.75 * best[curve.library].speed_at(level)]
    works = {(at, e): partial(curve.search, e) for at, curve in enumerate(rivals) for e in curve.around(level)}
    with threads.kernel_budget(1):
        times = measure.in_turns({**works, (-1, 0): query}, 7 if k == 10 else 3)
    ours = len(data.queries) / times.pop((-1, 0))
    for (at, effort), time in times.items():
        rivals[at].speeds[effort] = len(data.queries) / time
    print(f"  annsvc {ours:,.0f} queries/s at recall {level:.4f}")
    ratios: dict[str, float] = {}
    for curve in sorted(rivals, key=lambda curve: -curve.speed_at(level)):
        if curve.library not in ratios:
            ratios[curve.library] = ours / curve.speed_at(level)
            print(f"  {curve.library} ({curve.variant}) {curve.speed_at(level):,.0f}: ×{ratios[curve.library]:.2f}")
    return ratios


def _two_threads(items: annsvc.Collection, data: Dataset) -> float:
    """On a long batch: some virtual machines keep two threads on one core through their first tens of milliseconds."""
    queries = np.tile(data.queries, (15, 1))

    def on(count: int) -> None:
        with threads.kernel_budget(count):
            items.query(queries, monitored=False)

    times = measure.in_turns({count: partial(on, count) for count in (1, 2)}, 5)
    return times[1] / times[2]


def _in_other_processes(folder: Path, data: Dataset, peer_bytes: int, name: str) -> None:
    with tempfile.TemporaryDirectory() as copies:
        native, avx2 = (Path(copies, each) for each in ("native", "avx2"))
        shutil.copytree(folder, native)
        with probe(native, data.queries, ANNSVC_THREADS="1") as own:
            what = f"{name}: anonymous memory, {own.memory / len(data.rows):.0f} B a row, over SymphonyQG's"
            check(what, own.memory / peer_bytes, "≤", MEMORY_SHARE)
            if register_bytes() < 64:
                print("  AVX2 against AVX-512: not measured, as this processor has no AVX-512")
                return
            shutil.copytree(folder, avx2)
            with probe(
                avx2, data.queries, ANNSVC_THREADS="1", NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES=""
            ) as other:
                times = measure.in_turns({512: own.query, 256: other.query})
    check(f"{name}: AVX2 over AVX-512", times[512] / times[256], "≥", 0.7)


def _given_settings(
    items: annsvc.Collection, data: Dataset, given: np.ndarray, built: dict, curves: list[Curve]
) -> None:
    dim = _BUILD_DIM.get(data.name, min(128, items.dim))
    print(f"\n{data.name}, PCA at {dim} dimensions")
    took = measure.seconds(partial(items.reindex, "pca", dim))
    for peer, index in built.items():
        note = " (from an earlier run)" * index.cached
        size = index.stored_bytes / len(data.rows)
        print(f"  {peer.library} ({peer.settings}): built in {index.build_seconds:.1f} s{note}; {size:,.0f} B a row")
    quickest = min(index.build_seconds for peer, index in built.items() if peer.library != "FAISS")
    check(f"{data.name}: our {took:.1f} s build over the quickest graph peer's", took / quickest, "≤", 1)
    if data.name == "fashion":
        check("fashion: index_bytes a row at 128 dimensions", items.info().index_bytes / len(data.rows), "≤", 350)
        for target in TARGETS:
            items.reindex("pca", dim, target_recall=target, queries=given)
            ratio = race(items, data, 10, [curve for curve in curves if curve.library == "hnswlib"])["hnswlib"]
            check(f"fashion at 128 dimensions, {target}: speed over hnswlib's", ratio, "≥", 4)


def _halves(data: Dataset) -> tuple[np.ndarray, Dataset]:
    """Queries for the tuner, in place of the traffic that it would learn from, and the data with the others to time."""
    half = len(data.queries) // 2
    return data.queries[half:], replace(data, queries=data.queries[:half])


def _on_real_queries(
    data: Dataset, given: np.ndarray, built: dict[peers.Peer, peers.Built], shards: int
) -> list[Curve]:
    """Where queries are unlike the rows."""
    curves = peer_curves(built, data, 10, 0.99)
    with measure.filled(data.rows, data.metric, shards=shards) as items:
        print(f"\n{data.name}, with no queries given. {items.reindex(target_recall=0.95).summary}")
        race(items, data, 10, curves)
        print(f"\n{data.name}. {items.reindex(target_recall=0.95, queries=given).summary}")
        default = race(items, data, 10, curves)["SymphonyQG"]
        with threads.kernel_budget(1):
            ours = Curve("annsvc", "a fixed width", lambda width: items.query(data.queries, width=width).ids)
            ours.trace(data.truth(10), 0.99)
        width = narrowest(lambda width: recall(ours.search(width), data.truth(10)) >= 0.95, 10, 40, _MAX_EFFORT)
        print(f"  At a fixed width of {width}:")
        fixed = race(items, data, 10, curves, width)["SymphonyQG"]
        check(f"{data.name}: speed over SymphonyQG's, by default or at that width", max(default, fixed), "≥", 2.2)
    return [ours, *curves]


def compare(data: Dataset, *, rebuild: bool, quick: bool, shards: int) -> list[Curve]:
    """Check the embedded targets on one data set, and return the curves at k = 10."""
    given, data = _halves(data)
    rivals = [peer for peer in peers.peers(data) if not quick or peer.library == "SymphonyQG"]
    built = {peer: peers.prepare(peer, data, threads.count(), rebuild=rebuild) for peer in rivals}
    if data.name in MANUALS:
        return _on_real_queries(data, given, built, shards)
    symphony = next(index for peer, index in built.items() if peer.library == "SymphonyQG")
    curves = peer_curves(built, data, 10, 0.996)
    with tempfile.TemporaryDirectory() as folder, measure.database(folder, shards) as db:
        items = measure.fill(db, data.rows, data.metric)
        if not quick:
            _given_settings(items, data, given, built, curves)
        print(f"\n{data.name}, with no queries given. {items.reindex(target_recall=0.95).summary}")
        race(items, data, 10, curves)
        for target in TARGETS:
            index = items.reindex(target_recall=target, queries=given)
            name, info = f"{data.name} at {target}", items.info()
            print(f"\n{name}. {index.summary}")
            print(
                f"  index {info.index_bytes / len(data.rows):.0f} B a row; mapped originals {4 * items.dim:,} B a row"
            )
            check(f"{name}: speed over the fastest peer's", min(race(items, data, 10, curves).values()), "≥", 1.4)
            check(f"{name}: index_bytes over SymphonyQG's", info.index_bytes / symphony.stored_bytes, "≤", MEMORY_SHARE)
            if shards == 1:
                _in_other_processes(Path(folder), data, symphony.stored_bytes, name)
            check(f"{name}: two threads over one", _two_threads(items, data), "≥", 1.7)
        with threads.kernel_budget(1):
            ours = Curve("annsvc", "tuned to 0.99", lambda width: items.query(data.queries, width=width).ids)
            ours.trace(data.truth(10), 0.996)
        if quick:
            return [ours, *curves]
        wide = peer_curves(built, data, 100, 0.994)
        for target in TARGETS:
            index = items.reindex(target_recall=target, k=100, queries=given)
            print(f"\n{data.name} at {target}, k = 100. {index.summary}")
            race(items, data, 100, wide)
    return [ours, *curves]


def plot(curves: dict[str, list[Curve]], path: Path) -> None:
    """Each library's best speed at each recall, a panel for each data set."""
    from matplotlib.figure import Figure

    figure, levels = Figure((5.2 * len(curves), 4), layout="constrained"), 1 - np.geomspace(0.1, 0.004, 25)
    for axes, (name, each) in zip(figure.subplots(1, len(curves), squeeze=False)[0], curves.items(), strict=True):
        for library in dict.fromkeys(curve.library for curve in each):
            best = [max(c.speed_at(level) for c in each if c.library == library) or np.nan for level in levels]
            axes.plot(levels, best, label=library, linewidth=2.5 if library == "annsvc" else 1.3)
        axes.set(title=name, xlabel="recall@10", ylabel="queries a second, one thread", xscale="logit", yscale="log")
        axes.set_xticks([0.9, 0.95, 0.98, 0.99, 0.995], ["0.9", "0.95", "0.98", "0.99", "0.995"])
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3, which="both")
    axes.legend(fontsize="small")
    figure.savefig(path, dpi=90)
