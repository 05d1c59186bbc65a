"""Word vectors: the text of word2vec, fastText and GloVe, and word2vec's binary form. The words are the ids."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from annsvc.formats import names
from annsvc.formats.cells import BadRow, is_number, is_whole, wrong_length
from annsvc.formats.files import File
from annsvc.formats.frame import EMPTY, SAMPLE_ROWS, Array, BadFile, Block, Frame, grouped
from annsvc.formats.text import Text
from annsvc.runtime.limits import MAX_ID_BYTES

BINARY_HEADER = re.compile(rb"([0-9]{1,18}) ([1-9][0-9]{0,8}) ?\r?\n")
_TEXT_HEADER = re.compile(r"([0-9]{1,18}) +([1-9][0-9]{0,8})")
_FRACTION = re.compile(r"-?[0-9]*\.[0-9]+(?:[eE][-+]?[0-9]+)?")
_BLOCK = 1 << 20


def _tokens(line: str) -> list[str]:
    # Not str.split(): a no-break space is a word in fastText's files.
    tokens = line.replace("\t", " ").split(" ")
    return [token for token in tokens if token] if "" in tokens else tokens


def _lines(text: Text) -> Iterator[tuple[int, str]]:
    stripped = (line.strip(" \t\r\n") for line in text.lines())
    return ((number, line) for number, line in enumerate(stripped, 1) if line)


def _header(lines: list[str]) -> tuple[int, int] | None:
    claim = _TEXT_HEADER.fullmatch(lines[0])
    return (int(claim[1]), int(claim[2])) if claim and all(len(_tokens(line)) != 2 for line in lines[1:2]) else None


def looks_like_words(text: Text) -> bool:
    lines = [line for _, line in islice(_lines(text), SAMPLE_ROWS)]
    if len(lines) > 1 and _header(lines):
        return True
    rows = [_tokens(line) for line in lines]
    if not rows or len(rows[0]) < 3 or not all(map(is_number, rows[0][1:])) or "," in "".join(rows[0][1:]):
        return False
    if names.is_known(rows[0][0]) and all(map(str.isdecimal, rows[0][1:])):
        return False  # A header such as "id 0 1 2".
    words = [row[0] for row in rows]
    if " " not in lines[0] or all(map(is_number, words[:20])) or all(re.search("[,;|]", word) for word in words):
        return False
    # Words do not repeat, and no id or label stands between a word and its fractions, or after them.
    whole = [all(is_whole(row[at]) for row in rows if len(row) > 2) for at in (1, -1)]
    fractions = sum(not is_whole(token) for token in rows[0][1:])
    has_label = len(rows) > 1 and any(whole) and fractions >= max(1, len(rows[0]) - 4)
    return len(set(words)) >= 0.98 * len(words) and not has_label


def _frame(format: str, rows: int, dim: int, records: Callable[[], Iterator[tuple[int, Any]]], **facts: Any) -> Frame:
    """A record is a word and its vector."""

    def blocks(_names: Sequence[str], size: int, _rest: bool) -> Iterator[Block]:
        for places, pairs, faults in grouped(records(), size, (None, None)):
            words, vectors = zip(*pairs, strict=True)
            columns = {"words": list(words), "vectors": np.stack(vectors) if format == "word2vec" else vectors}
            yield Block(places, columns, None, faults)

    arrays = {"words": Array((rows,), np.dtype("U")), "vectors": Array((rows, dim), np.dtype("f4"))}
    return Frame(format, blocks, arrays=arrays, names="none", **facts)


def read_words(text: Text) -> Frame:
    lines = [line for _, line in islice(_lines(text), SAMPLE_ROWS)]
    if not lines:
        return EMPTY
    claim = _header(lines)
    rows = sum(1 for _ in _lines(text)) - bool(claim)
    lengths = Counter(len(_tokens(line)) - 1 for line in lines[bool(claim) :])
    if claim and claim[0] > rows:
        raise BadFile(f"the header claims {claim[0]:,} words, but the file holds {rows:,}: it is cut short")
    if not rows:
        return EMPTY
    dim = claim[1] if claim else lengths.most_common(1)[0][0]
    if not dim or dim not in lengths:
        wanted = f"the {dim:,} values that the header claims" if claim else "values"
        raise BadFile(f"its first lines do not hold a word and {wanted}")

    def parse(line: str) -> tuple[str, list[str]] | BadRow:
        tokens = _tokens(line)
        word = tokens[:-dim]  # Some of GloVe's words have spaces in them.
        if not word or any(map(_FRACTION.fullmatch, word[1:])):
            return wrong_length(len(tokens) - 1, dim)
        return " ".join(word), tokens[-dim:]

    def records() -> Iterator[tuple[int, Any]]:
        return ((number, parse(line)) for number, line in islice(_lines(text), bool(claim), None))

    notes = [*text.notes, "word vectors, with the words as ids"]
    if claim and claim[0] < rows:
        notes.append(f"the header claims {claim[0]:,} words, but all {rows:,} lines are read")
    return _frame("words", rows, dim, records, unit="line", notes=tuple(notes))


def looks_like_word2vec(head: bytes) -> bool:
    header = BINARY_HEADER.match(head)
    return bool(header and re.match(rb"[^ \n]+ [ -~]*[^ -~\t\r\n]", head[header.end() :]))


def read_word2vec(file: File, encoding: str | None) -> Frame:
    """After the header, each row is a word, a space, the float32 values and perhaps a line feed."""
    header = BINARY_HEADER.match(file.head(64))
    if not header:
        raise BadFile('it does not start with word2vec\'s header, "WORDS DIMENSION"')
    rows, dim, size = int(header[1]), int(header[2]), file.path().stat().st_size
    if rows * (4 * dim + 2) > size - header.end():
        raise BadFile(
            f"the header claims {rows:,} words of {dim:,} values, but the file has {size:,} bytes: it is cut short"
        )

    def records() -> Iterator[tuple[int, Any]]:
        with file.path().open("rb") as stream:
            stream.seek(header.end())
            held, at, longest = b"", 0, MAX_ID_BYTES + 2 + 4 * dim
            for row in range(rows):
                if len(held) - at < longest:
                    held, at = held[at:] + stream.read(_BLOCK + longest), 0
                space = held.find(b" ", at, at + MAX_ID_BYTES + 2)
                if space < 0 or space + 1 + 4 * dim > len(held):
                    raise BadFile(f"it is cut short or damaged at word {row:,} of {rows:,}")
                word = held[at:space].lstrip(b"\n").decode(encoding or "utf-8", "surrogateescape")
                yield row, (word, np.frombuffer(held, "<f4", dim, space + 1))
                at = space + 1 + 4 * dim
            if (held[at:] + stream.read(16)).strip():
                raise BadFile(f"there is more data after the {rows:,} words that its header claims")

    return _frame("word2vec", rows, dim, records, notes=("binary word vectors, with the words as ids",))
