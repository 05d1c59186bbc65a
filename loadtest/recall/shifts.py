"""Whether the named recall holds from the first query after the queries or the rows change, and the verdict is true.

python -m loadtest.recall.shifts [--only "a new topic" ...] [--indexes automatic asked] [--shards 1 3] [--busy]

Each collection first serves its usual traffic, until the effort has come down to what that needs. Then comes the
change, and straight after it single queries at 100 a second. With --busy another process spins on one core.
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from itertools import product

import numpy as np

import annsvc
from loadtest.recall.live_recall import new_database
from loadtest.support import datasets
from loadtest.support.measure import check, fill, verdict
from tests.support.oracle import eventually

K, TARGET, RATE, STRETCH, ROWS = 10, 0.95, 100, 150, 12_000
_BEFORE, _LOOK_EVERY, _SPIN_SECONDS = 600, 10, 3600


@dataclass
class Shift:
    name: str
    metric: str
    rows: np.ndarray
    usual: np.ndarray  # The queries before the change.
    queries: np.ndarray
    written: np.ndarray | None = None  # They take the ids from `first` on.
    first: int = ROWS
    deleted: int = 0  # The first so many rows.
    recalls: list[float] = field(default_factory=list)
    holds: list[int] = field(default_factory=list)  # The queries after which the verdict was "holds".

    def apply(self, items: annsvc.Collection) -> None:
        if self.written is not None:
            items.upsert(np.arange(self.first, self.first + len(self.written)), self.written)
        items.delete(np.arange(self.deleted))

    def limits(self) -> np.ndarray:
        """By brute force, the distance of each query's k-th nearest row after the change."""
        rows = self.rows if self.written is None else np.vstack([self.rows[: self.first], self.written])
        rows, queries = rows[self.deleted :].astype(np.float64), self.queries.astype(np.float64)
        if self.metric == "cosine":
            distances = 1 - datasets.unit(queries) @ datasets.unit(rows).T
        else:
            squares = (queries**2).sum(1)[:, None] + (rows**2).sum(1) - 2 * queries @ rows.T
            distances = np.sqrt(squares.clip(0))
        return np.partition(distances, K - 1)[:, K - 1] * (1 + 1e-5) + 1e-6


def shifts(count: int) -> Iterator[Shift]:
    def shuffled(vectors: np.ndarray) -> np.ndarray:
        return np.random.default_rng(0).permutation(vectors)

    llama, mini, words, fashion = (
        datasets.manual(),
        datasets.manual("minilm"),
        datasets.wordnet(),
        datasets.fashion(4000),
    )
    chunks, titles, other = (
        shuffled(mini.rows),
        shuffled(mini.queries),
        np.pad(shuffled(llama.rows), ((0, 0), (0, 128))),
    )
    easy, held = shuffled(llama.rows), slice(ROWS, ROWS + _BEFORE)
    yield Shift("harder queries", "cosine", easy[:ROWS], easy[held], shuffled(llama.queries)[:count])
    yield Shift("a new topic", "cosine", words.rows[:ROWS], words.queries[:_BEFORE], titles[:count], chunks[:6000])
    yield Shift("another model", "cosine", other[:ROWS], other[held], titles[:count], chunks[:ROWS], first=0)
    pixels = np.random.default_rng(0).permutation(784)  # Pictures that the projection knows nothing of.
    alien, asked = fashion.rows[ROWS : ROWS + 4000][:, pixels], fashion.queries[-count:][:, pixels]
    yield Shift("rows of another kind", "l2", fashion.rows[:ROWS], fashion.queries[:_BEFORE], asked, alien)
    yield Shift("most rows deleted", "cosine", chunks[:ROWS], titles[-_BEFORE:], titles[:count], deleted=ROWS * 4 // 5)
    spread = np.random.default_rng(0).standard_normal((ROWS + _BEFORE + count, 96), np.float32) / np.arange(1, 97)
    hard = spread[-count:] * np.arange(1, 97, dtype=np.float32) ** 0.7 / 6
    yield Shift("harder queries, generated", "l2", spread[:ROWS], spread[held], hard)


def prepare(stack: ExitStack, shift: Shift, index: str, shards: int) -> annsvc.Collection:
    items = fill(new_database(stack, shards), shift.rows, shift.metric)
    if index == "asked":
        items.reindex(target_recall=TARGET, queries=shift.usual)
    return items


def has_learned(items: annsvc.Collection, shift: Shift) -> bool:
    items.query(shift.usual, K)
    time.sleep(0.1)
    info = items.info()
    return bool(
        info.index and info.index.query_source in ("given", "live") and not info.jobs and info.verdict != "unsure"
    )


def serve(shift: Shift, items: annsvc.Collection) -> None:
    limits = shift.limits()
    shift.apply(items)
    start = time.monotonic()
    for number, (query, limit) in enumerate(zip(shift.queries, limits, strict=True)):
        time.sleep(max(0.0, start + number / RATE - time.monotonic()))
        shift.recalls.append((items.query(query, K).distances <= limit).mean())
        if number % _LOOK_EVERY == 0 and items.info().verdict == "holds":
            shift.holds.append(number)


def judge(name: str, shift: Shift, items: annsvc.Collection) -> None:
    stretches = np.convolve(shift.recalls, np.ones(STRETCH) / STRETCH, "valid")
    info, places = items.info(), np.clip(np.array(shift.holds, int) - STRETCH // 2, 0, len(stretches) - 1)
    print(
        f"{name}: mean {np.mean(shift.recalls):.3f}, generation {info.index.generation}, {info.verdict}. {info.verdict_reason}"
    )
    check(f"{name}: the worst {STRETCH} queries", stretches.min(), "≥", TARGET - 0.02)
    false = int((stretches[places] <= TARGET - 0.03).sum())
    check(f'{name}: false among {len(places)} verdicts of "holds"', false, "≤", 0)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--indexes", nargs="+", choices=("automatic", "asked"), default=("automatic", "asked"))
    parser.add_argument("--shards", type=int, nargs="+", default=(1, 3))
    parser.add_argument("--queries", type=int, default=1000)
    parser.add_argument("--busy", action="store_true")
    options = parser.parse_args()
    with ExitStack() as spinning:
        if options.busy:
            spin = f"import time\nend = time.time() + {_SPIN_SECONDS}\nwhile time.time() < end: pass"
            spinning.callback(spinning.enter_context(subprocess.Popen([sys.executable, "-c", spin])).kill)
        for index, shards in product(options.indexes, options.shards):
            for shift in (each for each in shifts(options.queries) if not options.only or each.name in options.only):
                with ExitStack() as stack:
                    items = prepare(stack, shift, index, shards)
                    eventually(partial(has_learned, items, shift), 900)
                    serve(shift, items)
                    judge(f"{shift.name}, {index}, {shards} shard(s)", shift, items)
    return verdict()


if __name__ == "__main__":
    sys.exit(main())
