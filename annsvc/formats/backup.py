"""The backup archive: rows and settings, and no index, in an uncompressed ZIP file.

    manifest.json      the format version, and each collection's schema, settings, aliases and counts of rows and blocks
    NAME/0.vectors     a block's vectors, as little-endian float32
    NAME/0.json        its ids and metadata

ZIP gives each member a CRC-32, and ends in a directory that a file cut short has lost.
Version 1 had no aliases, `keep_queries` or `text_field`, and reads as their defaults. The keys `goal`, `automatic`,
`asked` and `field_settings` are optional in version 2, and a reader that does not know them passes over them.
"""

import dataclasses
import json
import struct
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from annsvc.errors import DataLoss, FailedPrecondition, InvalidArgument
from annsvc.inputs import requests
from annsvc.inputs.rows import check_batch, check_ids, to_json
from annsvc.runtime import limits
from annsvc.types import CHOICES, SERVED_METHODS, CollectionInfo, IndexKind, Metadata, Rows, Schema, Settings

FORMAT_VERSION = 2
_FORMAT = "annsvc-backup"
_MANIFEST = "manifest.json"
_GOAL = ("target_recall", "k", "max_index_bytes")
_FIELD_SETTINGS = ("expiry_field", "time_fields", "text_language")
_NOT_OPTIONS = {*CHOICES, *_GOAL, "self", "queries", "model", "automatic", "wait"}  # The other arguments of `reindex`.
# What zipfile, json and NumPy raise on bytes that are not what was written.
_DAMAGE = (zipfile.BadZipFile, struct.error, EOFError, OSError, RuntimeError, LookupError, TypeError, ValueError)


@dataclass(frozen=True)
class IndexSettings:
    method: str
    reduced_dim: int
    kind: IndexKind
    k: int
    target_recall: float
    target_met: bool


@dataclass(frozen=True)
class Entry:
    """A collection in an archive."""

    schema: Schema
    rows: int
    blocks: int
    shards: int
    auto_retune: bool
    index: IndexSettings | None
    keep_queries: bool
    text_field: str | None
    aliases: tuple[str, ...]
    goal: Mapping[str, Any]  # The settings `target_recall`, `k` and `max_index_bytes`, as far as they are known.
    automatic: bool  # Of the index.
    asked: Mapping[str, Any]  # The choices of its reindex, which are not the tuner's to make again.
    field_settings: Mapping[str, Any]  # The settings `expiry_field`, `time_fields` and `text_language`.


def write(
    stream: IO[bytes], collections: Iterable[tuple[CollectionInfo, Iterable[Rows]]], aliases: Mapping[str, str]
) -> list[Entry]:
    """Write each collection's description and rows, holding one block at a time. `aliases` lead to names."""
    with zipfile.ZipFile(stream, "w") as archive:
        entries = [_write_collection(archive, info, blocks, aliases) for info, blocks in collections]
        described = [dataclasses.asdict(entry) for entry in entries]
        archive.writestr(
            _MANIFEST, json.dumps({"format": _FORMAT, "version": FORMAT_VERSION, "collections": described})
        )
    return entries


def _write_collection(
    archive: zipfile.ZipFile, info: CollectionInfo, blocks: Iterable[Rows], aliases: Mapping[str, str]
) -> Entry:
    count = written = 0  # Not `info.count`, which is of another moment than the rows.
    for rows in blocks:
        archive.writestr(f"{info.name}/{written}.vectors", rows.vectors.astype("<f4", copy=False).tobytes())
        archive.writestr(f"{info.name}/{written}.json", to_json({"ids": rows.ids, "metadata": rows.metadata}))
        count, written = count + len(rows), written + 1
    settings = None
    if index := info.index:
        met = index.recall >= index.target_recall
        settings = IndexSettings(index.method, index.reduced_dim, index.kind, index.k, index.target_recall, met)
    schema = Schema(info.name, info.dim, info.metric, info.id_type)
    own = tuple(sorted(alias for alias, name in aliases.items() if name == info.name))
    return Entry(
        schema,
        count,
        written,
        info.shards,
        info.auto_retune,
        settings,
        info.keep_queries,
        info.text_field,
        own,
        goal={name: getattr(info, name) for name in _GOAL},
        automatic=bool(index and index.automatic),
        asked=_asked(settings, index.asked if index else ""),
        field_settings={name: getattr(info, name) for name in _FIELD_SETTINGS},
    )


def _asked(index: IndexSettings | None, text: str) -> dict[str, Any]:
    """An earlier release does not say what was asked for, so all that it chose is kept."""
    if index is None:
        return {}
    asked = json.loads(text) if text else {"method": index.method, "reduced_dim": index.reduced_dim, "kind": index.kind}
    return {name: value for name, value in asked.items() if name != "method" or value in SERVED_METHODS}


class Archive:
    """A backup in a seekable stream. `name` is what errors call it."""

    def __init__(self, stream: IO[bytes], name: str) -> None:
        self._name = name
        if stream.read(4) != b"PK\x03\x04":
            raise InvalidArgument(f"{name} is not an annsvc backup")
        with self._reading():
            self._zip = zipfile.ZipFile(stream)
            manifest = json.loads(self._member(_MANIFEST)) if _MANIFEST in self._zip.namelist() else None
        if not isinstance(manifest, dict) or manifest.get("format") != _FORMAT:
            raise InvalidArgument(f"{name} is not an annsvc backup")
        with self._reading():
            if manifest["version"] > FORMAT_VERSION:
                raise FailedPrecondition(
                    f"{name} has backup format version {manifest['version']}, "
                    f"but this annsvc reads up to version {FORMAT_VERSION}: upgrade annsvc"
                )
            self.entries = {entry.schema.name: entry for entry in map(_entry, manifest["collections"])}

    def batches(self, entry: Entry) -> Iterator[tuple[np.ndarray, np.ndarray, list[Metadata]]]:
        """The rows, each block checked against its checksum. They are all there only if this ends without error."""
        schema, count = entry.schema, 0
        with self._reading():
            for block in range(entry.blocks):
                fields = json.loads(self._member(f"{schema.name}/{block}.json"))
                ids, _ = check_ids(schema, fields["ids"])
                vectors = np.frombuffer(self._member(f"{schema.name}/{block}.vectors"), "<f4")
                count += len(ids)
                yield ids, vectors.reshape(len(ids), schema.dim), fields["metadata"]
            if count != entry.rows:
                raise ValueError(f'collection "{schema.name}" has {count:,} of its {entry.rows:,} rows')

    def verify(self, entry: Entry) -> Iterator[int]:
        """Check that every row is intact and that a collection would take it, yielding each block's row count."""
        for batch in self.batches(entry):
            try:
                yield len(check_batch(entry.schema, *batch))
            except InvalidArgument as error:
                raise InvalidArgument(f'{self._name} has a block of "{entry.schema.name}" in which {error}') from None

    def _member(self, name: str) -> bytes:
        member = self._zip.getinfo(name)
        if member.compress_type != zipfile.ZIP_STORED:  # It could unpack to any size.
            raise ValueError(f"{name} is compressed, which no part of a backup is")
        return self._zip.read(member)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            raise DataLoss(f"{self._name} is damaged or cut short ({error!s:.300}). Use another backup") from None


def _entry(fields: dict[str, Any]) -> Entry:
    rows, blocks = (requests.check_integer(name, fields[name], 0, 2**63 - 1) for name in ("rows", "blocks"))
    index = None if fields["index"] is None else IndexSettings(**fields["index"])
    goal = fields.get("goal", {"target_recall": index.target_recall, "k": index.k} if index else {})
    checked = requests.check_settings(Settings(**goal, **fields.get("field_settings", {})))
    asked = dict(fields["asked"]) if "asked" in fields else _asked(index, "")
    if not asked.keys() <= set(CHOICES) or dict(asked.get("options", {})).keys() & _NOT_OPTIONS:
        raise ValueError(f"an index cannot be asked for {asked}")
    return Entry(
        requests.check_schema(**fields["schema"]),
        rows,
        blocks,
        requests.check_integer("shards", fields["shards"], 1, limits.MAX_SHARDS),
        bool(fields["auto_retune"]),
        index,
        bool(fields.get("keep_queries", True)),
        requests.check_settings(Settings(text_field=fields.get("text_field"))).text_field,
        tuple(map(requests.check_name, fields.get("aliases", ()))),
        goal={name: getattr(checked, name) for name in _GOAL},
        automatic=bool(fields.get("automatic")),
        asked=asked,
        field_settings={name: getattr(checked, name) for name in _FIELD_SETTINGS},
    )
