"""Weigh the candidates for a table's vectors. One has to be clearly ahead, and nothing may speak against it."""

from collections.abc import Sequence

from annsvc.formats import names
from annsvc.formats.cells import is_vector
from annsvc.formats.choice import candidates
from annsvc.formats.choice.candidates import FEW, Candidate
from annsvc.formats.choice.lookup import fields_in, flag, select, selector
from annsvc.formats.frame import BadFile, Column
from annsvc.formats.names import Naming, listed

_SMALLER = 8  # A candidate this many times shorter than another is a box or a pair of scores, not the vector.
_ATTRIBUTES = 4  # Any table has this few numbers, such as a price and a rating.
_NAME = 4  # Words, more than a name or a category has.
_OPAQUE = 128  # Characters or bytes, more than any hash has.


def given(columns: Sequence[Column], wanted: str, vector_type: str | None) -> Candidate:
    chosen = select(columns, wanted)
    if len(chosen) > 1 or candidates.is_numeric(chosen[0]):
        return candidates.spread(chosen, "numeric columns")
    if chosen[0].kind == "object" and (inner := _nested(chosen, vector_type)):
        return weigh(inner, columns)[0]
    found = candidates.packed(chosen[0], vector_type)
    if found.fault:
        raise BadFile(f'no vector in "{chosen[0].name}" can be read: {found.fault}')
    return found


def gather(columns: Sequence[Column], vector_type: str | None) -> list[Candidate]:
    families = list(candidates.in_families(columns))
    members = {column for family in families for column in family.columns}
    found = [*families, *candidates.in_cells([each for each in columns if each not in members], vector_type)]
    readable = [each for each in found if not each.fault]
    if not any(each.naming > Naming.HINT for each in readable):
        # Objects are mostly metadata, so what is inside one needs a telling name, or more values than the rest.
        longest = max((each.size for each in readable), default=(0, True))
        inner = [each for each in _nested(columns, vector_type) if each.naming > Naming.HINT or each.size > longest]
        opened = {each.columns[0].path[0] for each in inner}
        found = [each for each in found if each.columns[0].path[0] not in opened] + inner
    return [*found, *candidates.last_resort(columns, found)]


def _nested(columns: Sequence[Column], vector_type: str | None) -> list[Candidate]:
    fields = list(fields_in(columns))
    sparse = {each.path[:-1] for each in fields if each.path[-1] == "indices" and each.kind != "empty"}
    fields = [each for each in fields if each.path[:-1] not in sparse]
    found = [*candidates.in_families(fields), *candidates.in_cells(fields, vector_type)]
    opened = {each.columns[0].path[:depth] for each in found for depth in range(len(each.columns[0].path))}
    return [each for each in found if each.columns[0].path not in opened]


def weigh(found: Sequence[Candidate], columns: Sequence[Column]) -> tuple[Candidate, str]:
    """The vectors, and why."""
    readable = [each for each in found if not each.fault]
    ahead = _ahead(readable)
    for broken in (each for each in found if each.fault):
        if not any(_excuses(each, broken) for each in ahead):
            others = f". Or choose others: {_offer(ahead, columns)}" if ahead else ""
            raise BadFile(f'"{broken.columns[0].name}" should hold the vectors, but {broken.fault}{others}')
    if not ahead:
        shown = listed(column.name for column in columns)
        raise BadFile(
            f"none of {shown} holds vectors or their coordinates; name one with --vector-column, "
            "or give the file of vectors and pass this one as --with"
        )
    if len(ahead) > 1:
        choices = listed(selector(each.columns, columns) for each in ahead)
        raise BadFile(f"the vectors could be any of {choices}; choose with {_offer(ahead, columns)}")
    (best,) = ahead
    if best.is_weak and (doubt := doubt_about(best, columns)):
        raise BadFile(
            f"no column is clearly the vectors: {doubt}. To take other numbers, pass {_offer(ahead, columns)}"
        )
    if best.naming and not best.last_resort:
        return best, f"{best}, named as vectors are"
    return best, f"{best}, and {'the others are far shorter or whole' if readable[1:] else 'nothing else could be'}"


def _ahead(found: list[Candidate]) -> list[Candidate]:
    """The candidates that nothing rules out."""
    if named := [each for each in found if each.naming]:
        # A plain name on a column of vectors settles it. Any other name conflicts with a longer run of fractions.
        is_plain = any(each.naming > Naming.HINT and each.packed and not each.nested for each in named)
        longest = max(each.size for each in named)
        rivals = [each for each in found if each.fractional and each.size > longest and not each.last_resort]
        if rivals and not is_plain and not any(each.naming for each in rivals):
            return named + rivals
        found = named
    found = [each for each in found if each.fractional or not each.ragged] or found
    return [each for each in found if not any(_outdoes(other, each) for other in found)]


def _outdoes(one: Candidate, other: Candidate) -> bool:
    if one.last_resort and other.nested:
        return False
    if one.fractional != other.fractional:
        return one.fractional and (one.dim >= other.dim or (one.packed and other.flags))
    return one.dim >= _SMALLER * other.dim


def _excuses(good: Candidate, broken: Candidate) -> bool:
    """Whether this is the vector even though another column, named as one, cannot be read."""
    if good.last_resort or (good.dim < broken.dim and good.naming < Naming.WHOLE):
        return False
    return good.naming >= broken.naming or (good.dim >= FEW and bool(good.naming or not good.packed))


def doubt_about(candidate: Candidate, columns: Sequence[Column]) -> str:
    """What suggests that the table is about something else than these numbers, and its vectors are lost or unread."""
    are_attributes = candidate.form == "numeric columns" and candidate.dim < _ATTRIBUTES
    is_slight = are_attributes or not candidate.last_resort
    for column in columns:
        name = column.name
        if column in candidate.columns or names.is_id(name) or names.is_likely_id(name) or names.is_row_index(name):
            continue
        texts = [value for value in column.present if isinstance(value, str | bytes)]
        is_opaque = len(set(map(len, texts))) == 1 and len(texts[0]) > _OPAQUE and not _has_words(texts[0])
        if (column.kind == "encoded" and is_slight) or (is_opaque and column.kind in ("encoded", "text")):
            return f'"{name}" holds encoded data, which --vector-column and --vector-type may read'
        if are_attributes and column.kind == "empty":
            return f'"{name}" is empty'
        if are_attributes and column.kind == "object" and names.fold(name) in ("payload", "metadata"):
            return f'"{name}" marks a record of a vector store, saved without its vector'
        if are_attributes and column.kind == "text" and (names.is_prose(name) or all(map(_has_words, texts))):
            return f'"{name}" holds text that has no embedding'
        for inner in (column, *fields_in([column])):
            if inner.kind == "other" and _are_matrices(inner):
                return f'"{inner.name}" holds several vectors in a row'
            if inner.kind == "vector" and inner is not column and candidates.packed(inner, None).fractional:
                return f'"{inner.name}" holds a list of fractions'
    return ""


def _has_words(text: str | bytes) -> bool:
    return isinstance(text, str) and len(text.split()) > _NAME


def _are_matrices(column: Column) -> bool:
    return all(isinstance(value, list) and is_vector(value[0]) for value in column.present)


def _offer(found: Sequence[Candidate], columns: Sequence[Column]) -> str:
    return " or ".join(f"{flag('--vector-column', selector(each.columns, columns))} ({each})" for each in found[:8])
