"""Checks of a method's options by name, shared by the served and the offline methods."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from annsvc.errors import InvalidArgument
from annsvc.inputs.requests import check_choice, check_integer

Check = Callable[[str, Any], Any]


def integer(low: int, high: int = 2**63 - 1) -> Check:
    return lambda name, value: check_integer(name, value, low, high)


def choice(*choices: str) -> Check:
    return lambda name, value: check_choice(name, value, choices)


def real(low: float, high: float, *, closed: bool = False) -> Check:
    """A number strictly between the two, or `closed`, possibly at either."""

    def check(name: str, value: Any) -> float:
        number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not number or not (low <= value <= high if closed else low < value < high):
            span = f"from {low:g} to {high:g}" if closed else f"above {low:g} and below {high:g}"
            raise InvalidArgument(f"{name} must be a number {span}, not {value!r:.40}")
        return float(value)

    return check


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InvalidArgument(f"{name} must be true or false, not {value!r:.40}")
    return bool(value)


def check_seed(seed: Any) -> int:
    return integer(0)("seed", seed)


def checked(method: str, options: Mapping[str, Any], known: Mapping[str, Check]) -> dict[str, Any]:
    """The options as plain values. One set to None is left to its default."""
    for name in options:
        if name not in known:
            offer = f"its options are {', '.join(known)}" if known else "it takes none"
            raise InvalidArgument(f"{method} has no option {name!r:.40}; {offer}")
    return {name: known[name](name, value) for name, value in options.items() if value is not None}
