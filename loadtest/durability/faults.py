"""Cut the power, fail every call in turn, leave out each sync, flip bits and zero blocks, and count what goes wrong.

python -m loadtest.durability.faults [cuts] [calls] [syncs] [flips] [salvage] [--share 1] [--seed 0]

The disk is simulated, so this measures no speed and needs no quiet machine.
"""

import argparse
import sys
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from loadtest.support.measure import check, verdict
from tests.support import crashes, damage

CUTS, CUTS_WITHOUT_A_SYNC, FLIPS, SALVAGED_ROWS = 10_000, 600, 2000, 3000


def _count(what: str, outcomes: Iterator[str]) -> None:
    results = list(outcomes)
    failures = list(filter(None, results))
    for failure in failures[:20]:
        print(f"  {failure:.300}")
    check(f"harmful among {len(results):,} {what}", len(failures), "≤", 0)


def cuts(folder: Path, share: float, seed: int) -> None:
    stages, _ = crashes.record(folder)
    print(f"  {len(stages)} steps, with {sum(len(stage.during) for stage in stages)} moments inside them")
    _count("power cuts", crashes.power_cuts(folder, stages, round(CUTS * share), seed))


def calls(folder: Path, share: float, seed: int) -> None:
    stages, _ = crashes.record(folder)
    _count("failed calls and kills", crashes.single_faults(folder, stages, share, seed))


def syncs(folder: Path, share: float, seed: int) -> None:
    """A sync that only matters after a kill or a failed call is not missed by power cuts alone."""

    def first_failure(stages: list[crashes.Stage]) -> str:
        with closing(crashes.power_cuts(folder, stages, round(CUTS_WITHOUT_A_SYNC * share), seed)) as outcomes:
            return next(filter(None, outcomes), "")

    stages, sites = crashes.record(folder)
    check("failures with every sync in place", bool(first_failure(stages)), "≤", 0)
    failures = {site: first_failure(crashes.record(folder, site)[0]) for site in sorted(sites)}
    for site, failure in failures.items():
        print(f"  without {site}: {failure or 'no power cut did harm':.150}")
    check("syncs whose removal makes the power cuts fail", sum(map(bool, failures.values())), "≥", 3)


def flips(folder: Path, share: float, seed: int) -> None:
    _count("flipped bits", damage.bit_flips(folder, damage.specimen(folder), round(FLIPS * share), seed))


def salvage(folder: Path, share: float, seed: int) -> None:
    subject = damage.specimen(folder, max(300, int(SALVAGED_ROWS * share)))
    results = list(damage.salvages(folder, subject))
    worst, saved, _ = min(results, key=lambda result: result[1])
    check(f"least share of whole rows saved in {len(results)} salvages ({worst})", saved, "≥", 0.9)
    check("rows that are wrong, or lost and not listed", sum(wrong for _, _, wrong in results), "≤", 0)


def main() -> int:
    parts = {part.__name__: part for part in (cuts, calls, syncs, flips, salvage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--share", type=float, default=1.0, help="of the trials to run")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part named {unknown.pop()}")
    for name in options.parts or parts:
        print(name, flush=True)
        start = time.process_time()
        with crashes.scratch() as folder:
            parts[name](folder, options.share, options.seed)
        print(f"  {time.process_time() - start:.0f} CPU-seconds")
    return verdict()


if __name__ == "__main__":
    sys.exit(main())
