"""What happened to which ids, as the parts of an entry or a checkpoint's file."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from annsvc.bucket.framing import Part
from annsvc.shard.writes import Resolution
from annsvc.storage.store import Store
from annsvc.types import Batch, Schema


class Effect(NamedTuple):
    """The rows of some ids get new metadata, those of others are deleted, and then the batch is added."""

    batch: Batch
    deleted: np.ndarray
    revised: np.ndarray
    texts: Sequence[bytes]
    settings: Mapping[str, str]

    def apply(self, store: Store, more_settings: Mapping[str, str]) -> None:
        killed, revised = (
            store.rows.rows_of(ids) if len(ids) else np.empty(0, int) for ids in (self.deleted, self.revised)
        )
        texts = dict(zip(revised.tolist(), self.texts, strict=True))
        store.commit(self.batch, killed, texts, {**self.settings, **more_settings})


def parts_of(resolution: Resolution) -> Sequence[Part]:
    """Nothing, if it changes nothing."""
    ids, batch, revised = resolution.snapshot.rows.ids, resolution.batch, resolution.revised
    if not (batch or len(resolution.killed) or revised or resolution.settings):
        return ()
    changes = _pack_ids(ids[resolution.killed]), _pack_ids(ids[list(revised)]), pack_texts(revised.values())
    return [*(pack_batch(batch) if batch else (b"", b"", b"")), *changes, json.dumps(resolution.settings).encode()]


def effect_in(parts: Sequence[Part], schema: Schema) -> Effect:
    deleted, revised, texts, settings = parts[3:]
    ids = _unpack_ids(deleted, schema), _unpack_ids(revised, schema)
    return Effect(unpack_batch(parts[:3], schema), *ids, unpack_texts(texts), json.loads(bytes(settings)))


def pack_batch(batch: Batch) -> Sequence[Part]:
    vectors = np.ascontiguousarray(batch.vectors, "<f4").reshape(-1).view(np.uint8).data
    return vectors, _pack_ids(batch.ids), _pack_strings(batch.metadata or ())


def unpack_vectors(part: Part, schema: Schema) -> np.ndarray:
    return np.require(np.frombuffer(part, "<f4"), requirements="A").reshape(-1, schema.dim)


def unpack_batch(parts: Sequence[Part], schema: Schema) -> Batch:
    return Batch(_unpack_ids(parts[1], schema), unpack_vectors(parts[0], schema), _unpack_strings(parts[2]) or None)


def pack_texts(texts: Iterable[bytes]) -> bytes:
    """Neither JSON nor an id ever holds a NUL."""
    return b"\0".join([*texts, b""])


def unpack_texts(part: Part) -> list[bytes]:
    return bytes(part).split(b"\0")[:-1]


def _pack_strings(strings: Iterable[str]) -> bytes:
    return "\0".join([*strings, ""]).encode()


def _unpack_strings(part: Part) -> list[str]:
    return str(part, "utf-8").split("\0")[:-1]


def _pack_ids(ids: np.ndarray) -> bytes:
    return _pack_strings(ids) if ids.dtype == object else ids.astype("<i8", copy=False).tobytes()


def _unpack_ids(part: Part, schema: Schema) -> np.ndarray:
    return np.frombuffer(bytes(part), "<i8") if schema.id_type == "int" else np.array(_unpack_strings(part), object)
