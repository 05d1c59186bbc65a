"""Which rows of the map share a colour, and what that colour is called."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import groupby
from typing import Any

from annsvc.inputs.filters import Scalar, key_of
from annsvc.report.drawing import COLOURS
from annsvc.web import fields

CATEGORIES = (*COLOURS, "c8", "c9")  # console.css has the last two, and the ramp.
_RAMP = ("r0", "r1", "r2", "r3", "r4")
_OFF_RAMP = ("c5", "c1", "c8", "c3", "c7", "ink")  # For single values beside ranges.
_ABSENT, _OTHERS = "no value", "other values"
_DECIMAL = re.compile(r"-?[0-9]{1,30}(\.[0-9]+)?")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}(-[0-9]{2}.*)?")
Values = dict[int, list[Scalar]]  # By the row's place in the sample.


@dataclass(frozen=True)
class Group:
    name: str
    colour: str
    places: list[int]


@dataclass(frozen=True)
class _Scale:
    """A kind of value that has an order, and so can be cut into ranges."""

    read: Callable[[Scalar], Any]  # None for a value of another kind.
    formats: Sequence[Callable[[Any], str]]  # From coarse to exact.


def groups(values: Sequence[list[Scalar]]) -> list[Group]:
    """Each row is in one group. They are the commonest values, or ranges where that leaves fewer rows grey."""
    present = {at: own for at, own in enumerate(values) if own}
    choices = [_categories(present, CATEGORIES), *(_ranges(present, scale) for scale in (_NUMBERS, _MOMENTS))]
    best = max(choices, key=lambda choice: sum(len(group.places) for group in choice))
    coloured = {at for group in best for at in group.places}
    others = Group(_OTHERS, "muted", [at for at in present if at not in coloured])
    absent = Group(_ABSENT, "faint", [at for at in range(len(values)) if at not in present])
    return [group for group in (*best, others, absent) if group.places]


def _categories(values: Values, colours: Sequence[str]) -> list[Group]:
    """The commonest values. A row with several goes by the rarest, or a tag that all have would hide the rest."""
    tally = Counter(key for own in values.values() for key in dict.fromkeys(map(key_of, own)))
    ranks = {key: rank for rank, (key, _) in enumerate(tally.most_common(len(colours)))}
    places: dict[Any, list[int]] = defaultdict(list)
    for at, own in values.items():
        if named := [key for key in map(key_of, own) if key in ranks]:
            places[max(named, key=ranks.__getitem__)].append(at)
    keys = sorted(places, key=lambda key: _natural(key[1]))
    names = fields.labels([value for _, value in keys], (_ABSENT, _OTHERS))
    return [Group(name, colour, places[key]) for name, colour, key in zip(names, colours, keys, strict=False)]


def _natural(value: Scalar) -> tuple[int, Any]:
    """Numbers by size, and then text, in which "page 2" comes before "page 10"."""
    if (number := _number(value)) is not None:
        return 0, number
    parts = re.split(r"([0-9]{1,30})", str(value).casefold())
    return 1, [int(part) if at % 2 else part for at, part in enumerate(parts)]


def _ranges(values: Values, scale: _Scale) -> list[Group]:
    """Of about as many rows each. A value that would fill a range stands alone, as do those of another kind."""
    places: dict[Any, list[int]] = defaultdict(list)
    rest: Values = {}
    for at, own in values.items():
        if (point := next((each for each in map(scale.read, own) if each is not None), None)) is None:
            rest[at] = own
        else:
            places[point].append(at)
    if len(places) <= len(_RAMP):
        return []
    counts = {point: len(places[point]) for point in sorted(places)}
    share = sum(counts.values()) / len(_RAMP)
    runs = [list(run) for is_alone, run in groupby(counts, lambda point: counts[point] > share) if not is_alone]
    alone = [[point] for point in counts if counts[point] > share]
    spans = [*zip(_cut(runs, counts), _RAMP, strict=False), *zip(alone, _OFF_RAMP, strict=False)]
    ends = {end for span, _ in spans for end in (span[0], span[-1])}
    label = next((each for each in scale.formats if len(set(map(each, ends))) == len(ends)), scale.formats[-1])
    found = [
        Group(
            label(span[0]) + f" to {label(span[-1])}" * (len(span) > 1),
            colour,
            sorted(at for point in span for at in places[point]),
        )
        for span, colour in sorted(spans)
    ]
    return found + _categories(rest, _OFF_RAMP[len(alone) :])


def _cut(runs: list[list[Any]], counts: dict[Any, int]) -> list[list[Any]]:
    """A span for each colour of the ramp. None crosses from one run to the next, and longer runs get more."""
    rows, parts = [sum(counts[point] for point in run) for run in runs], [1] * len(runs)
    for _ in range(len(_RAMP) - len(runs)):
        if divisible := [at for at, run in enumerate(runs) if parts[at] < len(run)]:
            parts[max(divisible, key=lambda at: rows[at] / parts[at])] += 1
    spans = []
    for run, rows_left, wanted in zip(runs, rows, parts, strict=True):
        start = 0
        for parts_left in range(wanted, 0, -1):
            end, taken = start, 0
            while taken * parts_left < rows_left and end <= len(run) - parts_left:
                end, taken = end + 1, taken + counts[run[end]]
            spans.append(run[start:end])
            start, rows_left = end, rows_left - taken
    return spans


def _number(value: Scalar) -> float | None:
    """Numbers that came from a file of text are often strings."""
    if isinstance(value, str):
        return None if not _DECIMAL.fullmatch(value) else float(value) if "." in value else int(value)
    return None if isinstance(value, bool) else value


def _to_digits(digits: int) -> Callable[[float], str]:
    """Digits before the point are never rounded away, while a float can hold them."""

    def label(number: float) -> str:
        if isinstance(number, int):
            return fields.brief(number)
        whole = len(f"{abs(number):.0f}") if abs(number) < 1e16 else 0
        return f"{number:.{max(digits, whole)}g}"

    return label


def _moment(value: Scalar) -> datetime | None:
    """In UTC, which a time with no zone is taken to be."""
    if not isinstance(value, str) or not (found := _DATE.fullmatch(value)):
        return None
    try:
        moment = datetime.fromisoformat(value.upper() if found[1] else f"{value}-01")
        return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except (ValueError, OverflowError):
        return None


def _to_characters(length: int) -> Callable[[datetime], str]:
    return lambda moment: moment.isoformat(" ", "microseconds")[:length]


_NUMBERS = _Scale(_number, [_to_digits(digits) for digits in range(4, 18)])
_MOMENTS = _Scale(_moment, [_to_characters(length) for length in (10, 16, 19, 23, 26)])  # A day, down to a microsecond.
