"""What a shard holds in RAM, by what holds it."""

from collections.abc import Iterable
from dataclasses import dataclass

from annsvc.shard.snapshot import Snapshot
from annsvc.storage.store import Store


@dataclass(frozen=True)
class Memory:
    """In bytes. The indexes of text and fields count once something has loaded them."""

    index: int = 0
    text: int = 0
    fields: int = 0
    ids: int = 0  # With the other tables that have an entry for each row.

    @classmethod
    def of(cls, store: Store, snapshot: Snapshot) -> "Memory":
        index, text, fields = snapshot.index, snapshot.rows.text, store.rows.fields.nbytes
        return cls(index.nbytes if index else 0, text.nbytes if text else 0, fields, store.nbytes - fields)

    @classmethod
    def summed(cls, parts: Iterable["Memory"]) -> "Memory":
        return cls(*map(sum, zip(*(vars(part).values() for part in parts), strict=True)))

    @property
    def besides_index(self) -> int:
        return self.text + self.fields + self.ids

    @property
    def total(self) -> int:
        return self.index + self.besides_index
