"""`make bench`: annsvc beside its peers, each figure beside its target. Run it with nothing else running.

python -m loadtest.bench [--only libraries servers scale] [--data NAME_OR_HDF5 ...] [--quick] [--rebuild] [--plot FILE]
                         [--shards 3]
"""

import argparse
import sys
from functools import partial
from pathlib import Path

from loadtest.search import libraries, scale
from loadtest.server import servers
from loadtest.support import datasets, measure


def main() -> int:
    parts = ("libraries", "servers", "scale")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--data", nargs="+", default=["fashion", "wordnet"], help="the servers get the first")
    parser.add_argument("--rows", type=int, default=1_000_000, help="of the generated set")
    parser.add_argument("--quick", action="store_true", help="race only SymphonyQG, and only at k = 10")
    parser.add_argument("--rebuild", action="store_true", help="build the peers' indexes again, to time them now")
    parser.add_argument("--plot", type=Path, help="draw the curves of recall against speed here")
    parser.add_argument("--shards", type=int, default=1, help="of annsvc's collection beside the libraries")
    options = parser.parse_args()
    if "libraries" in options.only:
        compare = partial(libraries.compare, rebuild=options.rebuild, quick=options.quick, shards=options.shards)
        curves = {data.name: compare(data) for data in map(datasets.load, options.data)}
        if options.plot:
            libraries.plot(curves, options.plot)
    if "servers" in options.only:
        servers.compare(datasets.load(options.data[0]))
    if "scale" in options.only:
        scale.compare(options.rows, rebuild=options.rebuild)
    return measure.verdict()


if __name__ == "__main__":
    sys.exit(main())
