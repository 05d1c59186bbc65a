"""The time to tune and build an index of generated rows, beside an earlier release in a checkout of its own.

git worktree add ../annsvc-0.1.0 285b6c3
python -m loadtest.build_time ../annsvc-0.1.0 [--rows 1000000]

They build one after the other, each in its own process. Then their queries take turns, each at the narrowest width that
reaches the target on them.
"""

import argparse
import multiprocessing
import sys
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import median

import numpy as np

TARGET, ROUNDS, _WARMING_ROWS = 0.95, 9, 5000


def worker(checkout: str, scratch: Path, source: str, first: int, count: int, pipe: Connection) -> None:
    sys.path.insert(0, checkout)
    import annsvc
    from annsvc import threads

    assert Path(annsvc.__file__).is_relative_to(checkout)
    vectors = np.load(source, mmap_mode="r")
    rows, queries = vectors[first : first + count], np.array(vectors[:first])
    with annsvc.open(tempfile.mkdtemp(dir=scratch)) as db:
        for size in (_WARMING_ROWS, count):  # The first has the kernels compiled.
            items = db.create_collection(f"rows-{size}", rows.shape[1])
            parts = (slice(start, min(start + 8192, size)) for start in range(0, size, 8192))
            items.bulk_upsert((np.arange(part.start, part.stop), rows[part], None) for part in parts)
            start = time.perf_counter()
            index = items.reindex(target_recall=TARGET)
        pipe.send((time.perf_counter() - start, index.summary))
        with threads.kernel_budget(1):
            while (width := pipe.recv()) is not None:
                items.query(queries, width=width)
                start = time.perf_counter()
                ids = items.query(queries, width=width).ids
                pipe.send((time.perf_counter() - start, ids))


def _ask(pipe: Connection, width: int) -> tuple[float, np.ndarray]:
    pipe.send(width)
    return pipe.recv()


def main() -> int:
    # Not at the top, where each worker would import this checkout's annsvc.
    from annsvc.tuning.curve import narrowest
    from loadtest import datasets
    from loadtest.measure import check, verdict

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--rows", type=int, default=1_000_000)
    options = parser.parse_args()
    data, spawn = datasets.generated(options.rows), multiprocessing.get_context("spawn")
    builds, searches = [], []

    def reaches(pipe: Connection, width: int) -> bool:
        return datasets.recall(_ask(pipe, width)[1], data.truth(10)) >= TARGET

    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        rows = str(data.rows.filename), len(data.queries), len(data.rows)
        for checkout in (options.checkout.resolve(), Path(__file__).parents[1].resolve()):
            ours, theirs = spawn.Pipe()
            process = spawn.Process(target=worker, args=(str(checkout), scratch, *rows, theirs))
            process.start()
            theirs.close()
            stack.callback(process.join)
            stack.callback(ours.send, None)
            seconds, summary = ours.recv()
            width = narrowest(partial(reaches, ours), 10, 30, 2000)
            print(f"{checkout.name}: {seconds:.0f} s. {summary} These queries need width {width}.", flush=True)
            builds.append(seconds)
            searches.append(partial(_ask, ours, width))
        check(f"{options.rows:,} rows: time to tune and build ÷ the earlier release's", builds[1] / builds[0], "≤", 0.6)
        ratios = [searches[0]()[0] / searches[1]()[0] for _ in range(ROUNDS)]
        check(f"query speed at recall {TARGET} ÷ the earlier release's", median(ratios), "≥", 1)
    return verdict()


if __name__ == "__main__":
    sys.exit(main())
