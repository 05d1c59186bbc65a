"""Kill a real server with SIGKILL at random moments, and check what it holds after each restart against a dict.

python -m loadtest.durability.kill [--kills 200] [--rows 5000] [--seed 0]

One client writes without pause while another keeps a reindex, rollback or compaction going. After a kill the
collection must equal the model either before the call that was in flight or after it, and nothing in between.
"""

import argparse
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import annsvc
from tests.support.server import running_server

DIM = 32
GROUPS = 50
# Each live id's version, from which its vector and metadata follow, and the last update of that row, or 0.
Model = dict[int, tuple[int, int]]


@dataclass
class Tally:
    kills: int = 0
    acknowledged: Counter[str] = field(default_factory=Counter)  # Writes and jobs that ended, by kind.
    interrupted: Counter[str] = field(default_factory=Counter)  # Those in flight at a kill.
    landed: int = 0  # Writes in flight that turned out to be stored.


class Mismatch(AssertionError):
    pass


def _vectors(ids: np.ndarray, versions: np.ndarray) -> np.ndarray:
    """A hash of id, version and position, in integers so that it is the same every time."""
    mixed = ((ids << 32 | versions)[:, None] * DIM + np.arange(DIM)).astype(np.uint64)
    for _ in range(2):
        mixed = (mixed ^ mixed >> np.uint64(31)) * np.uint64(0x9E3779B97F4A7C15)
    return ((mixed >> np.uint64(48)) / 65_536 / np.arange(1, DIM + 1)).astype(np.float32)


def _metadata(row_id: int, version: int, update: int = 0) -> dict[str, int]:
    return {"version": version, "group": (row_id + version) % GROUPS} | ({"update": update} if update else {})


def _batch(ids: np.ndarray, version: int) -> tuple[np.ndarray, np.ndarray, list[dict[str, int]]]:
    return ids, _vectors(ids, np.array(version)), [_metadata(row_id, version) for row_id in ids.tolist()]


class Writer:
    """Makes random writes. `outcomes` lists the states that the collection may be in if the server dies now."""

    def __init__(self, rows: int, rng: np.random.Generator, tally: Tally) -> None:
        self.outcomes: list[Model] = [{}]
        self._rows, self._rng, self._tally, self._version = rows, rng, tally, 0

    def _some_ids(self) -> np.ndarray:
        return self._rng.choice(self._rows, self._rng.integers(1, self._rows // 20), replace=False)

    def _plan_upsert(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[dict[str, int]]]:
        self._version += 1
        self.outcomes.append(self.outcomes[-1] | dict.fromkeys(ids.tolist(), (self._version, 0)))
        return _batch(ids, self._version)

    def _plan_delete(self, doomed: set[int]) -> None:
        self.outcomes.append({row_id: version for row_id, version in self.outcomes[-1].items() if row_id not in doomed})

    def fill(self, collection: annsvc.Collection) -> None:
        collection.upsert(*self._plan_upsert(np.arange(self._rows)))
        del self.outcomes[:-1]

    def _bulk_upsert(self, collection: annsvc.Collection) -> None:
        batches = [self._plan_upsert(self._some_ids()) for _ in range(3)]
        states = list(zip(np.cumsum([0, *(len(ids) for ids, _, _ in batches)]), self.outcomes, strict=True))

        def acknowledged(stored: int) -> None:
            self.outcomes = [model for total, model in states if total >= stored]

        collection.bulk_upsert(batches, acknowledged)

    def _write(self, collection: annsvc.Collection, kind: str) -> None:
        if kind == "upsert":
            collection.upsert(*self._plan_upsert(self._some_ids()))
        elif kind == "bulk load":
            self._bulk_upsert(collection)
        elif kind == "delete":
            ids = self._some_ids()
            self._plan_delete(set(ids.tolist()))
            collection.delete(ids)
        elif kind == "update":
            where, rows = self._some_group()
            self._version += 1
            self.outcomes.append(self.outcomes[-1] | {key: (row[0], self._version) for key, row in rows.items()})
            collection.update(where=where, metadata={"update": self._version})
        else:
            where, rows = self._some_group()
            self._plan_delete(set(rows))
            collection.delete(where=where)

    def _some_group(self) -> tuple[dict[str, int], Model]:
        group, rows = int(self._rng.integers(GROUPS)), self.outcomes[-1].items()
        return {"group": group}, {row_id: row for row_id, row in rows if _metadata(row_id, *row)["group"] == group}

    def write_until_killed(self, collection: annsvc.Collection, killed: threading.Event) -> str:
        """The kind of the write that was cut off."""
        while True:
            kind = str(self._rng.choice(["upsert", "upsert", "bulk load", "update", "delete", "delete by filter"]))
            try:
                self._write(collection, kind)
            except annsvc.Error:
                if killed.is_set():
                    return kind
                raise
            del self.outcomes[:-1]
            self._tally.acknowledged[kind] += 1


def _maintain_until_killed(
    collection: annsvc.Collection, killed: threading.Event, rng: np.random.Generator, ended: Counter[str]
) -> str:
    """The kind of the job that was cut off."""
    while True:
        kind = str(rng.choice(["reindex", "reindex", "compact", "compact", "rollback"]))
        try:
            if kind == "reindex":
                collection.reindex("pca", int(rng.choice([8, 16])), kind=str(rng.choice(["graph", "ivf"])))
            elif kind == "compact":
                collection.compact()
            elif collection.info().can_rollback:
                collection.rollback()
            else:
                continue
        except annsvc.Error:
            if killed.is_set():
                return kind
            raise
        ended[kind] += 1


def _wait_for_a_moment(
    collection: annsvc.Collection, rng: np.random.Generator, ended: Counter[str], clients: list[Future[str]]
) -> None:
    """Pick the moment by a job's progress, not by the clock, so that a machine of any speed sees every stage.

    Half of the moments are near a job's end, because the swap is brief and has the most to lose.
    """
    jobs_before, progress = rng.integers(2), rng.choice([rng.uniform(), 0.95])
    deadline = time.monotonic() + 120
    while ended.total() <= jobs_before and not any(client.done() for client in clients):
        if ended.total() == jobs_before and any(job.progress >= progress for job in collection.info().jobs):
            break
        if time.monotonic() > deadline:
            raise Mismatch(f"a job is stuck: {collection.info().jobs}")
        time.sleep(0.02)
    time.sleep(rng.exponential(0.05))


def _stored(collection: annsvc.Collection) -> Model:
    found: Model = {}
    for rows in collection.scan():
        ids, versions = rows.ids.tolist(), [fields["version"] for fields in rows.metadata]
        if not np.array_equal(rows.vectors, _vectors(rows.ids, np.array(versions, np.int64))):
            raise Mismatch("a row's vector is not the one that was written with its metadata")
        updates = [fields.get("update", 0) for fields in rows.metadata]
        if rows.metadata != list(map(_metadata, ids, versions, updates)):
            raise Mismatch("a row's metadata is not what was written")
        size = len(found)
        found.update(zip(ids, zip(versions, updates, strict=True), strict=True))
        if len(found) != size + len(ids):
            raise Mismatch("an id is stored twice")
    return found


def _verify_search(collection: annsvc.Collection, model: Model, rng: np.random.Generator) -> None:
    """The index must hold the same rows as the storage."""
    ids = np.array(sorted(model))
    vectors = _vectors(ids, np.array([model[row_id][0] for row_id in ids.tolist()]))
    queries = vectors[rng.integers(len(ids), size=50)]
    distances = np.array([np.linalg.norm(vectors - query, axis=1) for query in queries])
    if not np.allclose(collection.query(queries, exact=True).distances, np.sort(distances)[:, :10], atol=1e-4):
        raise Mismatch("exact search differs from brute force")
    hits = collection.query(queries, width=200)
    if not np.isin(hits.ids, ids).all():
        raise Mismatch("the index gave a deleted row")
    if not np.allclose(hits.distances, np.take_along_axis(distances, np.searchsorted(ids, hits.ids), 1), atol=1e-4):
        raise Mismatch("the index gave a replaced vector")
    if (hits.distances[:, 0] < 1e-4).mean() < 0.9:
        raise Mismatch("the index does not find rows that are stored")


def verify(collection: annsvc.Collection, outcomes: list[Model], rng: np.random.Generator) -> Model:
    """The one of `outcomes` that the collection holds."""
    found = _stored(collection)
    if found not in outcomes:
        before = outcomes[0]
        lost = sum(found.get(row_id, (0, 0)) < version for row_id, version in before.items())
        raise Mismatch(
            f"the rows match no whole number of calls: against the last acknowledged state, {lost:,} are missing "
            f"or older, and {len(found.keys() - before.keys()):,} are extra"
        )
    if collection.count() != len(found):
        raise Mismatch(f"count gives {collection.count():,} for {len(found):,} rows")
    _verify_search(collection, found, rng)
    report = collection.check()
    if report.problems or report.repairs:
        raise Mismatch(f"the kill damaged files: {report}")
    return found


def run(folder: Path, kills: int, rows: int = 5000, seed: int = 0) -> Tally:
    """Raises `Mismatch` at the first restart that shows anything but whole calls."""
    tally, (rng, writes, jobs) = Tally(), np.random.default_rng(seed).spawn(3)
    writer = Writer(rows, writes, tally)
    with ThreadPoolExecutor(2) as threads:
        for life in range(kills + 1):
            with running_server(folder) as server, annsvc.connect(server.address, timeout=60) as database:
                if not life:
                    writer.fill(database.create_collection("killed", DIM))
                collection = database.collection("killed")
                found = verify(collection, writer.outcomes, rng)
                tally.landed += found != writer.outcomes[0]
                writer.outcomes = [found]
                if life == kills:
                    break
                ended: Counter[str] = Counter()
                killed = threading.Event()
                clients = [
                    threads.submit(writer.write_until_killed, collection, killed),
                    threads.submit(_maintain_until_killed, collection, killed, jobs, ended),
                ]
                _wait_for_a_moment(collection, rng, ended, clients)
                killed.set()
                server.kill()
                database.close()  # Or the clients would go on retrying for a while.
                tally.interrupted.update(client.result() for client in clients)
                tally.acknowledged += ended
                tally.kills += 1
    return tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--rows", type=int, default=5000, help="distinct ids")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        try:
            tally = run(Path(folder), options.kills, options.rows, options.seed)
        except Mismatch as mismatch:
            sys.exit(f"FAILED: {mismatch}")
    print(
        f"{tally.kills} kills: no acknowledged write lost, no deleted row back, no call stored in part (target: none)"
    )
    for label, counts in (("acknowledged", tally.acknowledged), ("cut off", tally.interrupted)):
        print(f"{label}: " + ", ".join(f"{kind} {count:,}" for kind, count in sorted(counts.items())))
    print(f"{tally.landed} of the writes that were cut off turned out to be stored")


if __name__ == "__main__":
    main()
