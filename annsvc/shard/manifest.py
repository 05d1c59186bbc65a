"""A collection's manifest: its schema, and which of the stores in its folder is the current one."""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from annsvc.errors import DataLoss
from annsvc.storage import files, version1
from annsvc.storage.store import DAMAGED, Store
from annsvc.types import Schema

NAME = "collection.json"
STORE_PREFIX = "rows-"
SETTING = "manifest"  # Each complete store keeps a copy, for salvage.
GENERATIONS = "generations"
POSITION, EPOCH, ADOPTED = "log_position", "log_epoch", "log_checkpoint"  # Only a replica's cache has these.
_OF_ONE_STORE = (SETTING, GENERATIONS, POSITION, EPOCH, ADOPTED, DAMAGED, version1.WHOLE)


@dataclass(frozen=True)
class Manifest:
    schema: Schema
    store: str
    serial: int  # Rises with each new store. Format version 1 has none, which reads as 0.

    @classmethod
    def load(cls, folder: Path) -> "Manifest":
        return cls.from_json(folder.name, files.load_json(folder / NAME))

    @classmethod
    def from_json(cls, name: str, fields: dict) -> "Manifest":
        schema = Schema(name, fields["dim"], fields["metric"], fields["id_type"])
        return cls(schema, fields["store"], fields.get("serial", 0))

    def to_json(self) -> dict:
        schema = {"dim": self.schema.dim, "metric": self.schema.metric, "id_type": self.schema.id_type}
        return schema | {"store": self.store, "serial": self.serial}

    def is_saved(self, folder: Path) -> bool:
        try:
            return Manifest.load(folder) == self
        except DataLoss:
            return False

    def save(self, folder: Path, store: Store) -> None:
        """Name this store, which holds every write so far."""
        if store.setting(SETTING) != self.to_json():
            store.set(SETTING, self.to_json())
        files.save_json(folder / NAME, self.to_json())


def users_settings(settings: Mapping[str, str]) -> dict[str, str]:
    return {name: text for name, text in settings.items() if name not in _OF_ONE_STORE}


def carry_settings(settings: Mapping[str, str], store: Store) -> None:
    """Give a new store those of another's settings that are the user's."""
    if kept := {name: text for name, text in users_settings(settings).items() if text != store.settings.get(name)}:
        store.set_all(kept)


def new_store_folder(folder: Path) -> Path:
    return folder / f"{STORE_PREFIX}{secrets.token_hex(4)}"
