"""The mark that a restore keeps beside a collection, from before its creation until its last row is in.

The mark is an empty collection, as that is durable wherever a restore can write. So a restore that is killed
outright still leaves word that its rows are incomplete.
"""

import zlib

_PREFIX = "unfinished-restore."


def mark_of(name: str) -> str:
    short = name if len(name) <= 100 else f"{name[:100]}.{zlib.crc32(name.encode()):08x}"
    return _PREFIX + short


def is_mark(name: str) -> bool:
    return name.startswith(_PREFIX)


def problem(name: str) -> str:
    return (
        f'a restore of collection "{name}" has not finished, so rows are missing. If it is still running, wait. '
        f"If not, drop the collection (`annsvc drop {name}`, with --data or --server) and restore it again. "
        f'To use the rows as they are, drop only the empty collection "{mark_of(name)}"'
    )
