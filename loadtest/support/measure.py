"""What the benchmarks share: a filled collection, interleaved timing, and figures beside their targets."""

import operator
import tempfile
import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import numpy as np

import annsvc

Name = TypeVar("Name", bound=Hashable)
_COMPARE = {"≥": operator.ge, "≤": operator.le}
missed: list[str] = []


def check(what: str, figure: float, sign: str, target: float) -> None:
    met = _COMPARE[sign](figure, target)
    print(f"  {what}: {figure:.4g} (target {sign} {target:.4g}) {'met' if met else 'MISSED'}", flush=True)
    if not met:
        missed.append(what)


def verdict() -> int:
    """Print what was missed, and return the exit status."""
    print("\nMissed:\n  " + "\n  ".join(missed) if missed else "\nEvery target was met.")
    return int(bool(missed))


def fill(db: annsvc.Database, rows: np.ndarray, metric: str = "l2", metadata: list | None = None) -> annsvc.Collection:
    items, ids = db.create_collection("items", rows.shape[1], metric), np.arange(len(rows))
    parts = (slice(first, first + 8192) for first in range(0, len(rows), 8192))
    items.bulk_upsert((ids[part], rows[part], metadata and metadata[part]) for part in parts)
    return items


def database(folder: str, shards: int = 1) -> annsvc.Database:
    """Several shards live in this process, and are asked in turn."""
    from tests.support.shards import ShardedDatabase  # Not at the top: an earlier release imports this module too.

    return annsvc.open(folder) if shards == 1 else ShardedDatabase(folder, shards)


@contextmanager
def filled(
    rows: np.ndarray, metric: str = "l2", metadata: list | None = None, shards: int = 1
) -> Iterator[annsvc.Collection]:
    """An embedded collection of these rows, with ids from 0."""
    with tempfile.TemporaryDirectory() as folder, database(folder, shards) as db:
        yield fill(db, rows, metric, metadata)


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def in_turns(works: Mapping[Name, Callable[[], object]], rounds: int = 9) -> dict[Name, float]:
    """Each one's median time. They take turns so that noise hits all alike, and each turn first warms the caches."""
    times: dict[Name, list[float]] = {name: [] for name in works}
    for _ in range(rounds):
        for name, work in works.items():
            work()
            times[name].append(seconds(work))
    return {name: float(np.median(each)) for name, each in times.items()}


def anonymous_bytes() -> int:
    """This process's resident memory that no file backs."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return 1024 * int(status["RssAnon"].split()[0])


def wait_until_idle(items: annsvc.Collection, timeout: float = 600) -> None:
    """Until the collection has had no background job for longer than it takes to start one."""
    start = quiet_since = time.monotonic()
    while time.monotonic() - quiet_since < 3:
        if time.monotonic() - start > timeout:
            raise TimeoutError("the collection never became idle")
        quiet_since = time.monotonic() if items.info().jobs else quiet_since
        time.sleep(0.1)
