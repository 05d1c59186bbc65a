"""Load .npy and Parquet files over gRPC, beside a plain synced copy of the same bytes.

python -m loadtest.server.bulk_load [--rows 1000000] [--dim 384] [--folder DIR]

The client is the real `annsvc index --no-index` process, timed from its start to its exit. It needs Linux, to tell
the client's own memory from mapped files, and room for four times the data.

Each timed step follows a pause. A virtual machine may hand freed memory back to its host within seconds, and a write
into memory that is still warm is then several times faster. The copy is timed that way too, and reported beside.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import annsvc
from tests.support.server import running_server

MIN_SPEED = 0.25
MAX_MEMORY = 500e6
MAX_GROWTH = 12
BLOCK_ROWS = 50_000
PAUSE_SECONDS = 5


def write_files(folder: Path, rows: int, dim: int) -> dict[str, Path]:
    """The same random rows in both formats, with the settings that each library has by default."""
    paths = {"npy": folder / f"{rows}.npy", "parquet": folder / f"{rows}.parquet"}
    rng = np.random.default_rng(0)
    matrix = np.lib.format.open_memmap(paths["npy"], "w+", np.float32, (rows, dim))
    for start in range(0, rows, BLOCK_ROWS):
        rng.standard_normal(dtype=np.float32, out=matrix[start : start + BLOCK_ROWS])
    vectors = pa.FixedSizeListArray.from_arrays(np.asarray(matrix).ravel(), dim)
    pq.write_table(pa.table({"id": np.arange(rows), "vector": vectors}), paths["parquet"])
    for path in paths.values():
        sync(path)
    return paths


def sync(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())


def copy_seconds(path: Path, pause: float = PAUSE_SECONDS) -> float:
    copy = path.with_name("copy")
    time.sleep(pause)
    start = time.perf_counter()
    shutil.copyfile(path, copy)
    sync(copy)
    seconds = time.perf_counter() - start
    copy.unlink()
    return seconds


def own_memory(pid: int) -> int:
    """Resident bytes that no file backs."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return sum(1024 * int(line.split()[1]) for line in lines if line.startswith(("RssAnon", "RssShmem")))


def load(path: Path, address: str, expected: np.ndarray) -> tuple[float, int]:
    """The seconds that the client took, and its peak memory."""
    command = [sys.executable, "-m", "annsvc", "index", "bulk", str(path), "--server", address, "--no-index", "--json"]
    time.sleep(PAUSE_SECONDS)
    start, peak = time.perf_counter(), 0
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as client:
        while client.poll() is None:
            peak = max(peak, own_memory(client.pid))
            time.sleep(0.01)
        seconds = time.perf_counter() - start
        result, errors = client.communicate()
    if client.returncode:
        raise RuntimeError(errors)
    with annsvc.connect(address) as db:
        ids = np.linspace(0, len(expected) - 1, 100, dtype=np.int64)
        intact = np.array_equal(db.collection("bulk").get(ids).vectors, expected[ids])
        db.drop_collection("bulk")
    if not intact or json.loads(result)["count"] != len(expected):
        raise RuntimeError(f"the collection does not hold the rows of {path.name}")
    return seconds, peak


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--dim", type=int, default=384)
    parser.add_argument("--repeats", type=int, default=3, help="each time is the median of this many")
    parser.add_argument("--folder", type=Path, help="on the disk to measure; by default the temporary folder")
    args = parser.parse_args()
    met = True
    with tempfile.TemporaryDirectory(dir=args.folder) as name, running_server(Path(name, "data")) as server:
        small, large = (write_files(Path(name), rows, args.dim) for rows in (args.rows // 10, args.rows))
        for format, path in large.items():
            runs = [
                (
                    copy_seconds(path),
                    copy_seconds(path, pause=0),
                    load(small[format], server.address, np.load(small["npy"], mmap_mode="r"))[0],
                    *load(path, server.address, np.load(large["npy"], mmap_mode="r")),
                )
                for _ in range(args.repeats)
            ]
            copy, warm, tenth, whole, _ = np.median(runs, axis=0)
            peak = max(run[-1] for run in runs)
            print(f"{format}: {args.rows:,} × {args.dim} in {whole:.2f} s, a tenth in {tenth:.2f} s, copy {copy:.2f} s")
            print(f"  a second copy at once takes {warm:.2f} s; the load runs at {warm / whole:.2f} of its speed")
            for figure, target, ok in (
                (f"speed {copy / whole:.2f} of the copy's", f"at least {MIN_SPEED}", copy / whole >= MIN_SPEED),
                (f"client memory {peak / 1e6:.0f} MB", f"under {MAX_MEMORY / 1e6:.0f} MB", peak < MAX_MEMORY),
                (f"time grows {whole / tenth:.1f} times", f"at most {MAX_GROWTH}", whole / tenth <= MAX_GROWTH),
            ):
                print(f"  {figure:28} target {target:15} {'met' if ok else 'MISSED'}")
                met &= bool(ok)
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
