"""Fitting speed beside the peers, on Fashion-MNIST, and the Walsh-Hadamard transform beside a dense product.

python -m loadtest.offline.fit_speed [--rows 60000] [--only diffred pca jl-fast]

The DiffRed authors' package is needed without its many dependencies: pip install --no-deps diffred tqdm
"""

import argparse
import contextlib
import io
import sys
from collections.abc import Callable

import numpy as np

from annsvc import reduce
from annsvc.cli.output import print_table
from loadtest.offline.paper_table import paper_rows
from loadtest.support import datasets
from loadtest.support.measure import seconds

Race = tuple[str, float, float, float]  # What, our seconds, the peer's, and the least ratio wanted.


def best_of(rounds: int, *works: Callable[[], object]) -> list[float]:
    """Each one's best time. They take turns, so that a busy spell falls on all."""
    return np.min([[seconds(work) for work in works] for _ in range(rounds)], axis=0).tolist()


def diffred(count: int) -> list[Race]:
    try:
        from DiffRed import DiffRed
    except ImportError:
        sys.exit("the peer is missing: pip install --no-deps diffred tqdm")
    X = paper_rows(count)
    (ours,) = best_of(4, lambda: reduce.fit("diffred", X, 10, k1=5, center=False).transform(X))
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        theirs = seconds(lambda: DiffRed(k1=5, k2=5).fit_transform(X))
    return [("DiffRed fit and transform, k1 = k2 = 5, against the authors' package", ours, theirs, 30)]


def pca(count: int) -> list[Race]:
    from sklearn.decomposition import PCA

    X = datasets.fashion().rows[:count]
    ours, theirs = best_of(15, lambda: reduce.fit("pca", X, 128), lambda: PCA(128).fit(X))
    return [("PCA fit, d = 128, against scikit-learn", ours, theirs, 1)]


def jl_fast(count: int) -> list[Race]:
    X = np.random.default_rng(0).standard_normal((min(count, 1024), 65_536), np.float32)
    fast, dense = (reduce.fit(method, X, 1024) for method in ("jl-fast", "jl"))
    # The peer is one bare BLAS product, which neither checks nor centres.
    batch = best_of(3, lambda: fast.transform(X), lambda: X @ dense.matrix)
    single = best_of(10, lambda: fast.transform(X[0]), lambda: X[0] @ dense.matrix)
    return [
        (f"jl-fast, {len(X):,} rows from 65,536 to 1,024, against dense JL", *batch, 1),
        ("jl-fast, one row, against dense JL", *single, 1),
    ]


def main() -> None:
    races = {"pca": pca, "jl-fast": jl_fast, "diffred": diffred}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=60_000)
    parser.add_argument("--only", nargs="+", choices=list(races), default=list(races))
    arguments = parser.parse_args()
    results = [race for name in arguments.only for race in races[name](arguments.rows)]
    print_table(
        ["work", "ours, s", "peer, s", "speed-up", "target", ""],
        [
            (
                what,
                f"{ours:.3g}",
                f"{peer:.3g}",
                f"{peer / ours:.2f}",
                f"≥ {goal}",
                "met" if peer >= goal * ours else "MISSED",
            )
            for what, ours, peer, goal in results
        ],
    )
    sys.exit(any(peer < goal * ours for _, ours, peer, goal in results))


if __name__ == "__main__":
    main()
