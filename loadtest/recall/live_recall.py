"""Whether the named recall is true of real queries: at once, and after a minute of traffic.

python -m loadtest.recall.live_recall [--data manual-minilm-600 ...] [--targets 0.95 0.99] [--shards 3] [--changes]

No queries are given to the tuner. Single queries arrive at 50 a second, and recall is measured on others that the
collection never learns from. With --changes, the rows change under an automatic index instead. The cases are served
side by side, each in a database of its own, and only then timed, one at a time.
"""

import argparse
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

import annsvc
from annsvc.tuning.curve import narrowest
from loadtest.support import datasets
from loadtest.support.measure import check, database, fill, in_turns, verdict, wait_until_idle
from tests.support.oracle import eventually

RATE, K, FIRST, UNSEEN = 50, 10, 500, 1000
FLOORS = {0.95: (0.94, 0.945), 0.99: (0.98, 0.987)}  # At once, and after the traffic.


@dataclass
class Case:
    name: str
    items: annsvc.Collection
    queries: np.ndarray  # The last of them are never served as traffic.
    truth: np.ndarray
    target: float = 0.95

    def recall(self, part: slice, width: int | None = None) -> float:
        hits = self.items.query(self.queries[part], K, width=width, monitored=False)
        return datasets.recall(hits.ids, self.truth[part])


def new_database(stack: ExitStack, shards: int) -> annsvc.Database:
    folder = stack.enter_context(tempfile.TemporaryDirectory())
    return stack.enter_context(database(folder, shards))


def serve(cases: list[Case], seconds: float) -> None:
    start = time.monotonic()
    for number in range(round(seconds * RATE)):
        time.sleep(max(0.0, start + number / RATE - time.monotonic()))
        for case in cases:
            case.items.query(case.queries[number % (len(case.queries) - UNSEEN)], K)


def still(stack: ExitStack, name: str, target: float, shards: int) -> Case:
    data = datasets.fashion(4000) if name == "fashion" else datasets.load(name)
    items = fill(new_database(stack, shards), data.rows, data.metric)
    index = items.reindex(target_recall=target)
    case = Case(f"{name} at {target}", items, data.queries, data.truth(K), target)
    print(f"{case.name}: {index.summary}")
    check(f"{case.name}, the first {FIRST} queries", case.recall(slice(FIRST)), "≥", FLOORS[target][0])
    return case


def judge(case: Case) -> None:
    unseen, info = slice(-UNSEEN, None), case.items.info()
    recall, batch = case.recall(unseen), case.queries[unseen]
    print(f"{case.name}: {info.index.summary} {info.advice}")
    print(f"  generation {info.index.generation}, mean width {info.history[-1].width:.0f}, live {info.live_recall:.3f}")
    check(f"{case.name}, unseen queries after traffic", recall, "≥", FLOORS[case.target][1])
    check(f"{case.name}, error of live_recall", abs(info.live_recall - recall), "≤", 0.015)
    best = narrowest(lambda width: case.recall(unseen, width) >= case.target, K, info.index.width, 4096)
    ask = partial(case.items.query, batch, K, monitored=False)
    times = in_turns({"default": ask, "fixed": partial(ask, width=best)})
    limit = 1.3 if case.name.startswith("manual") else 1 / 0.85
    check(f"{case.name}, time ÷ that of the best fixed width ({best})", times["default"] / times["fixed"], "≤", limit)


def changed(stack: ExitStack, shards: int) -> list[Case]:
    """Each collection has its index before its rows change."""
    old, new, words = datasets.manual("wordllama"), datasets.manual("minilm"), datasets.wordnet()
    other_model = np.pad(old.rows, ((0, 0), (0, new.rows.shape[1] - old.rows.shape[1])))
    topics = np.vstack([words.rows[:20_000], new.rows])
    cases = []
    for name, rows, before in (
        ("another model", new.rows, other_model),
        ("a new topic", topics, topics[:20_000]),
        ("an index of 20 rows, grown", new.rows, new.rows[:20]),
    ):
        items = fill(new_database(stack, shards), before, "cosine")
        if len(before) < 100:
            items.reindex(target_recall=0.95)
        eventually(lambda items=items: items.info().index, 600)
        wait_until_idle(items)
        truth = datasets.Dataset(name.replace(" ", "-"), rows, new.queries, "cosine").truth(K)
        cases.append((Case(name, items, new.queries, truth), rows, 0 if before is other_model else len(before)))
    for case, rows, first in cases:
        case.items.upsert(np.arange(first, len(rows)), rows[first:])
    return [case for case, _, _ in cases]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", nargs="+", default=list(datasets.MANUALS))
    parser.add_argument("--targets", type=float, nargs="+", default=list(FLOORS), choices=list(FLOORS))
    parser.add_argument("--shards", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--changes", action="store_true")
    arguments = parser.parse_args()
    if arguments.changes:
        with ExitStack() as stack:
            serve(cases := changed(stack, arguments.shards), arguments.seconds)
            for case in cases:
                check(case.name, case.recall(slice(-UNSEEN, None)), "≥", case.target - 0.01)
                print(f"    generation {case.items.info().index.generation}: {case.items.info().index.summary}")
        return verdict()
    wanted = list(product(arguments.data, arguments.targets))
    for first in range(0, len(wanted), 4):
        with ExitStack() as stack:
            cases = [still(stack, name, target, arguments.shards) for name, target in wanted[first : first + 4]]
            serve(cases, arguments.seconds)
            for case in cases:
                wait_until_idle(case.items)
                judge(case)
    return verdict()


if __name__ == "__main__":
    sys.exit(main())
