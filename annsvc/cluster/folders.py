"""What a node keeps in its data folder: a folder for each of its shards, and a copy of the whole catalogue.

With a copy on every node, a collection is known even while all of its own nodes are away. Copies merge by union,
because a token is only ever created once and dropped once, and of two settings of an alias the later wins.
"""

import dataclasses
import fcntl
import logging
import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from annsvc.errors import DataLoss, Error
from annsvc.storage import files
from annsvc.types import Schema

log = logging.getLogger("annsvc")
MANIFEST = "shard.json"
_CATALOGUE = "cluster.json"


@dataclass(frozen=True)
class Entry:
    """A collection. Each of its `shards` names a folder, and the actor that owns that folder."""

    token: str  # Tells it from others that had its name. Later ones sort later.
    schema: Schema
    shards: tuple[str, ...]

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> "Entry":
        return cls(fields["token"], Schema(**fields["schema"]), tuple(fields["shards"]))


@dataclass(frozen=True)
class Catalogue:
    entries: frozenset[Entry] = frozenset()
    dropped: frozenset[str] = frozenset()  # Tokens.
    aliases: frozenset[tuple[str, int, str]] = frozenset()  # Each with when it was set, and a token or "" if deleted.

    def merge(self, other: "Catalogue") -> "Catalogue":
        dropped = self.dropped | other.dropped
        entries = frozenset(entry for entry in self.entries | other.entries if entry.token not in dropped)
        latest = {alias[0]: alias for alias in sorted(self.aliases | other.aliases)}
        return Catalogue(entries, dropped, frozenset(latest.values()))

    def by_alias(self) -> dict[str, Entry]:
        """An alias goes with its collection."""
        entries = {entry.token: entry for entry in self.entries}
        return {alias: entries[token] for alias, _, token in sorted(self.aliases) if token in entries}

    def by_name(self) -> dict[str, Entry]:
        """If nodes that never met each made a collection of one name, the later hides the earlier."""
        return {entry.schema.name: entry for entry in sorted(self.entries, key=lambda entry: entry.token)}


def node_folder(data: Path) -> Path:
    return Path(os.environ.get("ANNSVC_NODE_DATA") or data).absolute()


def shard_folder(data: Path, shard: str) -> Path:
    return node_folder(data) / "shards" / shard


def save_entry(folder: Path, entry: Entry) -> None:
    files.save_json(folder / MANIFEST, dataclasses.asdict(entry))


def load_entry(folder: Path) -> Entry:
    return Entry.from_json(files.load_json(folder / MANIFEST))


def remove(folder: Path) -> None:
    """The manifest goes last, so that whatever a crash leaves is still known to be dropped."""
    shutil.rmtree(folder / "collections", ignore_errors=True)
    shutil.rmtree(folder, ignore_errors=True)


def survey(data: Path, known: Catalogue) -> tuple[Catalogue, list[str]]:
    """Merge `known` into this node's catalogue and remove what was dropped. Gives the result, and the shards here."""
    root = node_folder(data)
    with files.typed_errors(f"use the data folder {root}"):
        files.make_folder(root / "shards")
        with (root / "cluster.lock").open("ab") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # Nodes may share a volume.
            stored, held = _load_catalogue(root / _CATALOGUE), _held(root)
            merged = known.merge(stored).merge(Catalogue(frozenset(filter(None, held.values()))))
            if merged != stored:
                entries = [dataclasses.asdict(entry) for entry in merged.entries]
                lists = {"collections": entries, "dropped": sorted(merged.dropped), "aliases": sorted(merged.aliases)}
                files.save_json(root / _CATALOGUE, lists)
            for folder, entry in held.items():
                if entry and entry.token in merged.dropped:
                    with suppress(Error, OSError), files.lock_folder(folder):  # Else its actor has yet to end.
                        if load_entry(folder) == entry:
                            remove(folder)
    return merged, [folder.name for folder, entry in held.items() if not entry or entry in merged.entries]


def _load_catalogue(path: Path) -> Catalogue:
    try:
        stored = files.load_json(path)
    except DataLoss:
        if path.exists():
            log.warning("%s is damaged, and is written again from the shards and the other nodes", path)
        return Catalogue()
    entries, aliases = map(Entry.from_json, stored["collections"]), map(tuple, stored.get("aliases", ()))
    return Catalogue(frozenset(entries), frozenset(stored["dropped"]), frozenset(aliases))


def _held(root: Path) -> dict[Path, Entry | None]:
    """Each shard's collection, or None where the manifest is damaged."""
    held: dict[Path, Entry | None] = {}
    for manifest in root.glob(f"shards/*/{MANIFEST}"):
        held[manifest.parent] = None
        with suppress(DataLoss):
            held[manifest.parent] = load_entry(manifest.parent)
    return held
