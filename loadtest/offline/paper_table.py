"""The Fashion-MNIST row of the DiffRed paper's table, and neighbour recall by method.

python -m loadtest.offline.paper_table [--rows 60000] [--baseline-rows 2000] [--recall fashion wordnet] [--offline]
"""

import argparse
import sys

import numpy as np

from annsvc import offline
from annsvc.cli.output import print_table
from annsvc.reduce import measures
from annsvc.reduce.fitter import Fitter
from annsvc.types import SERVED_METHODS
from loadtest.support import datasets

DIM = 10
DRAWS = 20
JL_DRAWS = 400
NOTES = f"""
The authors' scripts sum Stress's numerator over the pairs i > j, but its denominator over all i and j, which counts
each pair twice. So the published Stress is the formula's value divided by √2. M1 is on uncentred rows, as there.
DiffRed is the mean of {DRAWS} seeds. JL is the mean of {JL_DRAWS}, where the paper took 20."""


def paper_rows(count: int) -> np.ndarray:
    """Each image less its own mean, at unit length. The columns stay uncentred."""
    rows = datasets.fashion().rows[:count]
    return datasets.unit(rows - rows.mean(axis=1, keepdims=True))


class Scorer:
    def __init__(self, rows: np.ndarray) -> None:
        self.rows, self._pairs = rows, measures.sample_pairs(len(rows))
        self._before = measures.squared_distances(rows, self._pairs)
        self.energy = measures.energy(rows, center=False)

    def __call__(self, embedding: np.ndarray) -> tuple[float, float]:
        stress = measures.stress(self._before, measures.squared_distances(embedding, self._pairs))
        return stress, abs(1 - measures.energy(embedding, center=False) / self.energy)


def linear_scores(score: Scorer) -> dict[str, tuple[float, float]]:
    """Means over seeds. One JL draw's Stress varies by about 0.04, so 20 draws cannot settle it to 0.01."""
    X, fitter = score.rows, Fitter(score.rows)

    def draws(method: str, count: int, **options: object) -> np.ndarray:
        maps = (fitter.fit(method, DIM, seed, **options).matrix for seed in range(count))
        return np.array([score(X @ matrix) for matrix in maps])

    jl, centred = draws("jl", JL_DRAWS), [fitter.fit("diffred", DIM, seed).transform(X) for seed in range(DRAWS)]
    variance = fitter.total_variance * len(X)
    runs = {
        "DiffRed, k1 = 5": draws("diffred", DRAWS, k1=5, center=False),
        "DiffRed, k1 = 6": draws("diffred", DRAWS, k1=6, center=False),
        "DiffRed, default k1": draws("diffred", DRAWS, center=False),
        "DiffRed, default k1, centred": [(score(Y)[0], abs(1 - measures.energy(Y) / variance)) for Y in centred],
        f"Gaussian JL, first {DRAWS} draws": jl[:DRAWS],
        "Gaussian JL": jl,
        "PCA": [score(fitter.fit("pca", DIM).transform(X))],
    }
    return {name: tuple(np.mean(scores, axis=0)) for name, scores in runs.items()}


def baseline_scores(score: Scorer, all_rows: int) -> dict[str, tuple[float, float]]:
    X = score.rows

    def rescaled(method: str, dim: int) -> tuple[float, float]:
        embedding = offline.fit(method, X, dim)[0]
        return score(embedding * np.sqrt(score.energy / measures.energy(embedding, center=False)))

    # scikit-learn's defaults, in our units: γ = 1/D, and a penalty of 1 against the columns of all the rows.
    alpha = 1 / np.sqrt(measures.energy(X) / X.size * all_rows)
    return {
        "Sparse PCA": score(offline.fit("sparse-pca", X, DIM, alpha=alpha)[0]),
        "Kernel PCA, RBF": score(offline.fit("kernel-pca", X, DIM, gamma=1 / X.shape[1])[0]),
        "UMAP, rescaled": rescaled("umap", DIM),
        "t-SNE (d = 2), rescaled": rescaled("tsne", 2),
    }


# Stress as published, Stress by the formula, and M1.
PUBLISHED = {
    "DiffRed, k1 = 5": (0.117, 0.166, None),
    "DiffRed, k1 = 6": (None, None, 1.9e-4),
    "Gaussian JL": (0.152, 0.214, 0.107),
    "PCA": (0.185, 0.262, 0.603),
    "Sparse PCA": (0.206, 0.292, 0.64),
    "Kernel PCA, RBF": (0.680, 0.961, 1.0),
    "UMAP, rescaled": (0.418, 0.592, None),
    "t-SNE (d = 2), rescaled": (0.379, 0.536, None),
}


def paper_table(count: int, baseline_count: int) -> bool:
    X = paper_rows(count)
    scores = linear_scores(Scorer(X))
    counts = dict.fromkeys(scores, len(X))
    if baseline_count:
        sample = np.random.default_rng(0).choice(X, min(baseline_count, len(X)), replace=False)
        slow = baseline_scores(Scorer(sample), len(X))
        scores, counts = scores | slow, counts | dict.fromkeys(slow, len(sample))
    lines = []
    for name, (stress, m1) in scores.items():
        published, formula, published_m1 = (
            "" if each is None else f"{each:g}" for each in PUBLISHED.get(name, [None] * 3)
        )
        lines.append(
            (name, f"{counts[name]:,}", published, formula, f"{stress:.3f}", published_m1, f"{round(m1, 9):.3g}")
        )
    print_table(["method", "rows", "published Stress", "× √2", "our Stress", "published M1", "our M1"], lines)
    print(NOTES, end="\n\n")

    rank, m1 = measures.stable_rank(X, center=False), scores["DiffRed, k1 = 6"][1]
    checks = [
        (f"Stress of {name}", f"{scores[name][0]:.3f}", f"{goal} ± 0.01", abs(scores[name][0] - goal) <= 0.01)
        for name in ("DiffRed, k1 = 5", "Gaussian JL", "PCA")
        for goal in [PUBLISHED[name][1]]
    ]
    checks.append(("M1 of DiffRed, k1 = 6", f"{m1:.2g}", "< 0.001", m1 < 1e-3))
    checks.append(("stable rank", f"{rank:.4f}", "2.6815", abs(rank - 2.6815) < 1e-4))
    print_table(["figure", "measured", "target", ""], [(*check, "met" if met else "MISSED") for *check, met in checks])
    return all(check[-1] for check in checks)


def recall_table(name: str, count: int, dims: list[int]) -> None:
    """The share of unseen queries' true 10 neighbours among the best 10 and 100 in the reduced space."""
    import faiss

    data = datasets.load(name)
    X, queries = data.rows[:count], data.queries[:1000]
    fitter, truth, pairs = Fitter(X), faiss.knn(queries, X, 10)[1], measures.sample_pairs(len(X))
    before, lines = measures.squared_distances(X, pairs), []
    for method in SERVED_METHODS:
        lines.append([method])
        for dim in dims:
            projection = fitter.fit(method, dim)
            Y = projection.transform(X)
            found = faiss.knn(projection.transform(queries), Y, 100)[1]
            lines[-1].append(f"{measures.stress(before, measures.squared_distances(Y, pairs)):.3f}")
            lines[-1].append(f"{datasets.recall(found[:, :10], truth):.2f} / {datasets.recall(found, truth):.3f}")
    print(f"\n{name}: {len(X):,} rows, {len(queries):,} unseen queries")
    print_table(["method", *(f"{what}, d = {dim}" for dim in dims for what in ("Stress", "in 10 / 100"))], lines)


def offline_table(count: int) -> None:
    """Each offline method at its defaults, beside PCA, on the first images."""
    X = datasets.fashion().rows[:count]

    def recall(method: str, dim: int) -> str:
        if method == "tsne" and dim > 3:  # Exact t-SNE would take longer than all the rest.
            return ""
        Y = Fitter(X).fit(method, dim).transform(X) if method == "pca" else offline.fit(method, X, dim)[0]
        return f"{measures.neighbor_recall(X, Y).mean():.2f}"

    lines = [(method, recall(method, 2), recall(method, 10)) for method in ("pca", *offline.METHODS)]
    print_table([f"recall@10 within {len(X):,} images", "d = 2", "d = 10"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=sys.maxsize, help="use only the first rows (default: all)")
    parser.add_argument("--baseline-rows", type=int, default=2000, help="the slow baselines' sample; 0 skips them")
    parser.add_argument("--recall", nargs="+", metavar="DATA", help="instead, compare recall on these data sets")
    parser.add_argument("--dims", nargs="+", type=int, default=[10, 64], help="the dimensions for --recall")
    parser.add_argument("--offline", action="store_true", help="instead, compare the offline methods' recall")
    arguments = parser.parse_args()
    if arguments.offline:
        offline_table(arguments.baseline_rows)
    elif arguments.recall:
        for name in arguments.recall:
            recall_table(name, arguments.rows, arguments.dims)
    elif not paper_table(arguments.rows, arguments.baseline_rows):
        sys.exit(1)


if __name__ == "__main__":
    main()
