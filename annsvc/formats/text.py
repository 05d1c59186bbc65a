"""The one place where bytes become text."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TextIO

from annsvc.formats.files import File
from annsvc.formats.frame import BadFile

# Longest first: the mark of UTF-32 starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLOCK = 1 << 20
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_UNDECODED = re.compile("[\udc80-\udcff]")
_DECODED = re.compile("[^\0-\x7f\udc80-\udcff]")
_FOREIGN_WORD = re.compile(r"[A-Za-z]{0,20}[^\0-\x7f](?:[A-Za-z]|[^\0-\x7f]){0,20}")
# What other code pages look like when read as Windows-1252: runs of accents, or symbols and capitals inside words.
_NOT_WESTERN = re.compile(
    r"[\udc80-\udcff]|[À-ÿ]{3}|[^\0-\x7f]{4}|[a-z][À-ÖØ-ÞŠŒŽŸ]|[‚ƒ†‡ˆ‰˜¤¦¨¬¯¸]|[A-Za-z][„¡¢£¥§©±²³¶¹¼½¾¿™›”][a-z]"
)
MAX_LINE = 64 << 20


@dataclass(frozen=True)
class Text:
    file: File
    encoding: str
    notes: tuple[str, ...] = ()

    @contextmanager
    def open(self) -> Iterator[TextIO]:
        """Line ends stay as written. An undecodable byte becomes a lone surrogate, which makes its row a bad one."""
        with self.file.open() as raw, io.TextIOWrapper(raw, self.encoding, "surrogateescape", newline="") as stream:
            try:
                yield stream
            except UnicodeError as error:
                raise BadFile(f"it is not valid {self.encoding} ({error}); name the encoding with --encoding") from None

    def head(self, count: int) -> str:
        with self.open() as stream:
            return stream.read(count).lstrip("\ufeff")

    def lines(self) -> Iterator[str]:
        with self.open() as stream:
            while line := stream.readline(MAX_LINE):
                if len(line) == MAX_LINE:
                    raise BadFile(f"it has a line of over {MAX_LINE:,} characters, which is too long to be a row")
                # Files that were joined have a byte-order mark each, and DOS ends a file with Ctrl-Z.
                yield line.lstrip("\ufeff\x1a")


def decode(file: File, encoding: str | None) -> Text:
    head = file.head(4096)
    for mark, marked in _MARKS:
        if head.startswith(mark):
            return Text(file, marked)
    if encoding:
        return Text(file, encoding)
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 > 10 * min(even, odd):
        return Text(file, "utf-16-be" if even > odd else "utf-16-le")
    if len(_CONTROL.findall(head)) > 1 + len(head) // 30:
        raise BadFile("it is neither text nor a known binary format; name its format with --format")
    return Text(file, "utf-8") if _is_utf8(file) else _code_page(file)


def _is_utf8(file: File) -> bool:
    """Real UTF-8 with a few damaged rows counts, since a code page hardly ever forms a valid sequence."""
    valid = invalid = 0
    with Text(file, "utf-8").open() as stream:
        while valid < 100 and invalid < 100 and (block := stream.read(_BLOCK)):
            if not block.isascii():
                valid += len(_DECODED.findall(block))
                invalid += len(_UNDECODED.findall(block))
    return valid >= invalid


def _code_page(file: File) -> Text:
    """Nothing in a file names its code page. Take the commonest only if it reads as Western text, and say so."""
    example = ""
    for number, line in enumerate(Text(file, "cp1252").lines(), 1):
        if line.isascii():
            continue
        for word in _FOREIGN_WORD.findall(line):
            example = example or f'line {number} has "{word}"'
            if _NOT_WESTERN.search(word):
                raise BadFile(
                    f"line {number} is neither UTF-8 nor plausible Windows-1252 ({word!r}); name the file's code "
                    "page with --encoding, such as cp1250, cp1251, cp1252, cp850, mac_roman, shift_jis or gbk"
                )
    return Text(file, "cp1252", (f"not UTF-8, so read as Windows-1252: {example}; if that is wrong, pass --encoding",))
