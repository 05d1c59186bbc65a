"""A job's result as JSON, for the replicas that did not run it."""

import dataclasses
import types
import typing
from typing import Any

import numpy as np

from annsvc.bucket.ledger import outcome_from_json, outcome_to_json
from annsvc.errors import Error, Unavailable
from annsvc.types import JobResult, SweepTable

_KINDS = {kind.__name__: kind for kind in typing.get_args(JobResult)}


def to_json(outcome: Any) -> Any:
    if outcome is None or isinstance(outcome, Error):
        return outcome_to_json(outcome)
    return {"kind": type(outcome).__name__, "fields": _plain(outcome)}


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {each.name: _plain(getattr(value, each.name)) for each in dataclasses.fields(value)}
    if isinstance(value, tuple | list):
        return list(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def from_json(stored: Any) -> Any:
    if not (stored and "kind" in stored):
        return outcome_from_json(stored)
    if isinstance(result := typed(_KINDS[stored["kind"]], stored["fields"]), SweepTable):
        result._attach(_elsewhere)
    return result


def _elsewhere(method: str, dim: int) -> typing.NoReturn:
    raise Unavailable("a sweep's models stay on the server that ran it")


def typed(kind: Any, value: Any) -> Any:
    """Fields that a later release has added are left out."""
    if isinstance(kind, types.UnionType) and isinstance(value, dict | list):
        kind = typing.get_args(kind)[0]
    if isinstance(value, list):
        return tuple(typed(typing.get_args(kind)[0], each) for each in value)
    if isinstance(value, dict) and isinstance(kind, type) and dataclasses.is_dataclass(kind):
        fields = dataclasses.fields(kind)
        return kind(**{each.name: typed(each.type, value[each.name]) for each in fields if each.name in value})
    return value
