"""One part of a text index: an FTS5 table in memory, and the file that keeps it.

SQLite does not checksum its pages, and a flipped bit in a list of rows reads as other rows. So the table is never
searched on disk: its file is verified whole as it is loaded.
"""

import hashlib
import sqlite3
import weakref
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import cache
from itertools import chain, zip_longest
from typing import NamedTuple

import numpy as np

from annsvc.errors import FailedPrecondition
from annsvc.runtime import progress
from annsvc.storage import forks
from annsvc.storage.growing import Growing
from annsvc.storage.text_words import MAX_FORMS, OR, Term

# A text is one row's words at one time. A row whose text was updated has several, of which the last counts.
TEXT = np.dtype([("row", "<i4"), ("length", "<i4"), ("digest", "<u8")])

# The words arrive folded and with spaces between them, and the "ascii" tokenizer leaves all else alone.
# Each further form of a word is in a further column, at the same position.
_COLUMNS = ", ".join(f"form{number}" for number in range(MAX_FORMS))
_INSERT = f"INSERT INTO texts (rowid, {_COLUMNS}) VALUES (?{', ?' * MAX_FORMS})"
_NO_FORM = "·"  # Keeps the position of a word that has no form for a column. No word is spelled so.
_TABLES = f"""
CREATE VIRTUAL TABLE texts USING fts5({_COLUMNS}, content='', columnsize=0, tokenize='ascii');
CREATE VIRTUAL TABLE places USING fts5vocab(texts, instance);
"""
_CACHED_TERMS = 256
_WORD_BYTES = 32_768  # FTS5 keeps no more of a word.


class Coverage(NamedTuple):
    """How many of a store's rows, and of its revisions, an index has taken in."""

    rows: int = 0
    revisions: int = 0


class Postings(NamedTuple):
    texts: np.ndarray  # The numbers of the texts that hold a term,
    counts: np.ndarray  # and how often each does.

    @staticmethod
    def joined(pieces: Sequence["Postings"]) -> "Postings":
        return Postings(*map(np.concatenate, zip(*pieces, strict=True)))


def digest(data: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(data, digest_size=8).digest())


def _connect() -> sqlite3.Connection:
    return sqlite3.connect(":memory:", check_same_thread=False)


def _create_tables(connection: sqlite3.Connection) -> None:
    try:
        connection.executescript(_TABLES)
    except sqlite3.OperationalError as error:
        if "no such module" not in str(error):
            raise
        raise FailedPrecondition(
            f"keyword search needs SQLite's FTS5 extension, which this Python's SQLite {sqlite3.sqlite_version} lacks. "
            "Use a Python whose SQLite has it, such as one from python.org or conda-forge"
        ) from None


def can_be_stored() -> bool:
    """Both FTS5 and serialisation are optional in SQLite. Without the second, an index lives only in memory."""
    with closing(_connect()) as connection:
        try:
            _create_tables(connection)
            connection.deserialize(connection.serialize())
        except (FailedPrecondition, AttributeError, sqlite3.NotSupportedError):
            return False
    return True


def _columns(text: str) -> list[str]:
    columns = [text]
    if OR in text:
        forms = zip_longest(*(word.split(OR) for word in text.split()), fillvalue=_NO_FORM)
        columns = list(map(" ".join, forms))
    return columns + [""] * (MAX_FORMS - len(columns))


def _placed(text: str, first: int) -> Iterator[tuple[int, str]]:
    """Each form that the table holds of a text, after its position."""
    return chain.from_iterable(enumerate(column.split(), first) for column in _columns(text))


def checksum(words: Sequence[str]) -> int:
    """Σ CRC-32 of a form × its position, which `TextPart.add_checksums` finds again from the postings."""
    return sum(zlib.crc32(form.encode()[:_WORD_BYTES]) * place for place, form in _placed(" ".join(words), 1)) % 2**64


class TextPart:
    """Any thread may ask for postings. `follows` is the `identity` of the part before, which exposes a stale file."""

    def __init__(self, follows: int, coverage: Coverage, stored: dict[str, np.ndarray] | None = None) -> None:
        self.follows, self.coverage = follows, coverage
        self.texts = Growing(np.empty(0, TEXT) if stored is None else stored["texts"])
        self.words = int(self.texts.array["length"].sum())
        self._cached: dict[Term, Postings] = {}  # The most recently used comes last.
        self._lock, self._added = forks.reader_lock(), 0
        self._connection = _connect()
        weakref.finalize(self, self._connection.close)
        if stored is None:
            _create_tables(self._connection)
        else:
            self._connection.deserialize(stored["table"].data)
        self._measure()

    def arrays(self) -> dict[str, np.ndarray]:
        with self._lock:
            table = np.frombuffer(self._connection.serialize(), np.uint8)
        return {
            "follows": np.array(self.follows, np.uint64),
            "mark": np.array(self.coverage),
            "texts": self.texts.array,
            "table": table,
        }

    def identity(self) -> int:
        return digest(repr((self.follows, *self.coverage)).encode() + self.texts.array.tobytes())

    def _measure(self) -> None:
        [(pages,)], [(size,)] = (self._connection.execute(f"PRAGMA page_{name}") for name in ("count", "size"))
        self.nbytes = pages * size

    def add(self, first: int, texts: np.ndarray, words: Sequence[str]) -> None:
        """The texts are numbered from `first`."""
        with self._lock:
            with self._connection:
                self._connection.executemany(_INSERT, ((at, *_columns(text)) for at, text in enumerate(words, first)))
            self._added += 1
            if self._cached:
                self._extend_cached(first, words)
            self._measure()
        self.texts.extend(texts)
        self.words += int(texts["length"].sum())

    def _extend_cached(self, first: int, words: Sequence[str]) -> None:
        """FTS5 lists a word's places only from the start, which takes long for a common one."""
        places = defaultdict(list)
        for number, text in enumerate(words, first):
            for place, form in _placed(text, number << 32):
                places[form].append(place)
        for term, known in self._cached.items():
            if not places.keys().isdisjoint(term[0].split(OR)):
                new = _postings(term, lambda form: np.array(places.get(form, ()), np.int64))
                self._cached[term] = Postings.joined([known, new])

    def postings(self, terms: Sequence[Term]) -> list[Postings]:
        """They may name texts that were added meanwhile, and are sure only of those that were there before."""
        places, found, added = cache(self._places), [], self._added
        for term in terms:
            progress.checkpoint()
            with self._lock:
                found.append(self._cached.pop(term) if term in self._cached else _postings(term, places))
                if self._added == added:
                    self._cached[term] = found[-1]
                if len(self._cached) > _CACHED_TERMS:
                    del self._cached[next(iter(self._cached))]
        return found

    def add_checksums(self, sums: np.ndarray) -> None:
        """Add to `sums[number]` the `checksum` of each text that has a place there."""
        query = """SELECT CAST(term AS BLOB), group_concat(doc << 32 | "offset") FROM places
                   WHERE term >= CAST(? AS TEXT) GROUP BY term ORDER BY term LIMIT ?"""
        start = b""
        while True:
            progress.checkpoint()
            with self._lock:
                found = self._connection.execute(query, (start, _CACHED_TERMS)).fetchall()
            if not found:
                return
            places = np.fromstring(",".join(listed for _, listed in found), np.uint64, sep=",")
            crcs = np.array([zlib.crc32(word) for word, _ in found], np.uint64)
            terms = crcs.repeat([listed.count(",") + 1 for _, listed in found]) * (places % 2**32 + 1)
            numbers = (places // 2**32).astype(np.int64)
            np.add.at(sums, numbers[numbers < len(sums)], terms[numbers < len(sums)])
            start = found[-1][0] + b"\1"

    def _places(self, form: str) -> np.ndarray:
        """Each occurrence, as its text's number × 2³² + its position. One string crosses into Python fastest."""
        query = 'SELECT group_concat(doc << 32 | "offset") FROM places WHERE term = ?'
        [(listed,)] = self._connection.execute(query, (form,))
        return np.fromstring(listed or "", np.int64, sep=",")


def _postings(term: Term, places: Callable[[str], np.ndarray]) -> Postings:
    def of_any_form(word: str) -> np.ndarray:
        return np.unique(np.concatenate(list(map(places, word.split(OR))))) if OR in word else places(word)

    ends = of_any_form(term[0])
    for word in term[1:]:
        if len(ends):
            ends = np.intersect1d(ends + 1, of_any_form(word), assume_unique=True)
    texts, counts = np.unique(ends >> 32, return_counts=True)
    return Postings(texts.astype(np.int32), counts.astype(np.int32))
