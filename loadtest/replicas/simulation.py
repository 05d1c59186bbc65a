"""Run the protocol of replicas over a simulated store that delays, repeats and loses requests and answers.

python -m loadtest.replicas.simulation [--runs 10000] [--seed 0]

A failure names its seed, and `--seed N --runs 1` repeats it. This measures no speed and needs no quiet machine.
"""

import argparse
import sys

from loadtest.support.measure import check, verdict
from tests.support import simulation


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0, help="of the first run")
    options, failures, writes, trimmed = parser.parse_args(), 0, 0, 0
    for seed in range(options.seed, options.seed + options.runs):
        try:
            run = simulation.simulate(seed)
            writes, trimmed = writes + len(run.acknowledged), trimmed + (run.floor > 0)
        except Exception as failure:
            failures += 1
            print(f"seed {seed}: {failure!r}", flush=True)
    print(f"{writes:,} writes were acknowledged, and {trimmed:,} runs had a clean-up.")
    check(f"failures among {options.runs:,} runs", failures, "≤", 0)
    for guard in simulation.WITHOUT:
        found = simulation.first_failure(guard, range(1000))
        print(f"Without {guard}:", "seed {}: {}".format(*found) if found else "no failure")
        check(f"failures without {guard}", bool(found), "≥", 1)
    return verdict()


if __name__ == "__main__":
    sys.exit(main())
