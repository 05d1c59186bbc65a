"""Every kind of change to a data folder, as steps, each beside its effect on a dictionary."""

import copy
import io
import json
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np

import annsvc
from annsvc.cli import backup as restoring
from annsvc.cli import unfinished
from annsvc.engine import scheduler
from annsvc.formats import backup
from annsvc.shard import segments
from annsvc.storage import text
from annsvc.storage.fields import indexes
from tests.support.disk import Image, image_of
from tests.support.filtering import facets_of, in_order

DIM = 8
_SETTINGS = {"auto_retune": True, "text_field": "seen"}
_TIMES = {"expiry_field": "until", "time_fields": ("at",)}
VERSION_1 = Path(__file__).parents[1] / "fixtures" / "data" / "version-1-killed.zip"


@dataclass
class Stored:
    rows: dict = field(default_factory=dict)  # Each id's vector, as bytes, and metadata.
    method: str | None = None
    auto_retune: bool = False
    text_field: str | None = None
    id_type: str = "int"
    dim: int = DIM
    expiry_field: str | None = None
    time_fields: tuple = ()


_TOLD = list(vars(Stored()))[2:]  # By `info`, under the same names.
Model = dict[str, Stored | str]  # An alias holds the name that it stands for.


@dataclass(frozen=True)
class Step:
    name: str
    act: Callable[[annsvc.Database], object]
    change: Callable[[Model], object] = lambda _: None
    opens: bool = False  # Whether opening the folder is part of it.

    def applied(self, model: Model) -> Model:
        self.change(model := copy.deepcopy(model))
        return model


def rows_of(ids: list, vectors: np.ndarray, metadata: list) -> dict:
    return {each: (vector.tobytes(), fields) for each, vector, fields in zip(ids, vectors, metadata, strict=True)}


def contents(items: annsvc.Collection) -> dict:
    return {k: v for part in items.scan() for k, v in rows_of(part.ids.tolist(), part.vectors, part.metadata).items()}


def batch(ids: range | list, version: int, dim: int = DIM) -> tuple[list, np.ndarray, list]:
    vectors = np.random.default_rng(version).normal(size=(len(ids), dim)).astype(np.float32)
    metadata = [{"id": each, "version": version, "part": at % 3} if at % 4 != 3 else {} for at, each in enumerate(ids)]
    return list(ids), vectors, metadata


def observe(db: annsvc.Database) -> Model:
    """What the database holds. It also checks that the index and the filters agree, and that nothing needed repair."""
    model: Model = dict(db.list_aliases())
    names = db.list_collections()
    for name in names:
        if unfinished.mark_of(name) in names or name.startswith(unfinished.mark_of("")):
            continue
        items = db.collection(name)
        info, rows = items.info(), contents(items)
        assert not info.problem, info.problem
        with shard(db, name).opener as state:
            assert not state.repairs, state.repairs
        assert info.count == len(rows), "the count is wrong"
        assert items.count({"part": 1}) == sum(fields.get("part") == 1 for _, fields in rows.values()), "a filter errs"
        fields = {each: fields for each, (_, fields) in rows.items()}
        assert items.facets("part") == facets_of(fields, "part"), "the facets err"
        order_by = "-at" if info.time_fields else "-part"
        assert items.page(order_by=order_by).ids.tolist() == in_order(fields, order_by), "the order errs"
        if info.index:
            some = list(rows)[:: len(rows) // 3]
            assert items.query(ids=some, k=1, width=len(rows)).ids[:, 0].tolist() == some, "the index misses a row"
        if info.text_field:
            expected = [each for each, (_, fields) in rows.items() if "seen" in fields]
            assert set(items.query(text="word", k=len(rows)).ids.tolist()) == set(expected), "a keyword search errs"
        model[name] = Stored(rows, info.index and info.index.method, **{each: getattr(info, each) for each in _TOLD})
    return model


def open_all(db: annsvc.Database) -> None:
    db.list_aliases()
    for name in db.list_collections():
        db.collection(name).count({"part": 1})


def resident(db: annsvc.Database, name: str):
    db.collection(name)
    return db._known[name][1]


def shard(db: annsvc.Database, name: str):
    return resident(db, name).shard


@contextmanager
def without_maintenance() -> Iterator[None]:
    """So that only the steps write, and so that a few rows are enough to merge, and to save derived indexes."""
    with (
        mock.patch.object(scheduler, "TICK_SECONDS", 1e6),
        mock.patch.object(segments, "LARGE", 8),
        mock.patch.object(indexes, "LEAST_UNSAVED", 20),
        mock.patch.object(text, "UNSAVED", 20),
    ):
        yield


@cache
def version_1() -> tuple[Image, Model]:
    """A folder that the first release was killed in."""
    with TemporaryDirectory() as folder, zipfile.ZipFile(VERSION_1) as archive:
        archive.extractall(folder)
        image = image_of(Path(folder))
    old = json.loads(image.pop("expected.json"))["old"]
    return image, {
        "old": Stored(
            rows_of(old["ids"], np.float32(old["vectors"]), old["metadata"]), "pca", True, id_type="str", dim=4
        )
    }


def create(name: str, **schema: str) -> Step:
    return Step(
        "create", lambda db: db.create_collection(name, DIM, **schema), lambda m: m.update({name: Stored(**schema)})
    )


def drop(name: str) -> Step:
    return Step("drop", lambda db: db.drop_collection(name), lambda model: model.pop(name))


def upsert(name: str, ids: range | list, version: int, dim: int = DIM) -> Step:
    rows = batch(ids, version, dim)
    return Step("upsert", lambda db: db.collection(name).upsert(*rows), lambda m: m[name].rows.update(rows_of(*rows)))


def delete(name: str, ids: range | list) -> Step:
    return Step("delete", lambda db: db.collection(name).delete(ids), lambda m: list(map(m[name].rows.pop, ids)))


def update(name: str, part: int, patch: dict) -> Step:
    def change(model: Model) -> None:
        for each, (vector, fields) in model[name].rows.items():
            if fields.get("part") == part:
                model[name].rows[each] = vector, {k: v for k, v in (fields | patch).items() if v is not None}

    return Step("update", lambda db: db.collection(name).update(where={"part": part}, metadata=patch), change)


def replace(name: str, part: int, ids: range, version: int) -> Step:
    rows = batch(ids, version)

    def change(model: Model) -> None:
        kept = {each: row for each, row in model[name].rows.items() if row[1].get("part") != part}
        model[name].rows = kept | rows_of(*rows)

    return Step("replace", lambda db: db.collection(name).replace({"part": part}, *rows), change)


def _expire(ids: range) -> Step:
    """Every other row gets a time that has passed. The others get one that will not, and a value in the time field."""
    patches = [{"until": 1e11, "at": 7 * each % 5} if each % 2 else {"until": "2001-01-01T00:00:00Z"} for each in ids]

    def change(model: Model) -> None:
        rows = model["items"].rows
        for each, patch in zip(ids, patches, strict=True):
            if (row := rows.pop(each, None)) and each % 2:
                rows[each] = row[0], row[1] | patch

    return Step("expiry", lambda db: db.collection("items").update(ids, patches), change)


def _sets(step: str, act: Callable[[annsvc.Collection], object], **values: object) -> Step:
    return Step(step, lambda db: act(db.collection("items")), lambda model: vars(model["items"]).update(values))


def _reindex(method: str) -> Step:
    return _sets("reindex", lambda items: items.reindex(method, DIM, kind="graph", k=2), method=method)


def _merge(db: annsvc.Database) -> None:
    assert db.collection("items").info().segments == 2
    shard(db, "items").merge()
    assert db.collection("items").info().segments == 1


@cache
def _backup() -> bytes:
    with TemporaryDirectory() as folder, annsvc.open(folder) as db:
        items = db.create_collection("restored", DIM)
        items.upsert(*batch(range(12), 20))
        blocks = [items.get(range(6)), items.get(range(6, 12))]
        backup.write(stream := io.BytesIO(), [(items.info(), blocks)], {})
    return stream.getvalue()


def _restore(db: annsvc.Database) -> None:
    archive = backup.Archive(io.BytesIO(_backup()), "the backup")
    with mock.patch.object(restoring.output, "remark"):
        restoring._restore_rows(db, archive, archive.entries["restored"], "restored", 1)


STEPS = [
    Step("migration", open_all, opens=True),
    upsert("old", ["é3", "newer"], 1, dim=4),
    drop("old"),
    create("items"),
    upsert("items", range(40), 2),
    upsert("items", [3], 3),
    upsert("items", [*range(30, 48), 31], 4),
    delete("items", range(5, 9)),
    update("items", 1, {"seen": "a word " * 9, "version": None}),
    _sets("configure", lambda items: items.configure(**_SETTINGS), **_SETTINGS),
    _sets("configure", lambda items: items.configure(**_TIMES), **_TIMES),
    _expire(range(10, 16)),
    Step("saving the indexes of fields and text", lambda db: shard(db, "items").save_derived()),
    _reindex("pca"),
    upsert("items", range(45, 65), 5),
    Step("fold", lambda db: shard(db, "items").flush(wait=True)),
    Step("merge", _merge),
    _reindex("jl"),
    _sets("rollback", lambda items: items.rollback(), method="pca"),
    update("items", 2, {"part": 1}),
    Step("purge", lambda db: shard(db, "items").purge()),
    _expire(range(16, 22)),
    _sets("compact", lambda items: items.compact()),
    delete("items", [0]),
    replace("items", 0, range(60, 68), 7),
    _sets("configure", lambda items: items.configure(expiry_field=""), expiry_field=None),
    Step("alias", lambda db: db.set_alias("live", "items"), lambda model: model.update(live="items")),
    Step("opening", open_all, opens=True),
    Step("restore", _restore, lambda model: model.update(restored=Stored(rows_of(*batch(range(12), 20))))),
    Step("alias", lambda db: db.set_alias("live", "restored"), lambda model: model.update(live="restored")),
    drop("items"),
    create("items", id_type="str"),
    upsert("items", ["a", "b"], 6),
    Step("alias", lambda db: db.delete_alias("live"), lambda model: model.pop("live")),
]
