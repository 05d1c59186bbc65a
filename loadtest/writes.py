"""Time durable writes beside the first release, on the same disk and in turns.

git worktree add ../annsvc-0.1.0 285b6c3
python -m loadtest.writes ../annsvc-0.1.0 [--rows 100000] [--rounds 3]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import annsvc
from loadtest.measure import check, seconds, verdict

DIM, BATCH, SMALL_WRITES, WRITERS = 128, 8192, 240, 16
TARGETS = {"one-row upserts": 0.8, "one-row deletes": 0.8, "bulk load": 1.0, f"upserts from {WRITERS} threads": 1.0}


def _rates(items: annsvc.Collection, ids: np.ndarray, metadata: list | None) -> list[float]:
    """Rows a second for each of the targets. A load is left open meanwhile, so that no indexing competes."""
    vectors, rates = np.random.default_rng(0).random((len(ids), DIM), np.float32), []
    loaded = len(ids) - 2 * SMALL_WRITES

    def part(start: int, size: int) -> tuple:
        rows = slice(start, start + size)
        return ids[rows], vectors[rows], metadata and metadata[rows]

    def upsert(row: int) -> None:
        items.upsert(*part(row, 1))

    def median_rate(write, rows) -> float:
        return 1 / float(np.median([seconds(lambda row=row: write(row)) for row in rows]))

    def small_writes():
        yield part(0, 1)
        rates.insert(0, median_rate(upsert, range(loaded, loaded + SMALL_WRITES)))
        rates.insert(1, median_rate(lambda row: items.delete(ids[row : row + 1]), range(SMALL_WRITES)))
        with ThreadPoolExecutor(WRITERS) as pool:
            rates.append(SMALL_WRITES / seconds(lambda: list(pool.map(upsert, range(loaded + SMALL_WRITES, len(ids))))))

    batches = (part(first, min(BATCH, loaded - first)) for first in range(0, loaded, BATCH))
    rates.append(loaded / seconds(lambda: items.bulk_upsert(batches)))
    items.bulk_upsert(small_writes())
    return rates


def measure(rows: int) -> dict[str, list[float]]:
    names = np.array([str(uuid.uuid5(uuid.NAMESPACE_OID, str(row))) for row in range(rows)], object)
    metadata = [{"tenant": row % 2000, "title": f"document {row}"} for row in range(rows)]
    results = {}
    for kind, ids, fields in (("integer ids", np.arange(rows), None), ("UUIDs and metadata", names, metadata)):
        for size in (3 * SMALL_WRITES, rows):  # The first loads the kernels.
            with tempfile.TemporaryDirectory() as folder, annsvc.open(folder) as db:
                items = db.create_collection("items", DIM, id_type="str" if fields else "int")
                results[kind] = _rates(items, ids[:size], fields)
    return results


def _run(source: Path, rows: int) -> dict[str, list[float]]:
    command = [sys.executable, __file__, str(source), "--rows", str(rows), "--only-measure"]
    environment = os.environ | {"PYTHONPATH": str(source), "PYTHONSAFEPATH": "1"}
    return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="of that release")
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only-measure", action="store_true", help="print this version's rates as JSON")
    options, here = parser.parse_args(), Path(__file__).parents[1]
    if options.only_measure:
        print(json.dumps(measure(options.rows)))
        return 0
    sources = here, options.checkout.resolve(strict=True)
    rounds = [[_run(source, options.rows) for source in sources] for _ in range(options.rounds)]
    for kind in rounds[0][0]:
        print(f"{options.rows:,} rows of {DIM} dimensions, with {kind}")
        ours, released = np.median([[run[kind] for run in pair] for pair in rounds], axis=0)
        for (name, target), rate, before in zip(TARGETS.items(), ours, released, strict=True):
            check(f"{name}, {rate:,.0f} rows a second ÷ the release's {before:,.0f}", rate / before, "≥", target)
    return verdict()


if __name__ == "__main__":
    sys.exit(main())
