"""Arrow's types as JSON values, at any depth. Moments become ISO 8601 text, and null and NaN become None."""

import datetime
import decimal
import json
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from annsvc.formats.frame import BadFile
from annsvc.runtime import extras

pa = extras.require("pyarrow", "formats", "Parquet or Arrow")

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_EPOCH = datetime.datetime(1970, 1, 1)
_WEEK_ENDS = ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")


def is_list(kind: Any) -> bool:
    return isinstance(
        kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType | pa.ListViewType | pa.LargeListViewType
    )


def has_bytes(kind: Any) -> bool:
    if isinstance(kind, pa.DictionaryType):
        return has_bytes(kind.value_type)
    if isinstance(kind, pa.BaseExtensionType):
        return kind.extension_name != "arrow.uuid" and has_bytes(kind.storage_type)
    inner = (kind.field(at).type for at in range(kind.num_fields))
    return ("binary" in str(kind) and not kind.num_fields) or any(map(has_bytes, inner))


def unwrap(array: Any) -> Any:
    """The lists of a tensor column."""
    is_wrapped = isinstance(array.type, pa.BaseExtensionType) and array.type.storage_type.num_fields
    return array.storage if is_wrapped else array


def plain(array: Any, field: Any, nulls: bool = False) -> list[Any]:
    """The null fields of a struct are left out, unless `nulls`."""
    array = unwrap(array)
    kind, types = array.type, pa.types
    if types.is_dictionary(kind):
        return array.to_pylist() if "string" in str(kind.value_type) else plain(array.dictionary_decode(), field)
    if frequency := _period_frequency(kind, field):
        return _counts(getattr(array, "storage", array), _period_writer(frequency, field.name))
    if types.is_integer(kind) or types.is_string(kind) or types.is_large_string(kind) or types.is_boolean(kind):
        return array.to_pylist()
    if types.is_floating(kind):
        numbers = array.to_numpy(zero_copy_only=False)
        return [None if x != x else x for x in numbers.tolist()] if np.isnan(numbers).any() else numbers.tolist()
    if types.is_date(kind) or types.is_timestamp(kind) or types.is_time(kind) or types.is_duration(kind):
        return _counts(array, _time_writer(kind))
    if types.is_map(kind):
        entries = pa.list_(pa.struct([kind.key_field, kind.item_field]))
        key, item = kind.key_field.name, kind.item_field.name
        maps = plain(array.view(entries), field)
        return [None if row is None else {str(e[key]): e[item] for e in row if item in e} for row in maps]
    if is_list(kind):
        values, lengths = plain(array.flatten(), kind.value_field, nulls), array.value_lengths().to_pylist()
        spans = pairwise(accumulate((length or 0 for length in lengths), initial=0))
        return [None if length is None else values[slice(*span)] for length, span in zip(lengths, spans, strict=True)]
    if types.is_struct(kind):
        inner = {each.name: plain(child, each, nulls) for each, child in zip(kind, array.flatten(), strict=True)}
        return [
            {name: values[row] for name, values in inner.items() if nulls or values[row] is not None} if valid else None
            for row, valid in enumerate(array.is_valid().to_pylist())
        ]
    return list(map(_scalar, array.to_pylist()))


def _scalar(value: Any) -> Any:
    if isinstance(value, decimal.Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    if isinstance(value, tuple):
        return list(value)
    return value if value is None or isinstance(value, int | float | str | bytes) else str(value)


def _counts(array: Any, write: Callable[[int], Any]) -> list[Any]:
    counts = array.view(pa.int32() if array.type.bit_width == 32 else pa.int64()).to_pylist()
    return [None if count is None else write(count) for count in counts]


def _time_writer(kind: Any) -> Callable[[int], Any]:
    unit = getattr(kind, "unit", "ms")
    if pa.types.is_duration(kind):
        return lambda count: count / _PER_SECOND[unit]
    if pa.types.is_time(kind):
        return lambda count: _moment(count, unit).partition("T")[2]
    if pa.types.is_date(kind):
        is_days = kind.bit_width == 32
        return lambda count: _infinity(count, kind) or _day(count if is_days else count // 86_400_000)
    zone = pa.scalar(0, pa.timestamp("s", kind.tz)).as_py().tzinfo if kind.tz else None
    return lambda count: _infinity(count, kind) or _moment(count, unit, zone)


def _infinity(count: int, kind: Any) -> str:
    """PostgreSQL and DuckDB mark it by the type's extremes. In nanoseconds those are pandas's first and last dates."""
    if abs(count) < 2 ** (kind.bit_width - 1) - 1 or getattr(kind, "unit", None) == "ns":
        return ""
    return "infinity" if count > 0 else "-infinity"


def _day(count: int) -> str:
    return str(np.datetime64(count, "D"))


def _moment(count: int, unit: str, zone: datetime.tzinfo | None = None) -> str:
    """To the microsecond."""
    try:
        moment = _EPOCH + datetime.timedelta(microseconds=count * 10**6 // _PER_SECOND[unit])
        return (moment.replace(tzinfo=datetime.UTC).astimezone(zone) if zone else moment).isoformat()
    except OverflowError:  # Python's years run from 1 to 9999.
        seconds, rest = divmod(count, _PER_SECOND[unit])
        fraction = f".{rest * 10**6 // _PER_SECOND[unit]:06}" if rest else ""
        return f"{np.datetime64(seconds, 's')}{fraction}{'+00:00' if zone else ''}"


def _period_frequency(kind: Any, field: Any) -> str | None:
    """pandas's periods are an extension type once pandas has registered it, and marked integers until then."""
    if getattr(kind, "extension_name", None) == "pandas.period":
        return str(kind.freq)
    marks = field.metadata or {}
    if marks.get(b"ARROW:extension:name") == b"pandas.period":
        return json.loads(marks[b"ARROW:extension:metadata"])["freq"]
    return None


def _period_writer(frequency: str, name: str) -> Callable[[int], str]:
    """A period is stored as the count of its kind since 1970."""
    unit, _, end = frequency.lstrip("0123456789").partition("-")
    match unit:
        case "Y" | "A":
            return lambda count: str(1970 + count)
        case "Q":
            return lambda count: f"{1970 + count // 4}Q{count % 4 + 1}"
        case "M":
            return lambda count: str(np.datetime64(count, "M"))
        case "W":
            first = _WEEK_ENDS.index(end or "SUN") - 10
            return lambda count: f"{_day(7 * count + first)}/{_day(7 * count + first + 6)}"
        case "D":
            return _day
        case "h" | "H" | "min" | "T" | "S":
            return lambda count: _moment(count * {"h": 3600, "H": 3600, "S": 1}.get(unit, 60), "s")
        case "s" | "ms" | "us" | "ns":
            return lambda count: _moment(count, unit)
    raise BadFile(f'"{name}" holds periods of the frequency {frequency}; save them as text, with astype(str)')
