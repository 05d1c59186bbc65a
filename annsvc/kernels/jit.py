"""How kernels are compiled, and the array types of their signatures.

Nothing is compiled before a call needs it. `cache` keeps the result, and `warmup` compiles the rest ahead of need.
That takes `dispatchers`. With a release of Numba that those are not tested with, kernels are plain `numba.jit`.
"""

from collections.abc import Callable
from typing import Annotated, Any, Protocol, get_type_hints, runtime_checkable

import numba
import numpy as np

from annsvc import tested
from annsvc.kernels import cache

_EXTENDED = tested.allows("numba", numba.__version__, "searches are slower, and no kernel is compiled ahead of need")
if _EXTENDED:
    from annsvc.kernels import dispatchers

_OPTIONS: dict[str, Any] = {
    "nopython": True,
    "nogil": True,
    "fastmath": {"contract", "reassoc", "nsz"},  # Not "nnan" or "ninf": kernels compare with infinity.
    "error_model": "numpy",
}
_SCALARS = {int: numba.intp, float: numba.float32, bool: numba.boolean}


@runtime_checkable
class TypedKernel(Protocol):
    """A kernel that can be compiled ahead of any call."""

    py_func: Any

    @property
    def key(self) -> str: ...
    def prepare(self) -> None: ...


def kernel(function: Callable[..., Any]) -> Any:
    """A function that runs without the GIL, compiled for the types of each call."""
    return dispatchers.Kernel(function, _OPTIONS) if _EXTENDED else _plain(function, {})


def typed_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that a query or a write may need. `warmup` compiles these ahead of time."""
    hints = get_type_hints(function, include_extras=True)
    del hints["return"]
    if _EXTENDED:
        signature = tuple(_SCALARS.get(hint) or hint.__metadata__[0] for hint in hints.values())
        return dispatchers.TypedKernel(function, _OPTIONS, signature)
    # Given a signature, `numba.jit` would compile at import. This converts the scalars as the signature does.
    return _plain(function, {name: _SCALARS[hint] for name, hint in hints.items() if hint in _SCALARS})


def inline(function: Callable[..., Any]) -> Any:
    """A piece of other kernels. It borrows their arrays, so it counts no references and allocates nothing."""
    options = _OPTIONS | {"forceinline": True}
    return dispatchers.Piece(function, options) if _EXTENDED else numba.jit(**options)(function)


def _plain(function: Callable[..., Any], variables: dict[str, Any]) -> Any:
    """Numba's own cache misses a change in another file, so it gets a folder that is named by all the sources."""
    fingerprint, usual = cache.Fingerprint(function), numba.config.CACHE_DIR
    folder = cache.subfolder(fingerprint.key([], numba.__version__)) if fingerprint.is_complete else None
    numba.config.CACHE_DIR = str(folder or usual)
    try:
        return numba.jit(**_OPTIONS, locals=variables, cache=folder is not None)(function)
    finally:
        numba.config.CACHE_DIR = usual


def _array(dtype: Any, ndim: int, *, written: bool = False) -> Any:
    # Writable arrays convert to the read-only type, so one compilation serves memory maps too.
    return numba.types.Array(dtype, ndim, "C", readonly=not written)


Floats = Annotated[np.ndarray, _array(numba.float32, 1)]
Vectors = Annotated[np.ndarray, _array(numba.float32, 2)]
Panels = Annotated[np.ndarray, _array(numba.float32, 3)]
Codes = Annotated[np.ndarray, _array(numba.uint8, 2)]
RowList = Annotated[np.ndarray, _array(numba.int32, 1)]
RowTable = Annotated[np.ndarray, _array(numba.int32, 2)]
Mask = Annotated[np.ndarray, _array(numba.boolean, 1)]
Words = Annotated[np.ndarray, _array(numba.uint32, 2)]
Keys = Annotated[np.ndarray, _array(numba.float64, 1)]
Beams = Annotated[np.ndarray, _array(numba.float64, 2, written=True)]
