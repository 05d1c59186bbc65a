"""Single filtered queries between writes: beside Qdrant's engine, and as a collection grows tenfold.

python -m loadtest.search.in_use [--only generated wordnet growth] [--scale 0.1] [--queries 500] [--rebuild]

Qdrant gets, for each filter, the least effort that reaches the recall on the timed queries themselves. annsvc runs at
its default effort. Both first get the same traffic of other, unfiltered queries, and annsvc gets no other warm-up: its
first query with each filter is timed. Qdrant's first build takes minutes, and is cached.
"""

import argparse
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import annsvc
from loadtest.support import datasets, measure
from loadtest.support.measure import check
from loadtest.support.workload import FILTERS, WRITE_EVERY, Ask, Ours, Workload, recall

_TARGET = 0.95
_TURN = 50  # Queries that one side answers before the other does, so that noise hits both alike.
_SPARE_ROWS = 4000  # For the upserts between queries.
_MOST_QUERIES = 1000  # The other queries of a data set are the traffic before the measurement.


@dataclass
class Player:
    """One engine, and what it has done with the current filter."""

    engine: Ours
    work: Workload
    written: int = 0
    times: list[float] = field(default_factory=list)
    found: list[list[str]] = field(default_factory=list)
    stored: list[int] = field(default_factory=list)
    write_times: list[float] = field(default_factory=list)

    def play(self, asks: list[Ask]) -> None:
        for ask in asks:
            row, start = self.work.count + self.written, time.perf_counter()
            self.found.append(self.engine.query(ask))
            self.times.append(time.perf_counter() - start)
            self.stored.append(row)
            if len(self.times) % WRITE_EVERY == 0:
                metadata, start = self.work.metadata(row), time.perf_counter()
                self.engine.upsert(self.work.ids[row], self.work.vectors[row], metadata)
                self.write_times.append(time.perf_counter() - start)
                self.written += 1

    def milliseconds(self, percentile: float) -> float:
        return 1e3 * float(np.percentile(self.times, percentile))


def _in_turns(players: list[Player], kind: str) -> None:
    asks = [player.work.asks(kind) for player in players]
    for player in players:
        player.times, player.found, player.stored = [], [], []
    for first in range(0, len(asks[0]), _TURN):
        for player, own in zip(players, asks, strict=True):
            player.play(own[first : first + _TURN])


def beside_qdrant(work: Workload, rebuild: bool) -> None:
    from loadtest.support.qdrant_engine import Qdrant

    print(f"\n{work.name}: {work.count:,} x {work.vectors.shape[1]}, one upsert after every {WRITE_EVERY} queries")
    with tempfile.TemporaryDirectory() as folder, annsvc.open(Path(folder) / "annsvc") as db:
        peer, ratios = Qdrant(work, Path(folder), rebuild), []
        ours, theirs = Player(Ours.load(db, work), work), Player(peer, work)
        for _ in range(ours.engine.settle(work)):
            for vector in work.earlier:
                peer.query(Ask(vector, {}))
        for kind in FILTERS:
            asks = work.asks(kind)
            peer.tune(asks, work.truths(asks, [work.count + theirs.written] * len(asks)), _TARGET)
            _in_turns([ours, theirs], kind)
            truths = work.truths(asks, ours.stored)
            print(
                f"{kind}: median {ours.milliseconds(50):.3f} ms, p99 {ours.milliseconds(99):.3f}. Qdrant "
                f"({peer.setting}, recall {recall(theirs.found, truths):.3f}): median {theirs.milliseconds(50):.3f}, "
                f"p99 {theirs.milliseconds(99):.3f}"
            )
            ratios.append(theirs.milliseconds(50) / ours.milliseconds(50))
            check(f"{work.name}, {kind}: recall", recall(ours.found, truths), "≥", _TARGET)
            check(f"{work.name}, {kind}: speed over Qdrant's", ratios[-1], "≥", 1.2)
            check(f"{work.name}, {kind}: p99 over Qdrant's", ours.milliseconds(99) / theirs.milliseconds(99), "≤", 1)
        check(f"{work.name}: geometric mean of the speeds over Qdrant's", float(np.exp(np.log(ratios).mean())), "≥", 2)
        peer.close()


def _page_seconds(player: Player, where: dict, after: str) -> float:
    start = time.perf_counter()
    player.engine.items.page(where, after=after)
    return time.perf_counter() - start


def growth(small: Workload, large: Workload) -> None:
    print(f"\ngrowth: from {small.count:,} to {large.count:,} x {large.vectors.shape[1]}")

    def report(what: str, before: list[float], after: list[float]) -> None:
        low, high = (1e3 * float(np.median(times)) for times in (before, after))
        check(f"growth, {what}: {low:.3f} ms, then {high:.3f}", high / low, "≤", 2)

    with tempfile.TemporaryDirectory() as folder, annsvc.open(folder) as db:
        players = [Player(Ours.load(db, work), work) for work in (small, large)]
        for player in players:
            player.engine.settle(player.work)
        for kind in FILTERS:
            _in_turns(players, kind)
            report(kind, *(player.times for player in players))
            recalls = [recall(each.found, each.work.truths(each.work.asks(kind), each.stored)) for each in players]
            check(f"growth, {kind}: the lower recall", min(recalls), "≥", _TARGET)
        report("a one-row upsert", *(player.write_times for player in players))
        for kind in ("none", "tenant", "times"):
            starts = zip(*(zip(each.work.asks(kind), each.work.ids, strict=False) for each in players), strict=True)
            times = [
                [_page_seconds(player, ask.where, after) for player, (ask, after) in zip(players, pair, strict=True)]
                for pair in starts
            ]
            report(f"a page, {kind}", *zip(*times, strict=True))


def generated(count: int, dim: int, queries: int) -> Workload:
    vectors = datasets.generate(datasets.QUERIES + count + _SPARE_ROWS, dim)
    return Workload(
        f"generated{dim}",
        vectors[datasets.QUERIES :],
        count,
        vectors[:queries],
        vectors[_MOST_QUERIES : datasets.QUERIES],
    )


def wordnet(scale: float, queries: int) -> Workload:
    data = datasets.wordnet()
    count = round((len(data.rows) - _SPARE_ROWS) * min(scale, 1))
    return Workload(
        "wordnet", data.rows[: count + _SPARE_ROWS], count, data.queries[:queries], data.queries[_MOST_QUERIES:]
    )


def main() -> int:
    parts = ("generated", "wordnet", "growth")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the rows of every part")
    parser.add_argument("--queries", type=int, default=_MOST_QUERIES, help="for each filter, up to the default")
    parser.add_argument("--rebuild", action="store_true", help="build Qdrant's index again")
    options = parser.parse_args()
    queries = min(options.queries, _MOST_QUERIES)
    if "generated" in options.only:
        beside_qdrant(generated(round(200_000 * options.scale), 128, queries), options.rebuild)
    if "wordnet" in options.only:
        beside_qdrant(wordnet(options.scale, queries), options.rebuild)
    if "growth" in options.only:
        growth(*(generated(round(count * options.scale), 32, queries) for count in (100_000, 1_000_000)))
    return measure.verdict()


if __name__ == "__main__":
    sys.exit(main())
