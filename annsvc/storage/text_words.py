"""Split text into the words that keyword search compares.

SQLite's own tokenizers take a whole Chinese sentence for one word, and fold neither full-width forms nor "ß".
"""

import re
import unicodedata
from itertools import pairwise

Term = tuple[str, ...]  # Words that must follow each other.

RULES = f"1, Unicode {unicodedata.unidata_version}"  # An index made under other rules is built again.

_JOINERS = dict.fromkeys("-/\u2010", "-") | dict.fromkeys("_.:@\\", "_")  # Those of prose, and those of code.
_PROSE = re.compile(r"[^_\d]+")
# Accents of Latin, Greek and Cyrillic, the optional vowels of Hebrew and Arabic, and characters that do not show.
# Other scripts' marks spell the word, and stay.
_IGNORED = re.compile(
    "[\u0300-\u036f\u1ab0-\u1aff\u1dc0-\u1dff\u0591-\u05bd\u05bf\u05c1\u05c2\u05c7\u0640\u064b-\u065f\u0670"
    "\u00ad\u200d\u2060\ufe00-\ufe0f\U000e0100-\U000e01ef]"
)
_UNACCENTED = {"ø": "o", "ł": "l", "đ": "d", "ħ": "h", "ı": "i", "æ": "ae", "œ": "oe"}  # They do not decompose.
_HAN = "\u3005-\u3007\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff"
# With Thai, Lao, Myanmar, Khmer, kana, and Hangul, which writes its particles onto the word.
_UNSPACED = _HAN + "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\uac00-\ud7af"
_IS_HAN, _CHARACTER, _RUN = re.compile(f"[{_HAN}]"), re.compile(f"([{_UNSPACED}])"), re.compile(f"([{_UNSPACED}]+)")


class _Classes(dict[int, str]):
    """A table for `str.translate`: letters, digits and marks stay, a joiner becomes "-" or "_", the rest a space."""

    def __missing__(self, code: int) -> str:
        character = chr(code)
        if unicodedata.category(character)[0] in "LNM":
            plain = _UNACCENTED.get(character, character)
        else:
            plain = _JOINERS.get(character, " ")
        if code <= 0xFFFF:  # Bounds the table.
            self[code] = plain
        return plain


_CLASSES = _Classes()


def _folded(text: str) -> str:
    if text.isascii():
        return text.lower().translate(_CLASSES)
    decomposed = unicodedata.normalize("NFKD", text.replace("™", " "))  # It would become the word's last letters.
    return unicodedata.normalize("NFC", _IGNORED.sub("", decomposed.casefold())).translate(_CLASSES)


def _parted(folded: str) -> list[str]:
    return folded.replace("_", " ").replace("-", " ").split()


def words(text: str) -> list[str]:
    """The words of a stored text. In a script without spaces, each character is one."""
    folded = _folded(text)
    return _parted(folded if folded.isascii() else " ".join(_CHARACTER.split(folded)))


def terms(query: str) -> dict[Term, list[Term]]:
    """The distinct terms of a query, each with those that stand in for it if no row holds it.

    Joined words, as in "os.path" or "SKU-12", are one term, or every row with "SKU" would compete with the right one.
    In prose, as in "thread-safe" or "read/write", the words count on their own as well.
    A script without spaces gives each pair of neighbours, and each Han character, since one can be a word.
    """
    found: dict[Term, list[Term]] = {}
    for position, piece in enumerate(_RUN.split(_folded(query))):
        if position % 2:
            found |= {(character,): [] for character in piece if len(piece) == 1 or _IS_HAN.match(character)}
            found |= {pair: [] for pair in pairwise(piece)}
            continue
        for joined in piece.split():
            parts: list[Term] = [(word,) for word in _parted(joined)]
            if len(parts) > 1:
                found[tuple(_parted(joined))] = parts
            if len(parts) == 1 or _PROSE.fullmatch(joined.strip("_-")):
                found |= {part: [] for part in parts}
    return found
