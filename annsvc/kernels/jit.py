"""How kernels are compiled, and the array types of their signatures.

Nothing is compiled before a call needs it. `cache` keeps the result, and `warmup` compiles the rest ahead of need.
That takes `dispatchers`. With a release of Numba that those are not tested with, kernels are plain `numba.jit`.
"""

from collections.abc import Callable
from typing import Annotated, Any, Protocol, get_type_hints, runtime_checkable

import numba
import numpy as np

from annsvc.kernels import cache
from annsvc.kernels.structs import Pointer, numba_type
from annsvc.runtime import tested

_EXTENDED = tested.allows("numba", numba.__version__, "searches are slower, and no kernel is compiled ahead of need")
if _EXTENDED:
    from annsvc.kernels import dispatchers

_OPTIONS: dict[str, Any] = {
    "nopython": True,
    "nogil": True,
    "fastmath": {"contract", "reassoc", "nsz"},  # Not "nnan" or "ninf": kernels compare with infinity.
    "error_model": "numpy",
}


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
    """A kernel that a query or a write may need. `warmup` compiles these ahead of time.

    Python passes the `address` of a parameter that is annotated as a struct.
    """
    hints = get_type_hints(function, include_extras=True)
    types = {name: numba_type(hint) for name, hint in hints.items() if name != "return"}
    structs = {name: kind for name, kind in types.items() if isinstance(kind, Pointer)}
    if _EXTENDED:
        signature = tuple(numba.intp if name in structs else kind for name, kind in types.items())
        return dispatchers.TypedKernel(function, _OPTIONS, signature, structs)
    # Given a signature, `numba.jit` would compile at import. This converts the scalars as the signature does.
    return _plain(function, {name: kind for name, kind in types.items() if not isinstance(kind, numba.types.Buffer)})


def subroutine(function: Callable[..., Any]) -> Any:
    """A step of other kernels, which may allocate. Python cannot call it, so it is compiled only as a part of them."""
    return dispatchers.Piece(function, _OPTIONS, allocates=True) if _EXTENDED else numba.jit(**_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A piece of other kernels. It borrows their arrays, so it counts no references and allocates nothing."""
    options = _OPTIONS | {"forceinline": True}
    return dispatchers.Piece(function, options, allocates=False) if _EXTENDED else numba.jit(**options)(function)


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
Checksums = Annotated[np.ndarray, _array(numba.uint32, 1)]
Flags = Annotated[np.ndarray, _array(numba.boolean, 1, written=True)]
HitRows = Annotated[np.ndarray, _array(numba.int64, 2, written=True)]
Distances = Annotated[np.ndarray, _array(numba.float32, 2, written=True)]
Keys = Annotated[np.ndarray, _array(numba.float64, 1)]
Beams = Annotated[np.ndarray, _array(numba.float64, 2, written=True)]
