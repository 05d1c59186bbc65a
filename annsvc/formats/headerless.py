"""Choose the columns of a CSV file that does not name them."""

import dataclasses

from annsvc.formats.cells import is_number, is_vector
from annsvc.formats.columns import Sample, counts_from, is_unique, is_whole, mostly
from annsvc.formats.kinds import integer_id
from annsvc.formats.options import ReadOptions
from annsvc.formats.part import BadFile

_COUNTER_ROWS = 5


def settle_columns(sample: Sample, options: ReadOptions) -> ReadOptions:
    """Without names, only the values can tell an id or a label from a coordinate."""
    names = [name for name in sample if name != options.id_column]
    packed = [name for name in names if mostly(is_vector, sample[name])]
    numeric = [name for name in names if name not in packed and mostly(is_number, sample[name])]
    first, wanted = next(iter(sample)), options.id_column is None and not options.number_rows
    if options.vector_column is not None or not (packed or numeric):
        return options
    if packed and len(numeric) < 8:
        if wanted and first not in packed and is_unique(sample[first]):
            options = dataclasses.replace(options, id_column=first)
        return dataclasses.replace(options, vector_column=packed[0]) if len(packed) == 1 else options
    # Inside the run of numbers, a column of text is a column of bad cells.
    span = names[names.index(numeric[0]) : names.index(numeric[-1]) + 1]
    odd = _odd_ends(span, sample)
    if wanted and is_unique(sample[first]) and (first not in span or (first in odd and len(sample[first]) > 2)):
        if first in span and not any(not is_whole(cell) for cell in sample[span[1]]):
            raise _unsure(first, span)
        options = dataclasses.replace(options, id_column=first)
        span = [name for name in span if name != first]
    for name in odd:
        if name in span:
            raise _unsure(name, span)
    return dataclasses.replace(options, vector_column=f"{span[0]}:{span[-1]}")


def _odd_ends(span: list[str], sample: Sample) -> list[str]:
    """The first or last column, if it holds whole numbers beside fractions, or counts the rows."""
    if len(span) < 3 or len(sample[span[0]]) < 2:
        return []
    whole = {name for name in span if all(integer_id(cell) is not None for cell in sample[name])}
    if whole.isdisjoint(span[1:-1]):
        return [name for name in (span[0], span[-1]) if name in whole]
    first = sample[span[0]]
    counts = len(first) >= _COUNTER_ROWS and is_whole(first[0]) and counts_from(int(first[0]), first)
    return span[:1] if counts else []


def _unsure(name: str, span: list[str]) -> BadFile:
    others = [other for other in span if other != name]
    return BadFile(
        f"there is no header, and column {name} holds whole numbers, which could be ids, labels or a coordinate; "
        f"pass --id-column {name}, or --vector-column {others[0]}:{others[-1]} to keep it as metadata, "
        f"or --vector-column {span[0]}:{span[-1]} if it is a coordinate"
    )
