"""Which characters keyword search takes for the same.

There are two levels. `spelled` removes only what does not change a word's spelling, so a stemmer can still read it.
`plain` then removes what people type in several ways: case, accents, and the letters of another language's keyboard.
"""

import re
import unicodedata
from collections.abc import Callable

BREAK = "\u200b"  # Stands for each invisible character that may, or may not, be meant to end a word.
HAN = "\u3005-\u3007\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff"
# With Thai, Lao, Myanmar, Khmer, kana, and Hangul, which writes its particles onto the word.
UNSPACED = HAN + "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\uac00-\ud7af"

# Besides the format characters (Cf): the rest of Unicode's "default ignorable" ones, and those that stretch a word.
_INVISIBLE = re.compile(
    "[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u2065\ufe00-\ufe0f\ufff0-\ufff8\U000e0000-\U000e0fff"
    "\u0640\u07fa\u180a]"
)
_PUNCTUATION = {
    **dict.fromkeys("\u200b\u200c\u180e", BREAK),
    **dict.fromkeys("-/\u2010\u2012\u2013\u2212\u058a\u05be", "-"),  # The joiners of prose,
    **dict.fromkeys("_.:@\\\u066b", "_"),  # and those of code and numbers.
    **dict.fromkeys("\u02b9\u02ba\u02bb\u02bc\u02bd\u02be\u02bf\u02c8\u02ca\u02cb\u02ee\ua78b\ua78c", " "),  # Like "'".
}
# Marks that a writer may leave out. Other marks spell the word, and stay.
_OPTIONAL = (
    "\u0300-\u036f\u0483-\u0489\u1ab0-\u1aff\u1dc0-\u1dff\u20d0-\u20ff\u2de0-\u2dff\ua66f-\ua67d\ua69e\ua69f"  # Accents
    "\ufe20-\ufe2f"
    "\u0591-\u05bd\u05bf\u05c1\u05c2\u05c4\u05c5\u05c7\ufb1e"  # Hebrew
    "\u0610-\u061a\u064b-\u065f\u0670\u06d6-\u06ed\u0897-\u089f\u08ca-\u08ff\U00010efa-\U00010eff"  # Arabic
    "\u0711\u0730-\u074a"  # Syriac
    "\u093c\u0951-\u0954"  # Devanagari's nukta and accents
)
_IS_OPTIONAL, _STRAY = re.compile(f"[{_OPTIONAL}]"), re.compile(f"(?<![^ _{BREAK}{UNSPACED}-])[{_OPTIONAL}]+")
_ALTERED_LATIN = re.compile(r"LATIN SMALL LETTER (?:DOTLESS )?([A-Z])(?: WITH .*| BAR)?")  # As in "ø", "ł" and "ı".
_LETTERS = {
    **{"æ": "ae", "œ": "oe", "ð": "d", "þ": "th", "ǝ": "ə"},
    # Persian, Urdu, Kurdish and Sindhi keyboards have their own forms of these Arabic letters.
    **dict.fromkeys("\u0671\u0672\u0673", "\u0627"),  # Alef
    **dict.fromkeys("\u06a9\u06aa", "\u0643"),  # Kaf
    **dict.fromkeys("\u0629\u06be\u06c1\u06c3\u06d5", "\u0647"),  # Heh, which is also typed for teh marbuta
    **dict.fromkeys("\u0649\u06cc\u06d2", "\u064a"),  # Yeh
    # One key on some keyboards, and two or three on others.
    **{"\u05f0": "\u05d5\u05d5", "\u05f1": "\u05d5\u05d9", "\u05f2": "\u05d9\u05d9"},  # Yiddish
    "\u09ce": "\u09a4\u09cd",  # Bengali's khanda ta
    **{chr(0xD7A + at): base + "\u0d4d" for at, base in enumerate("\u0d23\u0d28\u0d30\u0d32\u0d33\u0d15")},  # Chillus
    "\u0901": "\u0902",  # Hindi's two nasal signs
}


class _Table(dict[int, str]):
    """For `str.translate`. It asks its rule about each character when it first meets it."""

    def __init__(self, rule: Callable[[str], str]) -> None:
        self._rule = rule

    def __missing__(self, code: int) -> str:
        result = self._rule(chr(code))
        if code <= 0xFFFF:  # Bounds the table.
            self[code] = result
        return result


def _spelled(character: str) -> str:
    category = unicodedata.category(character)
    if character in _PUNCTUATION:
        return _PUNCTUATION[character]
    if category == "Cf" or _INVISIBLE.match(character):
        return ""
    return str(unicodedata.digit(character, character)) if category[0] in "LNM" else " "


def _plain(character: str) -> str:
    letters = _IS_OPTIONAL.sub("", unicodedata.normalize("NFD", character).casefold())
    return unicodedata.normalize("NFC", "".join(map(_base_letter, letters)))


def _base_letter(letter: str) -> str:
    latin = _ALTERED_LATIN.fullmatch(unicodedata.name(letter, ""))
    return latin[1].lower() if latin else _LETTERS.get(letter, letter)


_SPELLED, _PLAIN = _Table(_spelled), _Table(_plain)


def spelled(text: str) -> str:
    """Letters and marks stay, a digit becomes ASCII, a joiner "-" or "_", and whatever else shows becomes a space."""
    if text.isascii():
        return text.translate(_SPELLED)
    text = text.replace("™", " ").replace("℠", " ")  # They would become the word's last letters.
    return _STRAY.sub("", unicodedata.normalize("NFC", unicodedata.normalize("NFKD", text).translate(_SPELLED)))


def plain(text: str) -> str:
    """Of text that is `spelled`. No word of it vanishes, since none begins with an optional mark."""
    return text.lower() if text.isascii() else text.translate(_PLAIN)
