"""Run readers against writes, swaps, compactions, aliases and closing, with thread switches forced at seeded points.

python -m loadtest.durability.races [--schedules 10000] [--seed 0]

A failure names its seed, and `--seed N --schedules 1` repeats it. This measures no speed and needs no quiet machine.
"""

import argparse
import sys
import time

from loadtest.support.measure import check, verdict
from tests.support import crashes, races

_SHOWN = 5


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--schedules", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0, help="of the first schedule")
    options, failures, start = parser.parse_args(), 0, time.process_time()
    with crashes.scratch() as folder:
        for failure in filter(None, races.schedules(folder, range(options.seed, options.seed + options.schedules))):
            if (failures := failures + 1) <= _SHOWN:
                print(failure, flush=True)
    check(f"failures among {options.schedules:,} schedules", failures, "≤", 0)
    print(f"  {time.process_time() - start:.0f} CPU-seconds")
    return verdict()


if __name__ == "__main__":
    sys.exit(main())
