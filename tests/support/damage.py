"""Flip bits, zero blocks and cut files in a data folder, and judge what a database and a salvage make of it."""

import random
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np

import annsvc
from annsvc.inputs.rows import to_json
from annsvc.shard.salvage import salvage
from annsvc.storage import store
from annsvc.storage.journal import JOURNAL
from annsvc.storage.originals import ORIGINALS
from tests.support.disk import Disk, Image, image_of, lay_out
from tests.support.workload import DIM, Model, Step, contents, create, delete, update, upsert, without_maintenance

BLOCK = 4096
_FILTER = {"part": 1}


@dataclass(frozen=True)
class Specimen:
    images: list[Image]  # As a kill leaves the folder, and as closing does.
    rows: dict

    def files(self) -> Iterator[tuple[Image, Path, bytes]]:
        def walk(image: Image, folder: Path) -> Iterator[tuple[Path, bytes]]:
            for name, content in sorted(image.items()):
                yield from walk(content, folder / name) if isinstance(content, dict) else [(folder / name, content)]

        return ((image, path, data) for image in self.images for path, data in walk(image, Path()) if data)


def specimen(folder: Path, size: int = 300) -> Specimen:
    """An indexed collection with an alias, whose last writes replace, update and delete rows from all over it."""
    steps = [create("items"), upsert("items", range(size // 2), 0)]
    steps += [upsert("items", range(first, first + 10), first) for first in range(size // 2, size, 10)]
    steps += [Step("reindex", lambda db: db.collection("items").reindex("pca", DIM, kind="graph"))]
    steps += [upsert("items", range(0, size, 7), 1), update("items", 2, {"seen": True})]
    steps += [delete("items", [each]) for each in range(1, size, 11)]
    model: Model = {}
    with without_maintenance(), annsvc.open(folder / "whole") as db:
        for step in steps:
            step.act(db)
            step.change(model)
        db.set_alias("live", "items")
        killed = image_of(folder / "whole")
    return Specimen([killed, image_of(folder / "whole")], model["items"].rows)


def _questions(rows: dict, chance: random.Random) -> list[tuple[str, Callable[[annsvc.Collection], bool]]]:
    """In random order, since the first to meet the damage warns the others."""
    ids = np.array(list(rows))
    vectors = np.array([np.frombuffer(vector, np.float32) for vector, _ in rows.values()])
    distances = np.linalg.norm(vectors - vectors[0], axis=1)

    def finds_all(items: annsvc.Collection, **how: object) -> bool:
        hits = items.query(vectors, k=1, **how)
        return np.array_equal(hits.ids[:, 0], ids) and not hits.distances.any()

    def gets_all(items: annsvc.Collection) -> bool:
        found = items.get(np.arange(-5, ids.max() + 5))
        return found.ids.tolist() == sorted(rows) and found.metadata == [rows[each][1] for each in sorted(rows)]

    questions = {
        "scan": lambda items: contents(items) == rows,
        "get": gets_all,
        "count": lambda items: items.count() == len(rows),
        "filter": lambda items: items.count(_FILTER) == sum(fields.get("part") == 1 for _, fields in rows.values()),
        "query": lambda items: finds_all(items, width=100),
        "exact query": lambda items: finds_all(items, exact=True),
        "far query": lambda items: np.allclose(items.query(vectors[0], k=len(rows)).distances, np.sort(distances)),
    }
    return chance.sample(list(questions.items()), len(questions))


def bit_flips(folder: Path, subject: Specimen, count: int, seed: int = 0) -> Iterator[str]:
    """Each file takes its turn. Half of the trials open as a large collection does, without verifying."""
    chance, targets = random.Random(seed), list(subject.files())
    with without_maintenance(), Disk(folder / "unused", {}).mounted():
        for trial in range(count):
            image, path, data = targets[trial % len(targets)]
            at, flipped = chance.randrange(len(data.rstrip(b"\0"))), bytearray(data)
            flipped[at] ^= 1 << chance.randrange(8)
            lay_out(image, folder / "data")
            (folder / "data" / path).write_bytes(flipped)
            wrong = []
            with (
                mock.patch.object(store, "SMALL_BYTES", chance.choice([0, 1 << 30])),
                annsvc.open(folder / "data") as db,
            ):
                for name, is_right in _questions(subject.rows, chance):
                    with suppress(annsvc.DataLoss, annsvc.FailedPrecondition):
                        wrong += [name] * (not is_right(db.collection("live")))
            yield f"a flip in byte {at} of {path.name} gave a wrong {', '.join(wrong)}" if wrong else ""


def _still_whole(rows: dict, folder: Path) -> set:
    """The rows whose vector and metadata are still among the bytes, whatever became of the heads."""
    originals, journal = (b"".join(path.read_bytes() for path in folder.rglob(name)) for name in (ORIGINALS, JOURNAL))
    vectors = {originals[at : at + 4 * DIM] for at in range(0, len(originals), 4 * DIM)}
    texts = {b"{}", *re.findall(rb'\{"id":[^{}]*\}', journal)}
    return {each for each, (vector, fields) in rows.items() if vector in vectors and to_json(fields).encode() in texts}


def salvages(folder: Path, subject: Specimen, count: int | None = None) -> Iterator[tuple[str, float, int]]:
    """Zero each block, cut each file and delete each, or do a sample of `count` of these.

    Yields the damage, the share of the whole rows that was saved, and how many rows are wrong or lost unannounced.
    """
    trials: list[tuple[str, Image, Path, bytes | None]] = []
    for image, path, data in subject.files():
        trials += [
            (f"{path.name} cut", image, path, data[: len(data) * 9 // 10]),
            (f"no {path.name}", image, path, None),
        ]
        for at in range(0, len(data), BLOCK):
            zeroed = data[:at] + bytes(len(data[at : at + BLOCK])) + data[at + BLOCK :]
            trials += [(f"block {at // BLOCK} of {path.name} zeroed", image, path, zeroed)] * (zeroed != data)
    source, target = folder / "data", folder / "saved"
    with without_maintenance(), Disk(folder / "unused", {}).mounted():
        for name, image, path, data in trials if count is None else random.Random(0).sample(trials, count):
            lay_out(image, source)
            lay_out({}, target)
            (source / path).unlink() if data is None else (source / path).write_bytes(data)
            before, whole, result = (
                image_of(source),
                _still_whole(subject.rows, source),
                salvage(source, "items", target),
            )
            assert image_of(source) == before, "the source was changed"
            with annsvc.open(target) as db:
                saved = contents(db.collection("items"))
            wrong = sum(subject.rows.get(each) != row for each, row in saved.items())
            unannounced = (subject.rows.keys() - saved.keys()) ^ set(result.lost_ids)
            yield name, len(whole & saved.keys()) / len(whole) if whole else 1.0, wrong + len(unannounced)
