"""How kernels are compiled and cached, and the array types of their signatures."""

import contextlib
from collections.abc import Callable
from typing import Annotated, Any, get_type_hints

import numba
import numpy as np

# Not "nnan" or "ninf": kernels compare with infinity.
_OPTIONS = {"nogil": True, "fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, without the GIL, and cache on disk where some folder is writable."""
    compiled = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):
        compiled.enable_caching()
    return compiled


def typed_kernel(function: Callable[..., Any]) -> Any:
    """A kernel with the one signature that its annotations give, compiled on import so that no query waits for it."""
    hints = get_type_hints(function, include_extras=True)
    del hints["return"]
    scalars = {int: numba.intp, float: numba.float32, bool: numba.boolean}
    compiled = kernel(function)
    compiled.compile(tuple(scalars.get(hint) or hint.__metadata__[0] for hint in hints.values()))
    compiled.disable_compile()
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """A piece of other kernels. It borrows their arrays, so it counts no references and allocates nothing."""
    return numba.njit(**_OPTIONS, forceinline=True, _nrt=False, no_cpython_wrapper=True)(function)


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
