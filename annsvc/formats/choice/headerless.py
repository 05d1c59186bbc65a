"""Choose among columns without names, where only the values can tell an id or a label from a coordinate."""

from collections.abc import Sequence
from itertools import pairwise, takewhile

from annsvc.formats.cells import counts_from, is_code, is_whole
from annsvc.formats.choice import candidates, vectors
from annsvc.formats.choice.candidates import Candidate
from annsvc.formats.choice.ids import ids_from, is_key, is_unique
from annsvc.formats.choice.layout import Ids
from annsvc.formats.frame import BadFile, Column, Frame
from annsvc.formats.kinds import integer_id

_COUNTER_ROWS = 5
_CLIMBING_ROWS = 8  # So many values are in order by chance once in 40,000 times.
_BESIDE_A_VECTOR = 8  # So many numeric columns are coordinates, unless a column of vectors has more values.


def find_vectors(columns: Sequence[Column], vector_type: str | None, wants_ids: bool) -> tuple[Candidate, str]:
    packed = list(candidates.in_cells(columns, vector_type))
    numeric = [column for column in columns if column.kind == "number"]
    few = max([_BESIDE_A_VECTOR, *(each.dim for each in packed)])
    if not numeric or (packed and (len(numeric) < few or not any(map(candidates.has_fractions, numeric)))):
        return vectors.weigh(packed, columns)
    if not any(is_code(cell) for column in numeric[1:-1] for cell in column.present):
        numeric = [column for column in numeric if not any(map(is_code, column.present))] or numeric
    span = _span(columns, numeric)
    odd, first = _odd_ends(span), columns[0]
    is_id = wants_ids and first in odd and len(first.values) > 2 and is_unique(first.values)
    if odd and not (is_id and odd == [first] and candidates.has_fractions(span[1])):
        raise _unsure(odd, span, first if is_id else None)
    found = candidates.spread(span[is_id:], "numeric columns")
    if doubt := vectors.doubt_about(found, [column for column in columns[1:] if column.kind != "text"]):
        raise BadFile(f"there is no header, and {doubt}; pass --vector-column {_range(found.columns)} for the numbers")
    return found, f"{found}, side by side"


def find_ids(frame: Frame, first: Column) -> Ids | None:
    if not is_unique(first.values):
        return None
    if not is_key(frame, first):
        raise BadFile(
            f"there is no header, and column {first.name} starts like ids, but later repeats a value or lacks one; "
            f"pass --id-column {first.name} or --number-rows"
        )
    return ids_from(first, "it comes first, is no coordinate, and its values are all different")


def _span(columns: Sequence[Column], numeric: list[Column]) -> list[Column]:
    """The run of numbers. Between fractions, text is a column of bad cells; beyond them, it ends the run."""
    fractional = list(filter(candidates.has_fractions, numeric))
    core = [columns.index(column) for column in (fractional if 2 * len(fractional) > len(numeric) else numeric)]
    before = list(takewhile(numeric.__contains__, reversed(columns[: core[0]])))
    after = takewhile(numeric.__contains__, columns[core[-1] + 1 :])
    return [*reversed(before), *columns[core[0] : core[-1] + 1], *after]


def _odd_ends(span: list[Column]) -> list[Column]:
    """The columns at either end that hold whole numbers beside fractions, or that rise as ids do."""
    if len(span) < 3 or len(span[0].values) < 2:
        return []
    whole = {column for column in span if all(map(_is_integer, column.values))}
    if len(whole) == len(span):
        return span[:1] if _rises(span[0], span[1:]) else []
    ends = [*takewhile(whole.__contains__, span), *reversed([*takewhile(whole.__contains__, reversed(span))])]
    if whole.isdisjoint(span[1:-1]):
        return ends
    if len(ends) < len(whole):  # With whole numbers in the middle too, zeros are the border of an image.
        ends = [column for column in ends if any(integer_id(str(cell)) != 0 for cell in column.values)]
    return ends if len(ends) <= len(span) - len(whole) > 1 else span[: _rises(span[0], span[1:])]


def _is_integer(cell: object) -> bool:
    return is_whole(cell) or integer_id(str(cell)) is not None


def _rises(first: Column, others: Sequence[Column]) -> bool:
    """Whether the column counts the rows, or climbs as no other does: for long, or far above them."""
    if len(first.values) < 3 or not _climbs(first):
        return False
    rows, start = len(first.values), int(first.values[0])
    if (rows >= _COUNTER_ROWS and counts_from(start, first.values)) or (
        rows >= _CLIMBING_ROWS and not _climbs(others[0])
    ):
        return True
    return all(abs(int(cell)) < start for column in others for cell in column.values if is_whole(cell))


def _climbs(column: Column) -> bool:
    return all(map(is_whole, column.values)) and all(int(low) < int(high) for low, high in pairwise(column.values))


def _range(columns: Sequence[Column]) -> str:
    return f"{columns[0].name}:{columns[-1].name}"


def _unsure(odd: list[Column], span: list[Column], ids: Column | None) -> BadFile:
    doubted = next((column for column in odd if column is not ids), odd[0])
    key = next((column for column in odd if is_unique(column.values)), None)
    coordinates = f"--vector-column {_range([column for column in span if column not in odd])}"
    return BadFile(
        f"there is no header, and column {doubted.name} holds whole numbers, which could be ids, labels or a "
        f"coordinate; pass {f'--id-column {key.name} {coordinates}, or ' if key else ''}"
        f"{coordinates} to number the rows, or --vector-column {_range(span)} if all are coordinates"
    )
