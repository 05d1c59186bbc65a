"""Choose among arrays, whose shapes and types are declared. The vectors' array says how many rows there are."""

import math
from collections.abc import Mapping

from annsvc.formats import names
from annsvc.formats.choice.layout import NO_VECTORS, Ids, Layout, Vectors
from annsvc.formats.choice.lookup import find_name, flag
from annsvc.formats.frame import Array, BadFile, Frame
from annsvc.formats.names import fold, listed
from annsvc.formats.options import ReadOptions

_VECTOR_NAMES = ("train", "base", "vectors", "embeddings", "embedding", "emb", "features", "x", "data")
_QUERY_NAMES = ("test", "queries", "query")
_WORD_NAMES = ("keys", "words", "vocab")
_FIXED = "the format puts them there"


def choose_arrays(frame: Frame, options: ReadOptions, wants_vectors: bool) -> Layout:
    arrays, notes, fixed = frame.arrays, [], frame.names == "none"
    if fixed and (options.id_column or options.vector_column):
        # Not an error: one command line may name columns for its data, and read queries from a plain matrix.
        notes.append("it has no named columns, so none is chosen")
        options = ReadOptions(number_rows=options.number_rows)
    ids = _ids(arrays, options, fixed)
    vectors = _vectors(arrays, options, fixed) if wants_vectors else NO_VECTORS
    roles = [*vectors.names, *map(str, ids.path if ids else ())]
    for name in roles:
        if arrays[name].fault:
            raise BadFile(arrays[name].fault)
    shape = arrays[roles[0]].shape if roles else max(array.shape for array in arrays.values())
    if ids and not arrays[roles[-1]].is_column(shape[0] if shape else 1):
        array = arrays[roles[-1]]
        raise BadFile(f"{ids} has shape {array.shape} and type {array.dtype}, not an id for each row")
    if len(shape) > 2:
        notes.append(f"each row of shape {shape[1:]} is flattened to {vectors.dim} values")
    others = {name: array for name, array in arrays.items() if name not in roles and not fixed}
    metadata = tuple(name for name, array in others.items() if shape and array.is_column(shape[0]))
    alike = (name for name, array in others.items() if array.shape[1:] == shape[1:] and 0 not in array.shape)
    queries = next((name for name in alike if fold(name) in _QUERY_NAMES and not others[name].fault), None)
    unused = [name for name in others if name not in (*metadata, queries)]
    notes += [f"left out {listed(unused)}"] * bool(unused) + [others[name].fault for name in unused]
    return Layout(ids, vectors, metadata, queries=queries, notes=tuple(filter(None, notes)))


def _vectors(arrays: Mapping[str, Array], options: ReadOptions, fixed: bool) -> Vectors:
    matrices = [name for name, array in arrays.items() if len(array.shape) > 1 and array.dtype.kind in "fiub"]
    named = [name for name in arrays if fold(name) in _VECTOR_NAMES and (name in matrices or arrays[name].fault)]
    if options.vector_column is not None:
        found, why = [find_name(list(arrays), options.vector_column, "--vector-column")], "--vector-column names it"
    elif fixed:
        found, why = ["vectors"], _FIXED
    else:
        found, why = named or matrices, "it is a matrix, and its name says so" if named else "it is the only matrix"
    if len(found) > 1 and not all(arrays[name].fault for name in found):
        raise BadFile(
            f"the vectors could be any of {listed(found)}; choose, as with {flag('--vector-column', found[0])}"
        )
    if not found:
        faults = (array.fault for array in arrays.values() if array.fault)
        raise BadFile(next(faults, f"it holds no dense matrix of numbers, only {listed(arrays)}"))
    array = arrays[found[0]]
    if not array.fault and array.dtype.kind not in "fiub":
        raise BadFile(f"it holds {array.dtype} values, but vectors must be a plain array of real numbers")
    if not array.fault and (not array.shape or 0 in array.shape[1:]):
        raise BadFile(f"it holds an array of shape {array.shape}, not a matrix with a vector in each row")
    return Vectors(((found[0],),), True, math.prod(array.shape[1:]), why)


def _ids(arrays: Mapping[str, Array], options: ReadOptions, fixed: bool) -> Ids | None:
    if options.id_column is not None:
        found, why = [find_name(list(arrays), options.id_column, "--id-column")], "--id-column names it"
    else:
        words = [name for name, array in arrays.items() if fold(name) in _WORD_NAMES and not array.fault]
        found, why = list(filter(names.is_id, arrays)) or words, _FIXED if fixed else "its name says so"
    if not found or options.number_rows:
        return None
    if len(found) > 1:
        raise BadFile(f"the ids could be any of {listed(found)}; choose, as with {flag('--id-column', found[0])}")
    return Ids((found[0],), "int" if arrays[found[0]].dtype.kind in "fiu" else "str", why)
