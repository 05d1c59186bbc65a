"""Split text into the words that keyword search compares, and stem them.

SQLite's own tokenizers take a whole Chinese sentence for one word, and fold neither full-width forms nor "ß".

A word may have several forms, with "|" between them, and two words match if they share one. A stemmer needs the accents
that a query may lack, so "aimées" has both its own stem and that of "aimees". Whatever matches without a language
therefore matches with one.
"""

import re
import threading
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import pairwise

import Stemmer

from annsvc.errors import FailedPrecondition
from annsvc.storage.text_letters import BREAK, HAN, UNSPACED, plain, spelled

Term = tuple[str, ...]  # Words that must follow each other.

OR = "|"
MAX_FORMS = 4  # Two stems of a word, and two of the longer word that it begins.
_LONGEST_STEMMED = 100  # Anything longer is no word of a language, and some stemmers take quadratic time.
_PROSE = re.compile(r"[^_\d]+")
_IS_HAN, _CHARACTER, _RUN = re.compile(f"[{HAN}]"), re.compile(f"([{UNSPACED}])"), re.compile(f"([{UNSPACED}]+)")
_stemmers = threading.local()  # A stemmer keeps the word that it is working on, so threads cannot share one.


def rules(language: str) -> str:
    """Names all that decides a text's words. An index made under other rules is built again."""
    stemming = f", {language} by PyStemmer {Stemmer.version()}" if language else ""
    return f"2, Unicode {unicodedata.unidata_version}{stemming}"


def _stems(text: str, language: str) -> list[str]:
    """The plain stem of each word of a text in lower case."""
    if (stemmer := getattr(_stemmers, language, None)) is None:
        if language not in Stemmer.algorithms():
            raise FailedPrecondition(
                f"PyStemmer {Stemmer.version()} cannot stem {language}: upgrade it, or configure another text_language"
            )
        setattr(_stemmers, language, stemmer := Stemmer.Stemmer(language, 0))  # Its cache is slower than stemming.
    unstemmed = text.split()
    stems = plain(" ".join([stemmer.stemWord(word) if len(word) <= _LONGEST_STEMMED else word for word in unstemmed]))
    return [stem or plain(word) for stem, word in zip(stems.split(" "), unstemmed, strict=True)]


def _either(forms: Iterable[str]) -> str:
    return OR.join(sorted(set(forms)))


def compared(spellings: Sequence[str], language: str) -> list[str]:
    """Words as they are spelled, in the forms in which they are compared."""
    text = " ".join(spellings)
    if not (language and text):
        return plain(text).split()
    lower = (text.replace("I", "ı").replace("İ", "i") if language == "turkish" else text).casefold()
    stems = _stems(lower, language)
    if (unaccented := plain(text)) == lower:
        return stems
    pairs = zip(stems, _stems(unaccented, language), strict=True)
    return [stem if stem == other else _either((stem, other)) for stem, other in pairs]


def _parted(text: str) -> list[str]:
    return text.replace("_", " ").replace("-", " ").split()


def words(text: str, language: str = "") -> list[str]:
    """The words of a stored text. In a script without spaces, each character is one.

    An invisible break parts words, and the first of them also stands for them all written as one.
    """
    text = spelled(text)
    spellings = _parted(text if text.isascii() else " ".join(_CHARACTER.split(text)))
    if BREAK not in text:
        return compared(spellings, language)
    parts: list[str] = []
    wholes = {}
    for spelling in spellings:
        if len(own := spelling.replace(BREAK, " ").split()) > 1:
            wholes[len(parts)] = "".join(own)
        parts += own
    found = compared(parts, language)
    for at, whole in zip(wholes, compared(list(wholes.values()), language), strict=True):
        found[at] = _either([*found[at].split(OR), *whole.split(OR)])
    return found


def terms(query: str) -> dict[Term, list[Term]]:
    """The distinct terms of a query as it spells them, each with those that stand in for it if no row holds it.

    Joined words, as in "os.path" or "SKU-12", are one term, or every row with "SKU" would compete with the right one.
    In prose, as in "thread-safe" or "read/write", the words count on their own as well.
    A script without spaces gives each pair of neighbours, and each Han character, since one can be a word.
    A query with invisible breaks is read both with and without them.
    """
    found: dict[Term, list[Term]] = {}
    if BREAK in (text := spelled(query)):
        text = f"{text.replace(BREAK, ' ')} {text.replace(BREAK, '')}"
    for position, piece in enumerate(_RUN.split(text)):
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
