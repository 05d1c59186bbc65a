"""The one place that chooses the id, the vector and the metadata among a file's columns.

It weighs the user's flags, then what the file declares, then names and values together. Each choice carries its
reason. Where the evidence conflicts or is weak, the file is refused with the flags that would settle it.
"""

from annsvc.formats import names
from annsvc.formats.choice.arrays import choose_arrays
from annsvc.formats.choice.candidates import FEW, is_quantity
from annsvc.formats.choice.layout import Layout, Vectors
from annsvc.formats.choice.tables import choose_columns
from annsvc.formats.choice.vectors import gather
from annsvc.formats.frame import Frame
from annsvc.formats.options import ReadOptions

__all__ = ["Layout", "choose", "could_be_table"]


def choose(frame: Frame, options: ReadOptions, *, vectors: bool = True) -> Layout:
    """Without `vectors`, the file is the table of ids and metadata that goes with a matrix."""
    return (choose_arrays if frame.arrays else choose_columns)(frame, options, vectors)


def could_be_table(frame: Frame, beside: Vectors | None = None) -> bool:
    """Whether a file has no vectors of its own, and is not one more shard of the vectors `beside` it."""
    if frame.arrays:
        return all(array.shape[1:] in ((), (1,)) and not array.fault for array in frame.arrays.values())
    quantities = [column.name for column in frame.columns if is_quantity(column)]
    if frame.names == "positions":
        has_vectors = any(column.kind == "vector" for column in frame.columns) or len(quantities) == len(frame.columns)
        return not has_vectors and not (beside and len(quantities) >= beside.dim)
    found = [each for each in gather(frame.columns, None) if not (each.fault or each.last_resort)]
    if not frame.columns or any(each.naming or each.fractional or each.dim >= FEW for each in found):
        return False
    has_ids = any(names.is_id(column.name) or names.is_likely_id(column.name) for column in frame.columns)
    return not beside or not ({*beside.names} <= {*quantities} or (len(quantities) == beside.dim and not has_ids))
