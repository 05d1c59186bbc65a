"""The peak memory of reducing a generated sparse matrix, the shape of a table of word counts. Linux only.

python -m loadtest.offline.sparse_fit [--rows 10000] [--columns 1000000] [--entries 1000000] [--dim 64]

Each method runs in a process of its own, whose whole peak is counted: Python, the libraries and the matrix too.
"""

import argparse
import multiprocessing
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import scipy.sparse

from annsvc.cli.output import print_table
from annsvc.integrations.sklearn import Reducer
from annsvc.reduce import measures

LIMIT = 2e9


def counts(rows: int, columns: int, entries: int) -> scipy.sparse.csr_array:
    """Generated, not real: small counts in uniformly random places, so that as few columns as can be are empty."""
    rng = np.random.default_rng(0)
    places = np.divmod(rng.choice(rows * columns, entries, replace=False), columns)
    return scipy.sparse.csr_array((rng.geometric(0.5, entries).astype(np.float64), places), (rows, columns))


def measure(method: str, rows: int, columns: int, entries: int, dim: int) -> tuple[float, float, int]:
    """The seconds of a fit and a transform, the Stress of the result, and the peak of resident bytes."""
    X, start = counts(rows, columns, entries), time.perf_counter()
    Y = Reducer(method, dim).fit_transform(X)
    seconds, pairs = time.perf_counter() - start, measures.sample_pairs(rows, 5000)
    before = (X[pairs[:, 0]] - X[pairs[:, 1]]).power(2).sum(axis=1)
    stress = measures.stress(before, measures.squared_distances(Y, pairs))
    return seconds, stress, int(re.findall(r"VmHWM:\s+(\d+) kB", Path("/proc/self/status").read_text())[0]) * 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in ("rows", 10_000), ("columns", 1_000_000), ("entries", 1_000_000), ("dim", 64):
        parser.add_argument(f"--{name}", type=int, default=default)
    sizes, lines = vars(parser.parse_args()), []
    for method in "jl", "pca", "diffred":
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            seconds, stress, peak = process.submit(measure, method, **sizes).result()
        verdict = f"{peak / 1e9:.2f}", f"≤ {LIMIT / 1e9:g}", "met" if peak <= LIMIT else "MISSED"
        lines.append((method, f"{seconds:.1f}", f"{stress:.3f}", *verdict))
    print("{rows:,} × {columns:,} with {entries:,} generated entries, to {dim} dimensions".format(**sizes))
    print_table(["method", "fit and transform, s", "Stress", "peak GB", "target", ""], lines)
    sys.exit(any(line[-1] == "MISSED" for line in lines))


if __name__ == "__main__":
    main()
