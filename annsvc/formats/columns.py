"""Decide from a sample of rows which columns hold the id and the vector. The others are metadata."""

import fnmatch
import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from annsvc.formats.cells import is_missing, is_number, is_vector, parse_vector
from annsvc.formats.files import natural_order
from annsvc.formats.options import ReadOptions
from annsvc.formats.part import BadFile, BadRow
from annsvc.types import IdType

Sample = Mapping[str, Sequence[Any]]
ColumnReader = Callable[[str], Iterable[Any]]  # All the values of a column, not only those in the sample.

SAMPLE_ROWS = 200

_SURE_ID = re.compile(r"_?ids?")
_LIKELY_ID = re.compile(r".+[_ -]id|(doc|item|row|chunk)id|u?uid|guid|pk|keys?|identifier|words?|tokens?")
_ROW_INDEX = re.compile(r"|unnamed: ?[0-9.]+|__index_level_0__")
_LABEL = re.compile(r"(.+[_ -])?(id|label|class|target|category|cluster|index|idx|year)s?|no\.?|nr\.?|row|#|split|fold")
_VECTOR_NAME = re.compile(r"emb|vec|feat|^values$")
_SMALLER = 8  # A candidate this many times shorter than another is a box or a pair of scores, not the vector.


@dataclass(frozen=True)
class Layout:
    id: str | None
    vector: tuple[str, ...]  # A column for each coordinate, unless `packed`.
    packed: bool
    dim: int
    metadata: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def coordinates(self) -> tuple[str, ...]:
        return () if self.packed else tuple(map(fold, self.vector))


@dataclass(frozen=True)
class _Candidate:
    names: tuple[str, ...]
    packed: bool
    dim: int
    fractional: bool
    ragged: bool = False


def fold(name: str) -> str:
    return name.strip().casefold()


def is_id_name(name: str) -> bool:
    return bool(_SURE_ID.fullmatch(fold(name)))


def is_known_name(name: str) -> bool:
    """Whether this reads as the name of a column, rather than as a title or a value."""
    name = fold(name)
    return bool(
        _LABEL.fullmatch(name)
        or _LIKELY_ID.fullmatch(name)
        or re.fullmatch(r"_id|name|(embed|vector)\w*|emb|vec", name)
    )


def listed(names: Iterable[str]) -> str:
    quoted = [f'"{name:.40}"' for name in names]
    return ", ".join(quoted if len(quoted) <= 8 else [*quoted[:5], "...", *quoted[-2:]])


def find(names: Sequence[str], wanted: str, option: str) -> str:
    matches = [wanted] if wanted in names else [name for name in names if fold(name) == fold(wanted)]
    if len(matches) != 1:
        raise BadFile(f'{option} asks for "{wanted}", but the choices are {listed(names)}')
    return matches[0]


def mostly(test: Callable[[Any], bool], values: Iterable[Any]) -> bool:
    """A few bad cells must not change what a column is taken for: they are reported as bad rows."""
    present = [value for value in values if not is_missing(value)]
    return 2 * sum(map(test, present)) >= len(present) > 0


def is_whole(value: Any) -> bool:
    return type(value) is int or (isinstance(value, str) and bool(re.fullmatch(r"\s*-?[0-9]+\s*", value)))


def is_unique(values: Iterable[Any]) -> bool:
    hashes = array("q")  # Eight bytes a row, where a set would take a hundred.
    for value in values:
        if not isinstance(value, int | str) or value == "":
            return False
        hashes.append(hash(str(value)))
    ordered = np.sort(hashes)
    return not (ordered[1:] == ordered[:-1]).any()


def counts_from(start: int, values: Iterable[Any]) -> bool:
    return all(str(value).strip() == str(number) for number, value in enumerate(values, start))


def id_type_of(values: Iterable[Any]) -> IdType:
    return "str" if any(isinstance(value, str) for value in values) else "int"


def choose_layout(sample: Sample, column: ColumnReader, options: ReadOptions, notes: Sequence[str] = ()) -> Layout:
    names, notes = list(sample), list(notes)
    row_id = None if options.id_column is None else find(names, options.id_column, "--id-column")
    # The row numbers that pandas and R write start again in every file, so they are neither ids nor worth keeping.
    unnamed = [name for name in names if _ROW_INDEX.fullmatch(fold(name))]
    counters = [name for name in unnamed if counts_from(0, column(name)) or counts_from(1, column(name))]
    free = {name: sample[name] for name in names if name != row_id and name not in counters}
    if options.vector_column is None:
        vector = _detect_vector(free)
    else:
        vector = _given_vector(sample, _select([name for name in names if name != row_id], options.vector_column))
    taken = set(vector.names)
    others = {name: values for name, values in free.items() if name not in taken}
    if row_id is None and not options.number_rows:
        row_id = _detect_id(others, column, notes)
    metadata = tuple(name for name in others if name != row_id)
    chosen = [
        *([] if row_id is None else [f'ids from "{row_id}"' if row_id else "ids from the unnamed column"]),
        f"vectors from {'' if vector.packed else f'the {vector.dim} columns '}{listed(vector.names)}",
        *([f"metadata from {listed(metadata)}"] if metadata else []),
        *(["the unnamed column of row numbers is left out"] if set(counters) - {row_id} - taken else []),
    ]
    return Layout(row_id, vector.names, vector.packed, vector.dim, metadata, (*notes, "; ".join(chosen)))


def _select(names: list[str], wanted: str) -> tuple[str, ...]:
    if fold(wanted) in map(fold, names):
        return (find(names, wanted, "--vector-column"),)
    if "," in wanted:
        return tuple(name for piece in wanted.split(",") for name in _select(names, piece))
    if wanted.count(":") == 1:
        first, last = (names.index(find(names, end, "--vector-column")) for end in wanted.split(":"))
        if first > last:
            raise BadFile(f'--vector-column "{wanted}" runs backwards: the columns are {listed(names)}')
        return tuple(names[first : last + 1])
    matches = [name for name in names if fnmatch.fnmatchcase(fold(name), fold(wanted))]
    return tuple(sorted(matches, key=natural_order)) or (find(names, wanted, "--vector-column"),)


def _given_vector(sample: Sample, names: tuple[str, ...]) -> _Candidate:
    if len(names) == 1 and (_is_pair(names[0], sample) or not mostly(is_number, sample[names[0]])):
        return _measurable(_packed(names[0], sample[names[0]]), sample)
    return _spread(names, sample)


def _is_pair(name: str, sample: Sample) -> bool:
    """In a column called "vector", the text "1,2" is two values and no decimal."""
    return fold(name) in ("vector", "embedding") and mostly(lambda value: "," in str(value), sample[name])


def _packed(name: str, values: Sequence[Any]) -> _Candidate:
    lengths: Counter[int] = Counter()
    fractional = False
    for value in values:
        try:
            vector = parse_vector(value)
        except BadRow:
            continue
        if vector:
            lengths[len(vector)] += 1
            fractional = fractional or any(number % 1 for number in vector)
    dim, count = lengths.most_common(1)[0] if lengths else (0, 0)
    return _Candidate((name,), True, dim, fractional, ragged=4 * count < 3 * lengths.total())


def _measurable(candidate: _Candidate, sample: Sample) -> _Candidate:
    if candidate.dim:
        return candidate
    try:
        parse_vector(sample[candidate.names[0]][0])
    except BadRow as error:
        raise BadFile(f"no vector in {listed(candidate.names)} can be read; in the first row, {error}") from None
    raise BadFile(f"the vectors in {listed(candidate.names)} are empty")


def _spread(names: Sequence[str], sample: Sample) -> _Candidate:
    fractional = any(is_number(value) and not is_whole(value) for name in names for value in sample[name])
    return _Candidate(tuple(names), False, len(names), fractional)


def _detect_vector(sample: Sample) -> _Candidate:
    numeric = {name for name, values in sample.items() if mostly(is_number, values) and not _is_pair(name, sample)}
    others = (name for name in sample if name not in numeric)
    candidates = [
        _packed(name, sample[name]) for name in others if mostly(is_vector, sample[name]) or _is_pair(name, sample)
    ]
    families: dict[str, list[str]] = {}
    for name in sample:
        stem = re.sub("[ _.-]?[0-9]+", "", fold(name))
        if stem != fold(name) and not _ROW_INDEX.fullmatch(fold(name)) and not _LABEL.fullmatch(stem):
            families.setdefault(re.sub("[0-9]+", "#", fold(name)), []).append(name)
    # A whole family goes in or stays out, so that one column of bad cells cannot silently shorten the vectors.
    candidates += [
        _spread(sorted(names, key=natural_order), sample)
        for names in families.values()
        if len(names) > 1 and 2 * len(numeric.intersection(names)) >= len(names)
    ]
    in_family = {name for candidate in candidates for name in candidate.names}
    loose = [name for name in sample if name in numeric and name not in in_family and not _is_label(name)]
    axes = [name for name in loose if len(fold(name)) == 1]
    loose = axes if len(axes) > 1 else loose
    # Columns with unrelated names are a last resort, unless they outnumber every other choice.
    if len(loose) > 1 and all(len(loose) + (loose is axes) > candidate.dim for candidate in candidates):
        candidates.append(_spread(loose, sample))
    if not candidates:
        raise BadFile(f"none of {listed(sample)} holds vectors or their coordinates; name one with --vector-column")
    return _measurable(_best(candidates), sample)


def _is_label(name: str) -> bool:
    return is_known_name(name.rstrip("0123456789_ ")) or is_id_name(name) or bool(_ROW_INDEX.fullmatch(fold(name)))


def _best(candidates: list[_Candidate]) -> _Candidate:
    def outdoes(one: _Candidate, other: _Candidate) -> bool:
        if one.fractional != other.fractional:
            return one.fractional and one.dim >= other.dim > 0
        return one.dim >= _SMALLER * other.dim > 0

    candidates = [each for each in candidates if _VECTOR_NAME.search(fold(each.names[0]))] or candidates
    candidates = [each for each in candidates if each.fractional or not each.ragged] or candidates
    candidates = [each for each in candidates if not any(outdoes(other, each) for other in candidates)]
    if len(candidates) > 1:
        choices = (each.names[0] if each.packed else f"{each.names[0]}:{each.names[-1]}" for each in candidates)
        raise BadFile(f"the vectors could be any of {listed(choices)}; choose with --vector-column")
    return candidates[0]


def _detect_id(sample: Sample, column: ColumnReader, notes: list[str]) -> str | None:
    sure = [name for name in sample if is_id_name(name)]
    sure = [name for name in sure if fold(name) == "id"] or sure
    if len(sure) > 1:
        raise BadFile(f"the ids could be any of {listed(sure)}; choose with --id-column")
    if sure:
        return sure[0]
    for pattern in (_LIKELY_ID, _ROW_INDEX):
        likely = [name for name, values in sample.items() if pattern.fullmatch(fold(name)) and is_unique(values)]
        likely = [name for name in likely if is_unique(column(name))]
        if len(likely) > 1:
            notes.append(f"the ids could be any of {listed(likely)}, so none is taken; --id-column chooses")
            return None
        if likely:
            return likely[0]
    return None
