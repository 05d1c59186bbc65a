"""The fields of some rows, by the names that filters give them, and their values as labels."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import Any

from annsvc.inputs.filters import Scalar, key_of, values_at
from annsvc.inputs.rows import to_json

Metadata = Sequence[dict[str, Any]]
MOST = 100  # The fields that a list offers, or a table shows.
_LABEL = 48  # Characters.


def paths(metadata: Metadata) -> Counter[str]:
    """How many rows have each field, in the order in which they first appear. A nested one has a dotted path."""
    return Counter(path for row in metadata for path in dict.fromkeys(_leaves(row)))


def _leaves(fields: dict[str, Any]) -> Iterator[str]:
    for name, value in fields.items():
        items = value if isinstance(value, list) else [value]
        # No path leads on through a name that has a dot itself.
        objects = [] if "." in name else [item for item in items if item and isinstance(item, dict)]
        if not objects or len(objects) < len(items):
            yield name
        for item in objects:
            yield from (f"{name}.{path}" for path in _leaves(item))


def tallies(metadata: Metadata) -> dict[str, Counter[Any]]:
    """For each of the commonest fields that has values to compare, how many rows have which."""
    found = {
        path: Counter(key for row in metadata for key in set(map(key_of, values_at(row, path))))
        for path, _ in paths(metadata).most_common(MOST)
    }
    return {path: tally for path, tally in found.items() if tally}


def telling(found: dict[str, Counter[Any]], most_values: int) -> list[str]:
    """The fields that divide the rows into a few groups. Those that more rows have come first, then the finer ones."""
    fitting = [path for path, tally in found.items() if 1 < len(tally) <= most_values]
    return sorted(fitting, key=lambda path: (-found[path].total(), -len(found[path])))


def brief(value: Any) -> str:
    text = value if isinstance(value, str) else to_json(value)
    return text if len(text) <= _LABEL else text[: _LABEL - 1] + "…"


def labels(values: Sequence[Scalar], taken: Sequence[str] = ()) -> list[str]:
    """Short, and different for different values. A string that would be unseen, or read as another value, is quoted."""
    others = {*taken, *(to_json(value) for value in values if not isinstance(value, str))}

    def text(value: Scalar) -> str:
        is_clear = isinstance(value, str) and value and value == " ".join(value.split()) and value not in others
        return str(value) if is_clear else to_json(value)

    return _shortened([text(value) for value in values])


def _shortened(texts: list[str]) -> list[str]:
    """Long texts that begin alike keep their start, and go on from just before where they part."""
    short, alike = list(map(brief, texts)), defaultdict(list)
    for at, label in enumerate(short):
        alike[label].append(at)
    for places in alike.values():
        if len({texts[at] for at in places}) > 1:
            columns = zip_longest(*(texts[at] for at in places))
            start = next(at for at, column in enumerate(columns) if len(set(column)) > 1) - _LABEL // 4
            for at, rest in zip(places, _shortened([texts[at][start:] for at in places]), strict=True):
                short[at] = f"{texts[at][: _LABEL // 2]}…{rest}"
    return short
