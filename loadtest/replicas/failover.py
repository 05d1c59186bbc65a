"""Three servers under load on a real object store: kills, freezes, a rolling restart, and the loss of every cache.

python -m loadtest.replicas.failover [--store minio|seaweedfs] [--failures 100]

It needs `minio` or `weed` on the PATH. The store is also killed and started again. The log is kept for five seconds,
so clean-ups pass the servers that are away.
"""

import argparse
import random
import sys
import tempfile
from pathlib import Path

from loadtest.support.measure import check, verdict
from tests.support import failover
from tests.support.object_store import PROGRAMS, object_store


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--store", choices=PROGRAMS, default="minio")
    parser.add_argument("--failures", type=int, default=100, help="kills and freezes, half of each")
    options, chance = parser.parse_args(), random.Random(0)
    with (
        tempfile.TemporaryDirectory() as folder,
        object_store(options.store, Path(folder, "store")) as store,
        failover.Fleet(store, Path(folder, "fleet"), arguments=("--keep-log-seconds", 5)) as fleet,
    ):
        with failover.Load(fleet.addresses) as load:
            for turn in range(options.failures):
                failover.kill_or_freeze(fleet, load, chance.randrange(3), turn % 2 * chance.choice([1, 3, 6]))
                if turn % 10 == 9:
                    print(
                        f"after {turn + 1}: {load.calls.total():,} calls, the longest {load.longest:.2f} s", flush=True
                    )
            failover.rolling_restart(fleet, load)
            failover.restart_store(store, load)
            failover.lose_every_cache(fleet, load)
        load.verify()
    print(dict(load.calls), *load.wrong[:10], *load.failures[:10], *load.slow[:10], sep="\n")
    check("writes that were lost or undone, and wrong answers", len(load.wrong), "≤", 0)
    check("calls that failed while the store and a server were up", len(load.failures), "≤", 0)
    check("the longest of those calls, in seconds", load.longest, "≤", 5)
    return verdict()


if __name__ == "__main__":
    sys.exit(main())
