"""The recall of an exported FAISS index on real queries that the export never saw, after deletes and updates.

python -m loadtest.offline.faiss_export [DATASET] [--metric cosine]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import faiss
import numpy as np

import annsvc
from annsvc.audit.recall import recalls
from annsvc.cli.output import print_table
from loadtest.support import datasets

K, TARGET, ALLOWANCE = 10, 0.95, 0.01


def true_recall(path: Path, ids: np.ndarray, rows: np.ndarray, queries: np.ndarray, metric: str) -> float:
    """Against NumPy's exact search in float64. Ties cost nothing."""
    labels = faiss.read_index(str(path)).search(queries, K)[1]
    rows, queries = rows.astype(np.float64), queries.astype(np.float64)
    rows = datasets.unit(rows) if metric == "cosine" else rows
    offsets, each = np.square(rows).sum(axis=1) / 2 * (metric == "l2"), []
    for query, found in zip(queries, labels, strict=True):
        table = offsets - rows @ query
        reached = np.where(found < 0, np.inf, table[np.searchsorted(ids, found)])
        each.append(recalls(reached[None], np.sort(np.partition(table, K)[:K])[None]))
    return float(np.mean(each))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dataset", nargs="?", default="manual-wordllama-600")
    parser.add_argument("--metric", default="cosine", choices=["l2", "cosine", "ip"])
    arguments, lines = parser.parse_args(), []
    data = datasets.load(arguments.dataset)
    given, unseen = np.array_split(np.random.default_rng(0).permutation(np.unique(data.queries, axis=0)), 2)
    ids, rows = np.arange(len(data.rows)), np.array(data.rows)
    deleted, updated = ids[::10], ids[1::10]
    rows[updated[:-1]] = rows[deleted[: len(updated) - 1]]
    live = np.setdiff1d(ids, deleted)
    for kind in "graph", "ivf":
        with tempfile.TemporaryDirectory() as folder:
            db_path, path, queries = (Path(folder, name) for name in ("db", "items.faiss", "queries.npy"))
            np.save(queries, given)
            with annsvc.open(db_path) as db:
                items = db.create_collection("items", rows.shape[1], metric=arguments.metric, target_recall=TARGET, k=K)
                items.upsert(ids, data.rows)
                items.reindex(kind=kind)
                items.delete(deleted)
                items.upsert(updated, rows[updated])
            for options in [], ["--queries", queries], ["--queries", queries, "--no-originals"]:
                command = [sys.executable, "-m", "annsvc", "export", "items", path, "--data", db_path, *options]
                start = time.perf_counter()
                result = json.loads(subprocess.check_output([*command, "--overwrite", "--json"]))
                seconds = time.perf_counter() - start
                recall = true_recall(path, live, rows[live], unseen, arguments.metric)
                verdict = "" if not result["originals"] else "met" if recall >= TARGET - ALLOWANCE else "MISSED"
                what = result["kind"], result["reduced_dim"], result["originals"], result["query_source"]
                cost = result["parameters"], f"{result['bytes'] / 1e6:.1f}", f"{seconds:.0f}"
                lines.append((*what, *cost, f"{result['recall']:.3f}", f"{recall:.3f}", verdict))
    print(f"{data.name}: {len(live):,} rows, {len(unseen):,} unseen queries; the target is {TARGET} - {ALLOWANCE}")
    print_table(["kind", "dim", "originals", "queries", "parameters", "MB", "s", "printed", "unseen", ""], lines)
    sys.exit(any(line[-1] == "MISSED" for line in lines))


if __name__ == "__main__":
    main()
