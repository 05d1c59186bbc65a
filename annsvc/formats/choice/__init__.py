"""The one place that chooses the id, the vector and the metadata among a file's columns.

It weighs the user's flags, then what the file declares, then names and values together. Each choice carries its
reason. Where the evidence conflicts or is weak, the file is refused with the flags that would settle it.
"""

from annsvc.formats.choice.arrays import choose_arrays
from annsvc.formats.choice.layout import Layout
from annsvc.formats.choice.tables import choose_columns
from annsvc.formats.choice.vectors import gather
from annsvc.formats.frame import Frame
from annsvc.formats.options import ReadOptions

__all__ = ["Layout", "choose", "could_be_table"]


def choose(frame: Frame, options: ReadOptions, *, vectors: bool = True) -> Layout:
    """Without `vectors`, the file is the table of ids and metadata that goes with a matrix."""
    return (choose_arrays if frame.arrays else choose_columns)(frame, options, vectors)


def could_be_table(frame: Frame) -> bool:
    """Whether nothing in a file is clearly vectors."""
    if frame.arrays:
        return all(array.shape[1:] in ((), (1,)) and not array.fault for array in frame.arrays.values())
    is_matrix = frame.names == "positions" and all(column.kind == "number" for column in frame.columns)
    is_clear = not all(each.fault or each.is_weak for each in gather(frame.columns, None))
    return bool(frame.columns) and not (is_matrix or is_clear)
