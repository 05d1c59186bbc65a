"""The anonymous memory of `annsvc fit` on a generated int8 file the shape of a genotype panel. Linux only.

python -m loadtest.offline.wide_fit [--rows 1000] [--columns 600000]
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from annsvc.cli.output import print_table

LIMIT = 2e9
GROUPS = 5


def write_panel(path: Path, rows: int, columns: int) -> None:
    """Generated, not real: counts of 0, 1 or 2, from frequencies that differ a little between five groups."""
    rng = np.random.default_rng(0)
    frequencies = (rng.uniform(0.1, 0.9, columns) + rng.normal(0, 0.08, (GROUPS, columns))).astype(np.float32)
    panel = np.lib.format.open_memmap(path, "w+", np.int8, (rows, columns))
    for row in range(rows):
        panel[row] = (rng.random((2, columns), np.float32) < frequencies[row % GROUPS]).sum(axis=0, dtype=np.int8)
    panel.flush()


def watched_fit(*arguments: object) -> tuple[dict, int]:
    """The command's result, and the peak of its anonymous resident bytes, sampled every 5 ms."""
    command, peak = [sys.executable, "-m", "annsvc", "fit", *map(str, arguments), "--json"], 0
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        while process.poll() is None:
            if found := re.search(r"RssAnon:\s+(\d+) kB", Path(f"/proc/{process.pid}/status").read_text()):
                peak = max(peak, int(found[1]) * 1024)
            time.sleep(0.005)
        if process.returncode:
            sys.exit(f"annsvc fit failed with status {process.returncode}")
        return json.load(process.stdout), peak


def group_accuracy(embedding: np.ndarray) -> float:
    """The share of rows nearest their own group's centre: evidence that the fit found the structure."""
    groups = np.arange(len(embedding)) % GROUPS
    centres = np.array([embedding[groups == group].mean(axis=0) for group in range(GROUPS)])
    return float((np.linalg.norm(embedding[:, None] - centres, axis=2).argmin(axis=1) == groups).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--columns", type=int, default=600_000)
    arguments = parser.parse_args()
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        panel = Path(folder, "panel.npy")
        write_panel(panel, arguments.rows, arguments.columns)
        for method, *options in (["pca"], ["diffred"], ["mds", "--option", f"project={min(4096, arguments.columns)}"]):
            out = Path(folder, f"{method}.npy")
            result, peak = watched_fit(panel, "--method", method, "--dim", 10, "--out", out, *options)
            quality = f"{result['stress']:.3f}", f"{result['m1']:.2g}", f"{group_accuracy(np.load(out)):.2f}"
            verdict = f"{peak / 1e9:.2f}", f"≤ {LIMIT / 1e9:g}", "met" if peak <= LIMIT else "MISSED"
            lines.append((" ".join([method, *options[1:]]), f"{result['seconds']:.1f}", *quality, *verdict))
    print(f"{arguments.rows:,} × {arguments.columns:,} generated int8 values, to 10 dimensions")
    print_table(["method", "fit, s", "Stress", "M1", "groups told apart", "anonymous GB", "target", ""], lines)
    sys.exit(any(line[-1] == "MISSED" for line in lines))


if __name__ == "__main__":
    main()
