"""How kernels are compiled, and the array types of their signatures.

Nothing is compiled before a call needs it. `cache` keeps the result, and `warmup` compiles the rest ahead of need.
"""

import os
from collections.abc import Callable
from typing import Annotated, Any, get_type_hints

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from annsvc import notices
from annsvc.kernels import cache

_OPTIONS = {
    "nopython": True,
    "nogil": True,
    "fastmath": {"contract", "reassoc", "nsz"},  # Not "nnan" or "ninf": kernels compare with infinity.
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_SCALARS = {int: numba.intp, float: numba.float32, bool: numba.boolean}
_compiling = notices.Wait("compiling search kernels for this processor; later runs will find them in the cache")

# A child forked in the middle of a compilation would wait for this lock for ever.
os.register_at_fork(
    before=global_compiler_lock.acquire,
    after_in_parent=global_compiler_lock.release,
    after_in_child=global_compiler_lock.release,
)


class _Kernel(CPUDispatcher):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function, targetoptions=dict(_OPTIONS))
        self._cache = cache.KernelCache(function)

    def _compile_for_args(self, *args: Any) -> Any:
        """Numba calls this when Python's arguments fit nothing that is compiled, and then calls the result."""
        with _compiling:
            return super()._compile_for_args(*args)


class TypedKernel(_Kernel):
    """A kernel with the one signature that its annotations give, so that it can be compiled ahead of any call."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        hints = get_type_hints(function, include_extras=True)
        del hints["return"]
        self._signature = tuple(_SCALARS.get(hint) or hint.__metadata__[0] for hint in hints.values())

    @property
    def key(self) -> str:
        return self._cache.key(self._signature)

    def prepare(self) -> None:
        """Load or compile it. If another process is compiling it, wait for that one's result."""
        if self._can_compile:
            with cache.claim(self.key):
                self._compile_once()

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Numba calls this when another kernel calls this one."""
        self._compile_once()
        return super().get_call_template(args, kws)

    def _compile_for_args(self, *args: Any) -> Any:
        with _compiling:
            self.prepare()
        return self

    def _compile_once(self) -> None:
        with global_compiler_lock:
            if self._can_compile:
                self.compile(self._signature)
                self.disable_compile()


class _Piece(CPUDispatcher):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        # Numba would compile it for True, for False and for a variable. Once inlined, LLVM folds the constant anyway.
        args = tuple(numba.boolean if isinstance(each, numba.types.BooleanLiteral) else each for each in args)
        return super().get_call_template(args, kws)


def kernel(function: Callable[..., Any]) -> Any:
    """A function that runs without the GIL, compiled for the types of each call."""
    return _Kernel(function)


def typed_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that a query or a write may need. `warmup` compiles these ahead of time."""
    return TypedKernel(function)


def inline(function: Callable[..., Any]) -> Any:
    """A piece of other kernels. It borrows their arrays, so it counts no references and allocates nothing."""
    return _Piece(function, targetoptions=_OPTIONS | {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True})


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
