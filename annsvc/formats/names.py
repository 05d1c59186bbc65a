"""What the name of a column says about it."""

import re
from collections.abc import Iterable
from enum import IntEnum

_SURE_ID = re.compile(r"_?ids?")
_LIKELY_ID = re.compile(r".+[_ -]ids?|(doc|item|row|chunk|i)id|u?uid|guid|pk|keys?|identifier|words?|vocab|tokens?")
_ROW_INDEX = re.compile(r"|unnamed: ?[0-9.]+|__index_level_0__|__null_dask_index__")
_LABEL = re.compile(
    r"(.+[_ -])?(id|label|class|target|category|cluster|index|idx|year)s?|no\.?|nr\.?|row|col|#|split|fold"
)
_PROSE = re.compile(r"(.+[_ -])?(title|text|description|content|body|sentence|document|chunk|passage|review)s?")
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_VECTOR = r"(embedding|embed|embd|emb|vector|vec)s?"
_FEATURES = r"feats?|.*features?"
_WRITING = ("b", "base", "bytes", "blob", "raw", "hex", "data", "json", "str")  # As in "embedding_b64".


class Naming(IntEnum):
    """How plainly a name says that its column holds the vectors."""

    NONE = 0
    HINT = 1  # "features", "values"
    PART = 2  # "title_vector", "emb_0"
    WHOLE = 3  # "embedding"


def fold(name: str) -> str:
    return name.strip().casefold()


def listed(names: Iterable[str]) -> str:
    quoted = [f'"{name:.40}"' for name in names]
    return ", ".join(quoted if len(quoted) <= 8 else [*quoted[:5], "...", *quoted[-2:]])


def is_id(name: str) -> bool:
    return bool(_SURE_ID.fullmatch(fold(name)))


def is_likely_id(name: str) -> bool:
    return bool(_LIKELY_ID.fullmatch(fold(name)))


def is_row_index(name: str) -> bool:
    """Whether this is what pandas, Dask or R call an index that has no name."""
    return bool(_ROW_INDEX.fullmatch(fold(name)))


def is_label(name: str) -> bool:
    return bool(_LABEL.fullmatch(fold(name)))


def is_prose(name: str) -> bool:
    return bool(_PROSE.fullmatch(fold(name)))


def is_known(name: str) -> bool:
    """Whether this reads as the name of a column, rather than as a title or a value."""
    return is_label(name) or is_likely_id(name) or bool(re.fullmatch(r"_id|name|(embed|vector)\w*|emb|vec", fold(name)))


def naming(name: str) -> Naming:
    """By whole words, so that "featured" and "members" say nothing."""
    if re.fullmatch(_VECTOR, fold(name)):
        return Naming.WHOLE
    words = _words(name)
    if any(re.fullmatch(rf".*({_VECTOR}|embed.*|vector.*)", word) for word in words):
        return Naming.PART
    return Naming.HINT if fold(name) == "values" or any(re.fullmatch(_FEATURES, w) for w in words) else Naming.NONE


def promises_vectors(name: str) -> bool:
    """True of "text_embedding", but not of "embedding_model" or "has_embedding", which only tell of them."""
    words = _words(name)
    while len(words) > 1 and words[-1] in _WRITING:
        words.pop()
    if not words or words[0] in ("has", "is", "n", "num"):
        return False
    return words == ["values"] or bool(re.fullmatch(f".*{_VECTOR}|{_FEATURES}", words[-1]))


def _words(name: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(name)]
