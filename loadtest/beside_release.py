"""Query speed beside an earlier release, which runs from a checkout of its own.

git worktree add ../annsvc-0.1.0 285b6c3
python -m loadtest.beside_release ../annsvc-0.1.0

Both search copies of one index, built by the earlier release on Fashion-MNIST, at one width. Each has a process for
the embedded calls and for its own client, and a server. They take turns.
"""

import argparse
import multiprocessing
import os
import shutil
import sys
import tempfile
import time
from contextlib import ExitStack
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import median

import numpy as np

ROUNDS, WIDTH = 15, 24
WORKS = ("an embedded single query", "an embedded batch", "a query over gRPC")


def worker(checkout: str, scratch: Path, builds: bool, pipe: Connection) -> None:
    sys.path.insert(0, checkout)
    os.chdir(checkout)
    os.environ["PYTHONPATH"] = checkout
    import annsvc
    from tests.support.server import running_server

    assert Path(annsvc.__file__).is_relative_to(checkout)
    queries = np.load(scratch / "queries.npy")
    if builds:
        with annsvc.open(scratch / "built") as db:
            rows = np.load(scratch / "rows.npy")
            items = db.create_collection("items", rows.shape[1])
            items.upsert(range(len(rows)), rows)
            items.reindex("pca", 128, queries=queries)
    own, served = (shutil.copytree(scratch / "built", scratch / f"{name}{builds}") for name in ("own", "served"))
    with annsvc.open(own) as db, running_server(served) as server, annsvc.connect(server.address) as client:
        local, remote = db.collection("items"), client.collection("items")
        works = (
            lambda: [local.query(query, width=WIDTH) for query in queries],
            lambda: [local.query(queries, width=WIDTH) for _ in range(5)],
            lambda: [remote.query(query, width=WIDTH) for query in queries[:500]],
        )
        pipe.send(None)
        while (number := pipe.recv()) is not None:
            works[number]()
            start = time.perf_counter()
            works[number]()
            pipe.send(time.perf_counter() - start)


def main() -> int:
    from loadtest import datasets  # Not at the top, where each worker would import this checkout's annsvc.
    from loadtest.measure import check, verdict

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkout", type=Path)
    checkouts = parser.parse_args().checkout.resolve(), Path(__file__).parents[1].resolve()
    spawn, data, pipes = multiprocessing.get_context("spawn"), datasets.fashion(), []
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        np.save(scratch / "rows.npy", data.rows)
        np.save(scratch / "queries.npy", data.queries)
        for checkout in checkouts:
            ours, theirs = spawn.Pipe()
            process = spawn.Process(target=worker, args=(str(checkout), scratch, not pipes, theirs))
            process.start()
            theirs.close()
            stack.callback(process.join)
            stack.callback(ours.send, None)
            ours.recv()
            pipes.append(ours)
        for number, work in enumerate(WORKS):
            ratios = []
            for _ in range(ROUNDS):
                earlier, now = ((pipe.send(number), pipe.recv())[1] for pipe in pipes)
                ratios.append(earlier / now)
            check(f"{work}, speed ÷ the earlier release's", median(ratios), "≥", 0.97)
    return verdict()


if __name__ == "__main__":
    sys.exit(main())
