"""Seeded schedules of readers against writes, swaps, compactions, changes of aliases and closing.

A dictionary follows each writer. An answer is right if it is that of some moment between the call and its return.
"""

import random
import shutil
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

import annsvc
from annsvc.kernels.warmup import compile_in_background
from annsvc.runtime import threads
from annsvc.shard import segments
from annsvc.storage import files
from tests.support.filtering import facets_of, in_order
from tests.support.interleaving import Deadlock, Interleaver, interleaved
from tests.support.workload import DIM, without_maintenance

IDS = 40
_STEPS = 3  # Of each writer.
_MOST_READS = 12  # Of each reader.
_OTHER = {"blue": "green", "green": "blue", "body": "title", "title": "body", "pca": "jl", "jl": "pca"}


@cache
def _vector(stamp: int) -> np.ndarray:
    return np.random.default_rng(stamp).normal(size=DIM).astype(np.float32)


def _fields(key: int, stamp: int) -> dict:
    return {"owner": key % 2, "tag": stamp % 3, "stamp": stamp, "body": f"b{key} w{stamp % 4}", "title": f"w{key % 4}"}


class Row(NamedTuple):
    stamp: int  # The seed of its vector.
    fields: dict


class Catalogue(NamedTuple):
    aliases: dict[str, str]
    stamps: dict[str, int]  # Of the one row in "blue" and in "green".


class Moment(NamedTuple):
    even: dict[int, Row]  # Each of two writers has its own ids.
    odd: dict[int, Row]
    text_field: str  # `auto_retune` is on when this is "title".
    method: str
    catalogue: Catalogue

    def rows(self, tag: int | None = None) -> dict[int, Row]:
        return {key: row for key, row in sorted((self.even | self.odd).items()) if tag in (None, row.fields["tag"])}


_FIRST = Moment(
    *({key: Row(key, _fields(key, key)) for key in range(owner, IDS - 8, 2)} for owner in (0, 1)),
    "body",
    "jl",
    Catalogue({"live": "blue"}, {"blue": 0, "green": 1}),
)


def _batch(rows: dict[int, Row]) -> tuple[list, list, list]:
    return list(rows), [_vector(row.stamp) for row in rows.values()], [row.fields for row in rows.values()]


def _create(db: annsvc.Database, name: str, stamp: int) -> None:
    db.create_collection(name, DIM).upsert([stamp], [_vector(stamp)])


def _listed(found: annsvc.Rows | annsvc.Neighbors) -> list:
    return [
        (key, vector.tobytes(), fields)
        for key, vector, fields in zip(found.ids.tolist(), found.vectors, found.metadata, strict=True)
    ]


def _expected(rows: Iterable[tuple[int, Row]]) -> list:
    return [(key, _vector(row.stamp).tobytes(), row.fields) for key, row in rows]


class History:
    """The values of one part of a `Moment`, which one thread changes."""

    def __init__(self, first: object) -> None:
        self.values, self.acknowledged = [first], 0

    @property
    def last(self):
        return self.values[-1]

    @contextmanager
    def becoming(self, value: object) -> Iterator[None]:
        self.values.append(value)
        yield
        self.acknowledged = len(self.values) - 1


class Trial:
    """One schedule. Each public method below `run` is a step that some thread may take."""

    def __init__(self, folder: Path, seed: int) -> None:
        self._folder, self._chance, self._stamp = folder, random.Random(seed), IDS
        self._history = Moment(*map(History, _FIRST))
        self._closing, self._writers = False, 0

    def _open(self) -> None:
        self._db = annsvc.open(self._folder)
        self._items, self._live = self._db.collection("items"), self._db.collection("live")
        self._resident = self._db._known["items"][1]

    def run(self, turns: Interleaver) -> None:
        """Few kinds of step meet in one schedule, so that each pair of them meets often."""
        chance = self._chance
        changes = [self.upsert, self.update, self.update_where, self.delete, self.delete_where, self.replace]
        maintenance = [self.compact] * 3 + [self.rollback, self.check, self.fold, self.merge, self.save, self.tick]
        maintenance = maintenance * 6 + [self.reindex, self.calibrate]  # These two take long.
        row_reads = [
            self.nearest,
            self.keywords,
            self.keywords,
            self.hybrid,
            self.facets,
            self.page_in_order,
            self.get,
            self.count,
            self.page,
            self.scan,
            self.sample,
            self.info,
        ]
        alias_reads = [self.through_alias, self.list_aliases]
        if chance.random() < 0.25:
            writers, reads = [[self.switch_alias, self.toggle_alias, self.replace_collection]], alias_reads
        else:
            others = [[partial(change, owner) for change in changes] for owner in (0, 1)] + [
                [self.configure],
                [self.rest],
            ]
            writers, reads = [maintenance, *chance.sample(others, chance.randint(1, 2))], chance.sample(row_reads, 2)
        plans = [chance.choices(steps, k=_STEPS) for steps in writers]
        if chance.random() < 0.2:
            plans.append([*chance.choices(reads, k=chance.randrange(4)), self.close])
        self._writers = len(plans)
        self._open()
        try:
            for read in chance.sample(reads, chance.randrange(3)):  # Some caches start full, and some empty.
                read()
            turns.run(*(partial(self._write, turns, plan) for plan in plans), *[partial(self._read, turns, reads)] * 2)
            if self._closing:
                assert not self._db.open_collections(), "a collection was opened after the database had closed"
            else:
                for read in reads:
                    read()
        finally:
            self._db.close()
        self._open()
        with self._db:
            for read in (*reads, self.scan, self.list_aliases):
                read()

    @contextmanager
    def _until_closed(self) -> Iterator[None]:
        try:
            yield
        except (annsvc.FailedPrecondition, annsvc.Cancelled) as error:
            if not (self._closing and ("closed" in str(error) or isinstance(error, annsvc.Cancelled))):
                raise

    def _write(self, turns: Interleaver, plan: list[Callable[[], None]]) -> None:
        try:
            with self._until_closed():
                for step in plan:
                    step()
                    turns.end_step()
        finally:
            self._writers -= 1

    def _read(self, turns: Interleaver, reads: list[Callable[[], None]]) -> None:
        with self._until_closed():
            for _ in range(_MOST_READS):
                if self._writers:
                    turns.renew_turn()
                    self._chance.choice(reads)()

    def _compare(self, ask: Callable[[], object], expect: Callable[[Moment], object]) -> None:
        firsts = [history.acknowledged for history in self._history]
        answer = ask()
        moments = product(*(history.values[first:] for history, first in zip(self._history, firsts, strict=True)))
        assert any(answer == expect(Moment(*moment)) for moment in moments), f"no moment gives {answer!s:.300}"

    def _new_stamp(self) -> int:
        self._stamp += 1
        return self._stamp

    def _filter(self) -> tuple[int | None, dict | None]:
        tag = self._chance.choice([None, 0, 1])
        return tag, None if tag is None else {"tag": tag}

    # Reads.

    def nearest(self) -> None:
        (tag, where), query = self._filter(), _vector(self._new_stamp())
        effort = self._chance.choice([{"exact": True}, {"width": 200}, {}])
        k = 3 if "exact" in effort else IDS  # So that no index may miss a row.

        def by_distance(moment: Moment) -> list:
            rows = sorted(moment.rows(tag).items(), key=lambda each: np.square(_vector(each[1].stamp) - query).sum())
            return sorted(_expected(rows[:k]))

        ask = partial(self._items.query, query, k, where=where, include_metadata=True, include_vectors=True, **effort)
        self._compare(lambda: sorted(_listed(ask())), by_distance)

    def keywords(self) -> None:
        (tag, where), word = self._filter(), f"w{self._chance.randrange(4)}"
        ask = partial(self._items.query, text=word, k=IDS, where=where, include_metadata=True, include_vectors=True)
        self._compare(
            lambda: sorted(_listed(ask())),
            lambda now: _expected(each for each in now.rows(tag).items() if word in each[1].fields[now.text_field]),
        )

    def hybrid(self) -> None:
        """It takes two searches, and with k so large gives every row."""
        ask = partial(self._items.query, _vector(0), IDS, text="w1", include_metadata=True, include_vectors=True)
        self._compare(lambda: sorted(_listed(ask(exact=True))), lambda moment: _expected(moment.rows().items()))

    def _of_fields(self, ask: Callable[[dict | None], list], expect: Callable[[dict], list]) -> None:
        tag, where = self._filter()
        self._compare(partial(ask, where), lambda now: expect({key: row.fields for key, row in now.rows(tag).items()}))

    def facets(self) -> None:
        self._of_fields(partial(self._items.facets, "stamp", limit=IDS), partial(facets_of, field="stamp"))

    def page_in_order(self) -> None:
        ask = partial(self._items.page, order_by="-stamp")
        self._of_fields(lambda where: ask(where).ids.tolist(), partial(in_order, order_by="-stamp"))

    def get(self) -> None:
        keys = sorted(self._chance.sample(range(IDS), 12))
        self._compare(
            lambda: _listed(self._items.get(keys)),
            lambda moment: _expected(each for each in moment.rows().items() if each[0] in keys),
        )

    def count(self) -> None:
        tag, where = self._filter()
        self._compare(lambda: self._items.count(where), lambda moment: len(moment.rows(tag)))

    def _all(self, ask: Callable[[dict | None], Iterable[annsvc.Rows]]) -> None:
        tag, where = self._filter()
        self._compare(
            lambda: sorted(row for part in ask(where) for row in _listed(part)),
            lambda moment: _expected(moment.rows(tag).items()),
        )

    def page(self) -> None:
        self._all(lambda where: [self._items.page(where)])

    def scan(self) -> None:
        self._all(self._items.scan)

    def sample(self) -> None:
        """It counts the rows and then draws, so only the rows that it gives are of one moment."""
        drawn = []
        self._compare(
            lambda: drawn.extend(_listed(self._items.sample(5))) or True,
            lambda moment: all(row in _expected(moment.rows().items()) for row in drawn),
        )

    def info(self) -> None:
        def ask() -> tuple:
            info = self._items.info()
            return info.count, info.text_field, info.auto_retune, info.index.method, info.can_rollback, info.problem

        self._compare(
            ask, lambda now: (len(now.rows()), now.text_field, now.text_field == "title", now.method, True, "")
        )

    def through_alias(self) -> None:
        live = self._live
        ask = self._chance.choice([lambda: live.query(_vector(0)), live.page, lambda: next(filter(len, live.scan()))])
        self._compare(lambda: ask().ids.tolist(), lambda now: [now.catalogue.stamps[now.catalogue.aliases["live"]]])

    def list_aliases(self) -> None:
        self._compare(self._db.list_aliases, lambda moment: moment.catalogue.aliases)

    # Writes to the rows of one owner.

    def _keys(self, owner: int) -> list[int]:
        return self._chance.sample(range(owner, IDS, 2), self._chance.choice([1, 3, 9]))

    def _tagged(self, owner: int) -> tuple[list[int], dict]:
        tag = self._chance.randrange(3)
        rows = self._history[owner].last
        return [key for key, row in rows.items() if row.fields["tag"] == tag], {"owner": owner, "tag": tag}

    def upsert(self, owner: int) -> None:
        rows = {key: Row(stamp := self._new_stamp(), _fields(key, stamp)) for key in self._keys(owner)}
        with self._history[owner].becoming(self._history[owner].last | rows):
            self._chance.choice([self._items.upsert, lambda *batch: self._items.bulk_upsert([batch])])(*_batch(rows))

    def _update(self, owner: int, keys: list[int], where: dict | None) -> None:
        rows, stamp = self._history[owner].last, self._new_stamp()
        patch = {"tag": stamp % 3, "stamp": stamp, "body": f"w{stamp % 4} again"}
        changed = {key: Row(rows[key].stamp, rows[key].fields | patch) for key in keys if key in rows}
        with self._history[owner].becoming(rows | changed):
            assert self._items.update(None if where else keys, patch, where=where) == len(changed)

    def update(self, owner: int) -> None:
        self._update(owner, self._keys(owner), None)

    def update_where(self, owner: int) -> None:
        self._update(owner, *self._tagged(owner))

    def _delete(self, owner: int, keys: list[int], where: dict | None) -> None:
        rows = self._history[owner].last
        with self._history[owner].becoming({key: row for key, row in rows.items() if key not in keys}):
            assert self._items.delete(None if where else keys, where=where) == len(rows.keys() & keys)

    def delete(self, owner: int) -> None:
        self._delete(owner, self._keys(owner), None)

    def delete_where(self, owner: int) -> None:
        self._delete(owner, *self._tagged(owner))

    def replace(self, owner: int) -> None:
        (gone, where), before = self._tagged(owner), self._history[owner].last
        rows = {key: Row(stamp := self._new_stamp(), _fields(key, stamp)) for key in self._keys(owner)}
        with self._history[owner].becoming({key: row for key, row in before.items() if key not in gone} | rows):
            assert self._items.replace(where, *_batch(rows)) == len(gone)

    def configure(self) -> None:
        with self._history.text_field.becoming(field := _OTHER[self._history.text_field.last]):
            self._items.configure(text_field=field, auto_retune=field == "title")

    # Maintenance, which one thread does, as the queue of jobs has it.

    def compact(self) -> None:
        self._items.compact()

    def rollback(self) -> None:
        with self._history.method.becoming(_OTHER[self._history.method.last]):
            self._items.rollback()

    def reindex(self) -> None:
        with self._history.method.becoming(method := _OTHER[self._history.method.last]):
            self._items.reindex(method, DIM, kind="graph", k=2)

    def calibrate(self) -> None:
        self._as_job(lambda: self._resident.coordinator.monitor.adjust(rows_changed=True))

    def check(self) -> None:
        report = self._items.check()
        assert (report.problems, report.repairs) == ((), ()), report

    def _as_job(self, work: Callable[[], None]) -> None:
        self._resident.coordinator.jobs.submit("maintenance", work).wait()

    def fold(self) -> None:
        self._as_job(partial(self._resident.shard.flush, True))

    def merge(self) -> None:
        self._as_job(self._resident.shard.merge)

    def save(self) -> None:
        self._as_job(self._resident.shard.save_derived)

    def tick(self) -> None:
        self._resident.coordinator.tick()
        self._resident.coordinator.wait_for_steps()

    def rest(self) -> None:
        self._resident.unload()

    def close(self) -> None:
        self._closing = True
        self._db.close()

    # The catalogue.

    def _set_alias(self, alias: str, name: str | None) -> None:
        aliases, stamps = self._history.catalogue.last
        aliases = {each: target for each, target in (aliases | {alias: name}).items() if target}
        with self._history.catalogue.becoming(Catalogue(aliases, stamps)):
            self._db.set_alias(alias, name) if name else self._db.delete_alias(alias)

    def switch_alias(self) -> None:
        self._set_alias("live", _OTHER[self._history.catalogue.last.aliases["live"]])

    def toggle_alias(self) -> None:
        self._set_alias("spare", None if "spare" in self._history.catalogue.last.aliases else "items")

    def replace_collection(self) -> None:
        """Switch away from a collection, drop it, and make another of its name."""
        name = self._history.catalogue.last.aliases["live"]
        self.switch_alias()
        aliases, stamps = self._history.catalogue.last
        with self._history.catalogue.becoming(Catalogue(aliases, stamps | {name: (stamp := self._new_stamp())})):
            self._db.drop_collection(name)
            _create(self._db, name, stamp)


def _lay_out(folder: Path) -> None:
    """`_FIRST`, with a previous generation, dead rows, a fresh tail, and saved indexes of a field and of the text."""
    rows = list(_FIRST.rows().items())
    with annsvc.open(folder) as db:
        items = db.create_collection("items", DIM)
        items.upsert(*_batch(dict(rows[:-3])))
        items.configure(text_field=_FIRST.text_field)
        for method in (_OTHER[_FIRST.method], _FIRST.method):
            items.reindex(method, DIM, kind="graph", k=2)
        items.count({"tag": 0})
        db._known["items"][1].shard.save_derived()
        items.upsert(*_batch(dict(rows[:2] + rows[-3:])))
        for name, stamp in _FIRST.catalogue.stamps.items():
            _create(db, name, stamp)
        db.set_alias("live", _FIRST.catalogue.aliases["live"])


def schedules(scratch: Path, seeds: Iterable[int]) -> Iterator[str]:
    """For each seed, what went wrong in its schedule, or an empty string."""
    with ExitStack() as stack:
        stack.enter_context(without_maintenance())
        stack.enter_context(mock.patch.object(segments, "WRITER_FLUSH_ROWS", 8))
        stack.enter_context(mock.patch.object(threads, "CORES", 1))
        stack.enter_context(mock.patch.object(files, "_sync", lambda *_, **__: None))
        compile_in_background().result()
        _lay_out(scratch / "first")
        for seed in seeds:
            shutil.copytree(scratch / "first", folder := scratch / "trial", copy_function=shutil.copyfile)
            try:
                with interleaved(seed) as turns:
                    Trial(folder, seed).run(turns)
            except (Exception, Deadlock):
                yield f"seed {seed}: {traceback.format_exc()}"
            else:
                yield ""
            shutil.rmtree(folder)
