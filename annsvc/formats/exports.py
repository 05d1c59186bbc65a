"""What another store's export says of itself, over all its files: whether it is whole, and where its ids are unique."""

import dataclasses
from array import array
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from annsvc.errors import InvalidArgument
from annsvc.formats.files import reading
from annsvc.formats.frame import Scope, as_list
from annsvc.formats.names import fold, listed
from annsvc.formats.part import Chunk, Part

_SCOPE_COLUMNS = ("namespace", "_index", "tenant")


def partial_notes(parts: Sequence[Part]) -> list[str]:
    """Pages may lie in several files, so what one lacks is looked for in all."""
    pages = [(part.file.name, page) for part in parts for page in part.frame.pages]
    causes = [(name, f'"{page.failure}" says that the search was cut short') for name, page in pages if page.failure]
    if pages and (last := pages[-1][1]).continuation and last.next_id is None:
        causes.append((pages[-1][0], f'"{last.continuation}" says that another page follows'))
    wanted = {page.next_id: name for name, page in pages if page.next_id is not None}
    total, claimant = max(((page.total, name) for name, page in pages), default=(0, ""))
    count = 0
    for part in parts if wanted or total else ():
        with reading(part.file):
            for row_id in part.frame.values(("id",)) if part.frame.pages else ():
                wanted.pop(str(row_id), None)
                count += 1
    causes += [(name, f'"next_page_offset" is {row_id}, and no page begins there') for row_id, name in wanted.items()]
    if count < total:
        causes.append((claimant, f'"hits.total" counts more documents than the {count:,} given'))
    return [f"{name}: the export is partial: {cause}" for name, cause in islice(dict.fromkeys(causes), 10)]


def scopes(parts: Sequence[Part], numbered: bool) -> list[Scope]:
    """The namespaces or indexes that the rows come from. An id that occurs in two of them is refused."""
    numbers: dict[Scope, int] = {}
    hashes, owners = array("q"), array("q")  # Sixteen bytes a row, where a dict would take a hundred.
    for row_id, scope, _ in _scoped_ids(parts):
        owners.append(numbers.setdefault(scope, len(numbers)))
        hashes.append(hash(row_id))
    if len(numbers) > 1 and not numbered:
        order = np.argsort(hashes)
        keys, held = np.asarray(hashes)[order], np.asarray(owners)[order]
        if suspects := set(keys[1:][(keys[1:] == keys[:-1]) & (held[1:] != held[:-1])].tolist()):
            _refuse_clash(parts, suspects)
    return list(numbers)


def _refuse_clash(parts: Sequence[Part], suspects: set[int]) -> None:
    first: dict[str, Scope] = {}
    for row_id, scope, name in _scoped_ids(parts):
        if row_id and hash(row_id) in suspects and (other := first.setdefault(row_id, scope)) != scope:
            raise InvalidArgument(
                f'{name}: the id {row_id!r:.60} is in {other.field} "{other.name:.60}" and in {scope.field} '
                f'"{scope.name:.60}", so one row would overwrite the other; load each into a collection of its own, '
                "or pass --number-rows, which keeps both in the metadata"
            )


def _scoped_ids(parts: Sequence[Part]) -> Iterator[tuple[str, Scope, str]]:
    """Each row's id, scope and file, if a wrapper or a column gives it a scope."""
    for part in dict.fromkeys([*parts, *(each.table for each in parts if each.table)]):
        column = next((name for name in part.layout.metadata if fold(name) in _SCOPE_COLUMNS and part.layout.ids), "")
        for chunk in part.chunks() if part.frame.exported or column else ():
            ids: Sequence[Any] = [None] * len(chunk.places) if chunk.ids is None else as_list(chunk.ids)
            for row, row_id in enumerate(ids):
                scope = chunk.scopes[row] if chunk.scopes else None
                if column and not (scope and scope.name):
                    name = chunk.metadata[row].get(column) if chunk.metadata else None
                    scope = Scope(fold(column), "" if name is None else str(name))
                if scope and row not in chunk.faults:
                    yield "" if row_id is None else str(row_id), scope, part.file.name


def scope_notes(found: Sequence[Scope]) -> list[str]:
    if not any(scope.name for scope in found):
        return []
    whence = f"the rows are of {found[0].field} {listed(scope.name for scope in found)}"
    return [f"{whence}; a later load from another would replace the rows whose ids it shares"]


def with_scopes(chunk: Chunk) -> Chunk:
    """Each row's scope as a field of its metadata, unless it has one of that name."""
    if not chunk.scopes:
        return chunk
    rows = zip(chunk.scopes, chunk.metadata or [{}] * len(chunk.scopes), strict=True)
    metadata = [{scope.field: scope.name, **fields} if scope else fields for scope, fields in rows]
    return dataclasses.replace(chunk, metadata=metadata)
