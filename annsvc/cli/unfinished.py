"""The mark that a restore keeps beside a collection until its last row is in.

The mark is an empty collection, as that is durable wherever a restore can write. So a restore that is killed
outright still leaves word that its rows are incomplete.
"""

import zlib

from annsvc.api import Database

_PREFIX = "unfinished-restore."


def mark_of(name: str) -> str:
    short = name if len(name) <= 100 else f"{name[:100]}.{zlib.crc32(name.encode()):08x}"
    return _PREFIX + short


def collections(db: Database) -> list[str]:
    """All names but the marks of other collections. A mark left on its own shows, so that it can be dropped."""
    names = db.list_collections()
    return sorted(set(names) - set(map(mark_of, names)))


def problem(db: Database, name: str) -> str:
    if mark_of(name) not in db.list_collections():
        return ""
    return (
        f'a restore of collection "{name}" has not finished, so rows are missing. '
        f"Unless it is still running, run `annsvc drop {name}` and restore it again"
    )
