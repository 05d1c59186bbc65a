"""The collections as commands list them, without the marks of unfinished restores."""

from annsvc.api import Database
from annsvc.inputs.restore_marks import mark_of


def collections(db: Database) -> list[str]:
    """All names but the marks of other collections. A mark left on its own shows, so that it can be dropped."""
    names = db.list_collections()
    return sorted(set(names) - set(map(mark_of, names)))
