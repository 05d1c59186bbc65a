"""One collection for each customer: 10,000 of them, served within 1,024 descriptors.

python -m loadtest.server.many_collections [--collections 10000]
"""

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import psutil

import annsvc
from loadtest.support.measure import check, verdict
from tests.support.server import running_server

DESCRIPTORS, DIM, ROWS = 1024, 32, 20


def rows_of(number: int) -> np.ndarray:
    return np.random.default_rng(number).normal(size=(ROWS, DIM))


def fill(folder: Path, count: int) -> None:
    with annsvc.open(folder) as db:
        for number in range(count):
            db.create_collection(f"c{number}", DIM).upsert(range(ROWS), rows_of(number))


def seconds_to_first_answer(folder: Path) -> float:
    start = time.perf_counter()
    with running_server(folder) as server, annsvc.connect(server.address) as db:
        db.collection("c0").query(rows_of(0)[0])
        return time.perf_counter() - start


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--collections", type=int, default=10_000)
    count = parser.parse_args().collections
    resource.setrlimit(resource.RLIMIT_NOFILE, (DESCRIPTORS, DESCRIPTORS))
    with tempfile.TemporaryDirectory() as scratch:
        one, many = Path(scratch, "one"), Path(scratch, "many")
        fill(one, 1)
        fill(many, count)
        rounds = [(seconds_to_first_answer(one), seconds_to_first_answer(many)) for _ in range(3)]
        check(
            "start-up ÷ that with one collection", median(b for _, b in rounds) / median(a for a, _ in rounds), "≤", 2
        )
        with running_server(many) as server, annsvc.connect(server.address) as db:
            process, wrong, descriptors, memory = psutil.Process(server.process.pid), 0, 0, 0
            start = time.perf_counter()
            for number in range(count):
                wrong += db.collection(f"c{number}").query(rows_of(number)[7], k=1).ids.tolist() != [7]
                if number % 20 == 0:
                    descriptors, memory = max(descriptors, process.num_fds()), max(memory, process.memory_info().rss)
            print(f"  opening and querying one: {(time.perf_counter() - start) / count * 1e3:.1f} ms")
    check("wrong answers", wrong, "≤", 0)
    check("descriptors", descriptors, "≤", DESCRIPTORS)
    check("resident MB", memory / 1e6, "≤", 1000)
    return verdict()


if __name__ == "__main__":
    sys.exit(main())
