"""Instants as other languages write them, and the fields that a collection's settings declare to hold them."""

import json
import re
from collections.abc import Mapping, Sequence
from datetime import date
from decimal import ROUND_FLOOR, Context, Decimal
from functools import lru_cache
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from annsvc.errors import InvalidArgument
from annsvc.inputs import filters

EXPIRY_FIELD, TIME_FIELDS = "expiry_field", "time_fields"
# RFC 3339, and the forms of ISO 8601 that leave out its later parts. Without an offset, a time is in UTC.
_FORM = re.compile(
    r"(\d{4})-(\d\d)-(\d\d)(?:[Tt ](\d\d):(\d\d)(?::(\d\d)(?:\.(\d+))?)?(?:[Zz]|([+-])(\d\d)(?::?(\d\d))?)?)?", re.ASCII
)
_EPOCH_DAY, _DAYS_IN_400_YEARS = date(1970, 1, 1).toordinal(), 146_097
_YEAR_0, _YEAR_10_000 = -62_167_219_200, 253_402_300_800
_EXACT = Context(400)  # Digits enough for the fraction of any float.


class Instant(NamedTuple):
    """These sort as instants do, to any precision."""

    seconds: int  # Since 1970, rounded down.
    fraction: str  # The decimal digits of the rest, without trailing zeros.

    def __float__(self) -> float:
        return self.seconds + float(f"0.{self.fraction}")

    def __str__(self) -> str:
        return f"{np.datetime64(self.seconds, 's')}{'.' * bool(self.fraction)}{self.fraction}Z"


def instant_of(value: object) -> Instant | None:
    """None unless it is a time in RFC 3339, or seconds since 1970."""
    if isinstance(value, str):
        return _from_text(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not _YEAR_0 <= value < _YEAR_10_000:
        return None
    if value == int(value):
        return Instant(int(value), "")
    written = Decimal(repr(float(value)))  # So that 0.1 equals ".1", and not the float that is nearest to that.
    whole = written.to_integral_value(ROUND_FLOOR)
    return Instant(int(whole), f"{_EXACT.subtract(written, whole):f}"[2:])


def _from_text(text: str) -> Instant | None:
    if not (form := _FORM.fullmatch(text)):
        return None
    *numbers, fraction, sign, zone_hours, zone_minutes = form.groups("0")
    year, month, day, hour, minute, second = map(int, numbers)
    if hour > 23 or minute > 59 or second > 60 or zone_hours > "23" or zone_minutes > "59":  # 60 is a leap second.
        return None
    try:  # Python has no year 0, but the calendar repeats.
        days = date(400 + year % 400, month, day).toordinal() + (year // 400 - 1) * _DAYS_IN_400_YEARS - _EPOCH_DAY
    except ValueError:
        return None
    ahead = (60 * int(zone_hours) + int(zone_minutes)) * (-1 if sign == "-" else 1)
    return Instant(86_400 * days + 3600 * hour + 60 * (minute - ahead) + second, fraction.rstrip("0"))


def expiry_of(metadata: Any, field: str) -> Instant | None:
    """None if the row never expires: it lacks the field, or holds anything there but one time."""
    found = filters.found_at(metadata, field)
    return instant_of(found[0]) if len(found) == 1 else None


def not_a_time(value: object) -> str:
    """The end of a sentence that refuses the value."""
    advice = '"2024-05-01T09:30:00Z" or another form of RFC 3339, or seconds since 1970'
    if type(value) in (int, float) and _YEAR_10_000 <= value < 1000 * _YEAR_10_000:  # type: ignore[operator]
        advice = "seconds since 1970, not milliseconds"
    return f"{value!r:.60}, which is not a time: use {advice}"


class TimeFields(NamedTuple):
    expiry: str = ""
    instants: frozenset[str] = frozenset()

    def __bool__(self) -> bool:
        return bool(self.expiry or self.instants)

    def check(self, ids: np.ndarray | None, texts: Sequence[str] | None) -> None:
        """Refuse metadata, or an update of it, that gives one of these fields anything but times."""
        if not (self and texts):
            return
        for row_id, text in zip(cycle([None] if ids is None or not len(ids) else ids.tolist()), texts):
            if text and (problem := self._problem(json.loads(text))):
                raise InvalidArgument(
                    f"{'the update' if row_id is None else f'the row with id {row_id!r:.60}'} {problem}"
                )

    def _problem(self, metadata: Any) -> str:
        if self.expiry and (found := filters.found_at(metadata, self.expiry)) and not expiry_of(metadata, self.expiry):
            return (
                f"gives the expiry field {self.expiry!r} the value {not_a_time(found[0] if len(found) == 1 else found)}"
            )
        for field in self.instants:
            for each in filters.found_at(metadata, field):
                for value in each if isinstance(each, list) else [each]:
                    if value is not None and not instant_of(value):
                        return f"gives the time field {field!r} the value {not_a_time(value)}"
        return ""


def declared_in(settings: Mapping[str, str]) -> TimeFields:
    """The settings are as a shard stores them, in JSON."""
    return _declared(settings.get(EXPIRY_FIELD, "null"), settings.get(TIME_FIELDS, "null"))


@lru_cache(256)
def _declared(expiry: str, instants: str) -> TimeFields:
    return TimeFields(json.loads(expiry) or "", frozenset(json.loads(instants) or ()))
