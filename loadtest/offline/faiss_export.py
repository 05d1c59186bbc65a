"""The recall of an exported FAISS index on real queries that the export never saw, after deletes and updates.

python -m loadtest.offline.faiss_export [DATASET] [--metric cosine] [--kind graph] [--dim D]
"""

import argparse
import sys
import tempfile
from pathlib import Path

import faiss
import numpy as np

import annsvc
from annsvc.audit.recall import recalls
from annsvc.integrations.faiss_export import export
from loadtest.support import datasets

K, TARGET, ALLOWANCE = 10, 0.95, 0.01


def true_recall(path: Path, ids: np.ndarray, rows: np.ndarray, queries: np.ndarray, metric: str) -> float:
    """Against NumPy's exact search in float64. Ties cost nothing."""
    labels = faiss.read_index(str(path)).search(queries, K)[1]
    rows, queries = rows.astype(np.float64), queries.astype(np.float64)
    rows = datasets.unit(rows) if metric == "cosine" else rows
    offsets, each = np.square(rows).sum(axis=1) / 2 * (metric == "l2"), []
    tables = (table for part in np.array_split(queries, len(queries) // 100 + 1) for table in offsets - part @ rows.T)
    for table, found in zip(tables, labels, strict=True):
        reached = np.where(found < 0, np.inf, table[np.searchsorted(ids, found)])
        each.append(recalls(reached[None], np.sort(np.partition(table, K)[:K])[None]))
    return float(np.mean(each))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dataset", nargs="?", default="manual-wordllama-600")
    parser.add_argument("--metric", default="cosine", choices=["l2", "cosine", "ip"])
    parser.add_argument("--kind", default="graph", choices=["graph", "ivf"])
    parser.add_argument("--dim", type=int, help="index by PCA to this dimension, in place of the tuner's choice")
    arguments, missed = parser.parse_args(), False
    data = datasets.load(arguments.dataset)
    given, unseen = np.array_split(np.random.default_rng(0).permutation(np.unique(data.queries, axis=0)), 2)
    ids, rows = np.arange(len(data.rows)), np.array(data.rows)
    deleted, updated = ids[::10], ids[1::10]
    rows[updated] = rows[deleted[: len(updated)]]
    live = np.setdiff1d(ids, deleted)
    print(f"{data.name}: {len(live):,} rows, {len(unseen):,} unseen queries; the target is {TARGET} - {ALLOWANCE}")
    with tempfile.TemporaryDirectory() as folder, annsvc.open(Path(folder, "db")) as db:
        items = db.create_collection("items", rows.shape[1], metric=arguments.metric, target_recall=TARGET, k=K)
        items.upsert(ids, data.rows)
        items.reindex(arguments.dim and "pca", arguments.dim, kind=arguments.kind, queries=given)
        items.delete(deleted)
        items.upsert(updated, rows[updated])
        for queries, originals in (given, True), (None, True), (given, False):
            result = export(items, path := Path(folder, "items.faiss"), queries, K, originals, lambda _: None)
            recall = true_recall(path, live, rows[live], unseen, arguments.metric)
            missed |= originals and recall < TARGET - ALLOWANCE
            print(
                f"{result.kind}, {result.reduced_dim} dimensions, {'with' if originals else 'no'} originals, "
                f"{result.bytes / 1e6:.1f} MB, {result.parameters}: printed {result.recall:.3f} on "
                f"{result.query_source} queries, and {recall:.3f} on the unseen ones",
                flush=True,
            )
    sys.exit("MISSED" if missed else 0)


if __name__ == "__main__":
    main()
