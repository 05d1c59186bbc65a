"""Every figure of docs/performance.md, in one run of about three hours. Run it with nothing else running.

git worktree add ../annsvc-0.1.0 285b6c3
python -m loadtest.figures ../annsvc-0.1.0 FOLDER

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
    "manuals": "live_recall",
    "like-rows": "live_recall --data fashion wordnet",
    "changes": "live_recall --changes",
    "libraries": _RACE,
    "million": "million --rebuild",
    "manuals-3": "live_recall --shards 3",
    "like-rows-3": "live_recall --data fashion wordnet --shards 3",
    "changes-3": "live_recall --changes --shards 3",
    "libraries-3": f"{_RACE} --shards 3",
    "in-use": "in_use",
    "first-run": "first_run --released {released}",
    "beside-release": "beside_release {released}",
    "callers": "callers",
    "cold": "cold",
    "build-time": "build_time {released}",
    "sharding": "sharding --shards 1",
    "http": "http_load",
    "retrieval": "retrieval --models wordllama --before {released}",
    "writes": "writes {released}",
    "read-speed": "read_speed --baseline {released}",
    "many-collections": "many_collections",
    "fit-speed": "fit_speed",
}
_UNTIMED = {  # These measure no speed, so two run at once.
    "tuning-3": "tuning --only targets copies --shards 3",
    "faults": "faults",
    "tuning": "tuning --only targets copies",
    "kill": "kill",
    "wide-fit": "wide_fit",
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
    parser.add_argument("checkout", type=Path, help="of version 0.1.0")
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
