"""Read each format with this checkout's readers and with another's, and check that memory does not grow with the file.

python -m loadtest.offline.read_speed --baseline DIR [--rows 50000] [--dim 384]

DIR holds the annsvc package of another commit, as from `git worktree add DIR COMMIT`. A read is timed in processor
time, from opening the file to its last checked batch, in a process of its own. Memory is what no file backs, so it
needs Linux. The binary formats get four times the rows.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

MIN_SPEED = 0.97
MAX_GROWTH = 0.1  # Of the bytes that the extra rows take as float32.
READ = """
import json, sys, time
from pathlib import Path
from annsvc.formats import open_source

def read(path):
    start, peak = time.process_time(), 0
    for _ in open_source(path).batches():
        peak = max(peak, int(Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0]) * 1024)
    return time.process_time() - start, peak

print(json.dumps([read(path) for path in sys.argv[1:]]))
"""


def packed(vectors: np.ndarray) -> pd.DataFrame:
    return labels(len(vectors)).assign(embedding=list(vectors))


def spread(vectors: np.ndarray) -> pd.DataFrame:
    return labels(len(vectors)).join(pd.DataFrame(vectors).add_prefix("x"))


def labels(rows: int) -> pd.DataFrame:
    return pd.DataFrame({"id": np.arange(rows), "title": [f"item {row}" for row in range(rows)], "price": 1.5})


def as_lists(vectors: np.ndarray) -> pd.DataFrame:
    return labels(len(vectors)).assign(embedding=vectors.astype(float).round(6).tolist())


def write_words(vectors: np.ndarray, path: Path) -> None:
    pd.DataFrame(vectors).rename(index="w{}".format).to_csv(path, sep=" ", header=False)


# A file's name, how many times --rows it holds, and its writer.
FORMATS = {
    "matrix.npy": (4, lambda vectors, path: np.save(path, vectors)),
    "lists.parquet": (4, lambda vectors, path: packed(vectors).to_parquet(path)),
    "columns.parquet": (4, lambda vectors, path: spread(vectors).to_parquet(path, row_group_size=20_000)),
    "lists.tsv": (1, lambda vectors, path: as_lists(vectors).to_csv(path, sep="\t", index=False)),
    "columns.csv": (1, lambda vectors, path: spread(vectors).to_csv(path, index=False)),
    "rows.jsonl": (1, lambda vectors, path: as_lists(vectors).to_json(path, orient="records", lines=True)),
    "words.txt": (1, write_words),
}


def read(checkout: Path, paths: list[Path]) -> list[tuple[float, int]]:
    """The seconds and the peak memory of each read."""
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    return json.loads(subprocess.check_output([sys.executable, "-c", READ, *paths], cwd=checkout, env=environment))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--baseline", type=Path, required=True)
    parser.add_argument("--rows", type=int, default=50_000)
    parser.add_argument("--dim", type=int, default=384)
    parser.add_argument("--repeats", type=int, default=2, help="each time is the least of this many")
    parser.add_argument("--only", nargs="+", choices=FORMATS, default=list(FORMATS))
    args = parser.parse_args()
    met, checkouts = True, (Path(__file__).parents[2], args.baseline.resolve())
    for name in args.only:
        factor, write = FORMATS[name]
        vectors = np.random.default_rng(0).standard_normal((factor * args.rows, args.dim), np.float32)
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, f"half-{name}"), Path(folder, name)]
            write(vectors[: len(vectors) // 2], paths[0])
            write(vectors, paths[1])
            # The smaller file goes first, and so pays for the imports.
            runs = np.array([[read(checkout, paths) for checkout in checkouts] for _ in range(args.repeats)])
        ours, theirs = runs[:, :, 1, 0].min(axis=0)
        half, whole = runs[:, 0, :, 1].min(axis=0)
        growth = (whole - half) / (vectors.nbytes / 2)
        print(
            f"{name}: {len(vectors):,} × {args.dim} in {ours:.2f} s and {whole / 1e6:.0f} MB; baseline {theirs:.2f} s"
        )
        for figure, target, ok in (
            (f"speed {theirs / ours:.2f} of the baseline's", f"at least {MIN_SPEED}", theirs / ours >= MIN_SPEED),
            (f"memory grows by {growth:.2f} of the rows'", f"under {MAX_GROWTH}", growth < MAX_GROWTH),
        ):
            print(f"  {figure:36} target {target:15} {'met' if ok else 'MISSED'}")
            met &= bool(ok)
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
