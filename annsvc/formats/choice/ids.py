"""Choose a table's ids. Any column but one called "id" has to differ in every row of the file."""

from array import array
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from annsvc.formats import names
from annsvc.formats.cells import counts_from
from annsvc.formats.choice.layout import Ids
from annsvc.formats.choice.lookup import fields_in, flag
from annsvc.formats.frame import BadFile, Column, Frame
from annsvc.formats.names import fold, listed
from annsvc.formats.nested import Path


def is_unique(values: Iterable[Any]) -> bool:
    hashes = array("q")  # Eight bytes a row, where a set would take a hundred.
    for value in values:
        if not isinstance(value, int | str) or value == "":
            return False
        hashes.append(hash(str(value)))
    ordered = np.sort(hashes)
    return not (ordered[1:] == ordered[:-1]).any()


def is_key(frame: Frame, column: Column) -> bool:
    return is_unique(column.values) and is_unique(frame.values(column.path))


def ids_from(column: Column, why: str, tentative: bool = False) -> Ids:
    if len(inner := list(fields_in([column]))) == 1:  # As in MongoDB's {"$oid": ...}.
        column = inner[0]
    if any(isinstance(value, bytes) for value in column.values):
        raise BadFile(f'the ids in "{column.name}" are raw bytes; save them as text, or pass --number-rows')
    return Ids(column.path, "str" if any(isinstance(value, str) for value in column.values) else "int", why, tentative)


def named_ids(frame: Frame, columns: Sequence[Column], vector: Path, notes: list[str]) -> Ids | None:
    sure = [column for column in columns if names.is_id(column.name)]
    sure = [column for column in sure if fold(column.name) == "id"] or sure
    if len(sure) > 1:
        offers = " or ".join(flag("--id-column", column.name) for column in sure)
        raise BadFile(f"the ids could be any of {listed(column.name for column in sure)}; choose with {offers}")
    if sure:
        return ids_from(sure[0], "its name says so")
    holder = [column for column in columns if column.path == vector[:1]]
    beside = [each for each in fields_in(holder) if each.path[:-1] == vector[:-1] and names.is_id(str(each.path[-1]))]
    for why, likely in {
        "its name suggests so": [column for column in columns if names.is_likely_id(column.name)],
        "it is the id beside the vector": beside,
        "it is an index that does more than count": [column for column in columns if names.is_row_index(column.name)],
    }.items():
        keys = [column for column in likely if is_key(frame, column)]
        keys = [column for column in keys if column.name == frame.index] or keys
        if len(keys) > 1:
            shown = listed(column.name for column in keys)
            notes.append(f"the ids could be any of {shown}, so none is taken; --id-column chooses")
            return None
        if keys:
            return ids_from(keys[0], f"{why}, and its values are all different")
        notes += [f'"{column.name}" does not differ in every row, so it gives no ids' for column in likely]
    return None


def index_ids(frame: Frame, index: Column) -> Ids | None:
    """The index that pandas declared. If it counts from 0, numbering gives the same and guards against overwriting."""
    if counts_from(0, frame.values(index.path)) or not is_key(frame, index):
        return None
    return ids_from(index, "it is the frame's index, and its values are all different", tentative=True)
