"""Every figure of docs/performance.md, in one run of about three hours. Run it with nothing else running.

git worktree add ../annsvc-0.2.0 f305e40
python -m loadtest.figures ../annsvc-0.2.0 FOLDER

Each script's output goes to a file in FOLDER. A script whose file is there is skipped, so an interrupted run can go on.
"""

import argparse
import shlex
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

_ROOT = Path(__file__).parents[1]
_RACE = "bench --only libraries --quick --data manual-wordllama-600 manual-minilm-600 fashion wordnet"
_TIMED = {
    "manuals": "recall.live_recall",
    "like-rows": "recall.live_recall --data fashion wordnet",
    "changes": "recall.live_recall --changes",
    "shifts": "recall.shifts",
    "shifts-busy": "recall.shifts --busy",
    "libraries": _RACE,
    "million": "search.million --rebuild",
    "manuals-3": "recall.live_recall --shards 3",
    "like-rows-3": "recall.live_recall --data fashion wordnet --shards 3",
    "changes-3": "recall.live_recall --changes --shards 3",
    "libraries-3": f"{_RACE} --shards 3",
    "in-use": "search.in_use",
    "documents": "search.documents",
    "single-queries": "search.single_queries --released {released}",
    "planner": "search.planner",
    "first-run": "search.first_run --released {released}",
    "callers": "server.callers",
    "cold": "search.cold",
    "sharding": "server.sharding --shards 1",
    "http": "server.http_load",
    "retrieval": "search.retrieval --models wordllama --before {released}",
    "read-speed": "offline.read_speed --baseline {released}",
    "many-collections": "server.many_collections",
    "fit-speed": "offline.fit_speed",
    "replicas": "replicas.speed",
    "failover": "replicas.failover",
    "failover-seaweedfs": "replicas.failover --store seaweedfs",
}
_UNTIMED = {  # These measure no speed, so two run at once.
    "tuning-3": "recall.tuning --only targets copies --shards 3",
    "faults": "durability.faults",
    "tuning": "recall.tuning --only targets copies",
    "simulation": "replicas.simulation",
    "kill": "durability.kill",
    "wide-fit": "offline.wide_fit",
    "sparse-fit": "offline.sparse_fit",
    "faiss-export": "offline.faiss_export",
}


def run(command: str, output: Path) -> bool:
    """Whether the script met its targets."""
    if not output.exists():
        partial, start = output.with_suffix(".partial"), time.monotonic()
        with partial.open("w") as file:
            words = [sys.executable, "-u", "-m", *shlex.split(f"loadtest.{command}")]
            status = subprocess.run(words, cwd=_ROOT, stdout=file, stderr=subprocess.STDOUT).returncode
            file.write(f"status {status}\n")
        partial.rename(output)
        print(f"{output.stem}: status {status} after {time.monotonic() - start:.0f} s", flush=True)
    return output.read_text().endswith("status 0\n")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkout", type=Path, help="of an earlier release")
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    released = shlex.quote(str(options.checkout.resolve()))
    met: dict[str, bool] = {}
    for scripts, at_once in ((_TIMED, 1), (_UNTIMED, 2)):
        commands = [command.format(released=released) for command in scripts.values()]
        with ThreadPoolExecutor(at_once) as pool:
            outcomes = pool.map(run, commands, [options.folder / f"{name}.txt" for name in scripts])
            met.update(zip(scripts, outcomes, strict=True))
    short = [name for name in met if not met[name]]
    print(f"See {', '.join(short)}." if short else "Every target was met.")
    return int(bool(short))


if __name__ == "__main__":
    sys.exit(main())
