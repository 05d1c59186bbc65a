"""The first answer with an empty kernel cache, `import annsvc` and `annsvc --help`, beside an earlier checkout.

python -m loadtest.search.first_run --released CHECKOUT [--rounds 3]
"""

import argparse
import compileall
import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from loadtest.support import measure

FIRST_ANSWER = """
import sys, numpy, annsvc
vectors = numpy.random.default_rng(0).normal(size=(1000, 384))
with annsvc.open("db") as db:
    items = db.create_collection("items", 384, sys.argv[1])
    items.upsert(range(1000), vectors)
    assert items.query(vectors[7], k=10).ids[0] == 7
"""


def run(checkout: Path, *arguments: str) -> float:
    """The seconds from a new process's start to its end, in an empty folder with an empty kernel cache."""
    with tempfile.TemporaryDirectory() as folder:
        variables = os.environ | {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": str(Path(folder, "kernels"))}
        command = [sys.executable, *arguments]
        return measure.seconds(
            partial(subprocess.run, command, cwd=folder, env=variables, check=True, stdout=subprocess.DEVNULL)
        )


def compare(what: str, released: Path, arguments: list[str], rounds: int, target: float) -> None:
    pairs = [(run(Path(__file__).parents[2], *arguments), run(released, *arguments)) for _ in range(rounds)]
    now, before = map(statistics.median, zip(*pairs, strict=True))
    print(f"{what}: {now:.3f} s, against {before:.3f} s")
    measure.check(f"{what}, time ÷ the earlier one's", now / before, "≤", target)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--released", type=Path, required=True, help="any earlier checkout")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if not ((released := options.released.resolve()) / "annsvc").is_dir():
        parser.error(f"{released} holds no annsvc package")
    for checkout in (Path(__file__).parents[2], released):  # As pip does on installing.
        compileall.compile_dir(checkout / "annsvc", quiet=1)
    for metric in ("l2", "cosine"):
        compare(f"first answer under {metric}", released, ["-c", FIRST_ANSWER, metric], options.rounds, 1.3)
    # "No slower", with 5% for the noise in starting a process.
    compare("import annsvc", released, ["-c", "import annsvc"], 15 * options.rounds, 1.05)
    compare("annsvc --help", released, ["-m", "annsvc", "--help"], 15 * options.rounds, 1.05)
    return measure.verdict()


if __name__ == "__main__":
    sys.exit(main())
