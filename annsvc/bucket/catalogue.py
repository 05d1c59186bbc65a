"""The collections and aliases of a bucket, and what is to be cleaned up there: the notes of one log."""

import math
import random
import secrets
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import NamedTuple

from annsvc.bucket import cleanup, writer
from annsvc.bucket.bucket import Bucket
from annsvc.bucket.framing import BadObject
from annsvc.bucket.log import Log
from annsvc.bucket.replica import Notes, Replica
from annsvc.engine import naming
from annsvc.errors import AlreadyExists, Error, InvalidArgument
from annsvc.types import Schema

NAME = "catalogue"
DEFAULT_KEEP_SECONDS = 86_400
_COLLECTION, _ALIAS, _KEEP = "collection/", "alias/", "keep_log_seconds"
_SUPERSEDED, _DROPPED = "superseded/", "dropped/"  # With a log's name: since when some, or all, of it is only history.
_CHECKPOINT_ENTRIES = 64
_ROUNDS = 8  # A busy log is trimmed so many times within the time for which it is kept.


class Listing(NamedTuple):
    schema: Schema
    logs: tuple[str, ...]  # One for each shard. No other collection ever has these names.


def listing_in(notes: Notes, name: str) -> Listing | None:
    note = notes.get(_COLLECTION + name)
    return Listing(Schema(**note["schema"]), tuple(note["logs"])) if note else None


def names_in(notes: Notes) -> list[str]:
    return sorted(_under(notes, _COLLECTION))


def logs_in(notes: Notes) -> set[str]:
    return {log for note in _under(notes, _COLLECTION).values() for log in note["logs"]}


def aliases_in(notes: Notes) -> dict[str, str]:
    return dict(sorted(_under(notes, _ALIAS).items()))


def target_in(notes: Notes, name: str) -> str:
    return notes.get(_ALIAS + name, name)


def check_free(notes: Notes, wanted: Iterable[str]) -> None:
    names, aliases = _under(notes, _COLLECTION), _under(notes, _ALIAS)
    for name in wanted:
        if refusal := naming.name_refusal(name, names, aliases):
            raise refusal


def new_log_name() -> str:
    return secrets.token_hex(8)


def _under(notes: Notes, prefix: str) -> dict:
    return {key.removeprefix(prefix): note for key, note in notes.items() if key.startswith(prefix)}


class Catalogue:
    def __init__(self, bucket: Bucket, max_staleness: float) -> None:
        self.bucket, self.replica = bucket, Replica(Log(bucket, NAME), None, max_staleness)
        self._due: tuple[Notes, float] = {}, math.inf
        self._delay = random.uniform(0, 0.05)  # As a share of the time kept, so that servers seldom clean up at once.

    def join(self, keep_log_seconds: float | None = None) -> None:
        """Start a database in the bucket, unless it has one. The time to keep the log holds for all servers."""
        if not (
            keep_log_seconds is None or (isinstance(keep_log_seconds, int | float) and 0 < keep_log_seconds < 1e10)
        ):
            raise InvalidArgument(f"keep_log_seconds must be a positive number, not {keep_log_seconds!r:.40}")
        self.bucket.check_conditions()
        if self.replica.log.is_unused():
            self.replica.log.create()
        self.replica.follow()
        if keep_log_seconds not in (None, self.keep_seconds):
            self.replica.change_notes(lambda _: {_KEEP: keep_log_seconds})

    @property
    def keep_seconds(self) -> float:
        return self.replica.notes.get(_KEEP, DEFAULT_KEEP_SECONDS)

    def read(self, max_staleness: float | None = None) -> Notes:
        self.replica.catch_up(max_staleness)
        return self.replica.notes

    def create(self, schema: Schema, shards: int) -> None:
        listing = Listing(schema, tuple(new_log_name() for _ in range(shards)))
        self.bucket.map(lambda name: Log(self.bucket, name).create(), listing.logs)
        self.add([listing], {})

    def add(self, listings: Sequence[Listing], aliases: Mapping[str, str]) -> None:
        """List collections whose logs exist, all or none. The logs of those that are refused are deleted."""

        def listed(notes: Notes) -> Notes:
            check_free(notes, [*names, *aliases])
            new = {
                _COLLECTION + schema.name: {"schema": asdict(schema), "logs": list(logs)} for schema, logs in listings
            }
            return new | {_ALIAS + alias: name for alias, name in aliases.items()}

        names, ours = [listing.schema.name for listing in listings], listings[0].logs[0]
        try:
            first = self.replica.change_notes(listed, f"create {names}", ours)  # Another, if this call is a repeat.
        except AlreadyExists:
            self.discard(listings)
            raise
        if first != ours:
            self.discard(listings)

    def discard(self, listings: Sequence[Listing]) -> None:
        """Delete the logs of collections that were never listed."""
        with suppress(Error):
            for name in (name for listing in listings for name in listing.logs):
                cleanup.erase(Log(self.bucket, name))

    def drop(self, name: str) -> None:
        logs: list[str] = []

        def unlisted(notes: Notes) -> Notes:
            if (listing := listing_in(notes, name)) is None:
                raise naming.no_such_collection(name, aliases_in(notes))
            logs[:] = listing.logs
            gone = [_COLLECTION + name, *(_ALIAS + alias for alias, to in aliases_in(notes).items() if to == name)]
            gone += [_SUPERSEDED + log for log in logs]
            return {**dict.fromkeys(gone), **{_DROPPED + log: time.time() for log in logs}}

        # A server that has yet to hear of the drop must not acknowledge a write there.
        for log in self.replica.change_notes(unlisted, f"drop {name}", logs):
            with suppress(BadObject):
                Replica(Log(self.bucket, log), None, 0).change_notes(lambda _: {writer.DROPPED: True})

    def set_alias(self, alias: str, name: str | None) -> None:
        def changed(notes: Notes) -> Notes:
            if refusal := naming.alias_refusal(alias, name, _under(notes, _COLLECTION), _under(notes, _ALIAS)):
                raise refusal
            return {_ALIAS + alias: name}

        self.replica.change_notes(changed, f"alias {alias} {name}")

    def note_superseded(self, log: Log, since: float | None = None) -> None:
        """A log has a new checkpoint, so what came before can go in time. Nothing else makes a clean-up look at it."""
        key = _SUPERSEDED + log.name
        with suppress(Error):  # Its next checkpoint says so again.
            self.replica.change_notes(
                lambda notes: {} if key in notes or _DROPPED + log.name in notes else {key: since or time.time()}
            )

    def _history(self, notes: Notes) -> Mapping[str, float]:
        return {key: since for key, since in notes.items() if key.startswith((_SUPERSEDED, _DROPPED))}

    def work_wait(self) -> float:
        """The seconds until `work` has something to do. This sends no request."""
        ledger = self.replica.follower.ledger
        if ledger.position - ledger.checkpoint.position >= _CHECKPOINT_ENTRIES:
            return 0
        if self._due[0] is not (notes := ledger.notes):
            self._due = notes, min(self._history(notes).values(), default=math.inf)
        return self._due[1] + self.keep_seconds * (1 + self._delay) - time.time()

    def work(self, go_on: Callable[[], bool]) -> None:
        """Make a checkpoint of the catalogue, and clean up, as far as either is due."""
        with self.replica.exclusively() as follower:
            follower.follow()
            if follower.ledger.position - follower.ledger.checkpoint.position >= _CHECKPOINT_ENTRIES:
                follower.publish(follower.draft()())
                self.note_superseded(self.replica.log)
        before, failure = time.time() - self.keep_seconds, None
        for key, since in self._history(self.replica.notes).items():
            try:
                if since <= before and go_on():
                    self._clean(key, before)
            except BadObject as error:  # It must not keep the other logs from being cleaned.
                failure = error
        if failure:
            raise failure

    def _clean(self, key: str, before: float) -> None:
        log = Log(self.bucket, key.partition("/")[2])
        if key.startswith(_DROPPED):
            cleanup.erase(log)
            self.replica.change_notes(lambda _: {key: None})
            return
        latest, later = log.root().checkpoint, cleanup.trim(log, before)
        since = later and max(later, before + self.keep_seconds / _ROUNDS)
        self.replica.change_notes(lambda notes: {key: since} if key in notes else {})
        if since is None and log.root().checkpoint != latest:  # Its server may have seen the note still there.
            self.note_superseded(log)
