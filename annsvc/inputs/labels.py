"""Which rows are relevant to each query of a sweep."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from annsvc.errors import InvalidArgument, ResourceExhausted
from annsvc.inputs.rows import check_ids
from annsvc.runtime import limits
from annsvc.types import Grades, Schema

_DIGITS = re.compile(r"-?(0|[1-9][0-9]{0,18})")


def check_relevant(schema: Schema, relevant: Any, queries: np.ndarray | None) -> tuple[Grades, ...] | None:
    if relevant is None:
        return None
    if queries is None:
        raise InvalidArgument("relevant labels the queries, so give queries as well")
    if isinstance(relevant, Mapping | str | bytes) or not isinstance(relevant, Iterable):
        raise InvalidArgument(
            "relevant must be a list with an item for each query: its relevant ids, or a dict from id to grade"
        )
    if len(listed := list(relevant)) != len(queries):
        raise InvalidArgument(
            f"there are {len(queries):,} queries, but relevant has {len(listed):,} items; "
            "give an empty list for a query without labels"
        )
    checked = tuple(_grades(schema, query, labels) for query, labels in enumerate(listed))
    if (count := sum(map(len, checked))) > limits.MAX_RESULTS:
        raise ResourceExhausted(f"{count:,} labels is more than the limit of {limits.MAX_RESULTS:,}")
    if not any(grade > 0 for grades in checked for grade in grades.values()):
        raise InvalidArgument("relevant names no id with a grade above 0")
    return checked


def _grades(schema: Schema, query: int, labels: Any) -> Grades:
    if labels is None:
        return {}
    labels = labels.tolist() if isinstance(labels, np.ndarray) else labels
    ids = list(labels) if isinstance(labels, Iterable) and not isinstance(labels, str | bytes) else [labels]
    grades = list(labels.values()) if isinstance(labels, Mapping) else [1] * len(ids)
    if schema.id_type == "int":  # In a qrels file, and as a key in JSON, an integer is text.
        ids = [int(each) if isinstance(each, str) and _DIGITS.fullmatch(each) else each for each in ids]
    for grade in grades:
        if (
            not isinstance(grade, int | float | np.integer | np.floating | np.bool_)
            or not abs(grade) <= limits.MAX_MAGNITUDE
        ):
            raise InvalidArgument(f"in the labels of query {query}, a grade must be a number, not {grade!r:.40}")
    try:
        return dict(zip(check_ids(schema, ids)[0].tolist(), map(float, grades), strict=True))
    except InvalidArgument as error:
        raise InvalidArgument(f"in the labels of query {query}, {error}") from None
