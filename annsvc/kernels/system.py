"""What a search asks of the operating system while it runs without the GIL."""

import mmap
import time
from typing import Annotated, Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils

from annsvc.kernels import jit
from annsvc.kernels.jit import RowList, Vectors, inline
from annsvc.kernels.simd import call, instruction

Stamp = Annotated[np.ndarray, jit._array(numba.int64, 1, written=True)]

_PAGE = mmap.PAGESIZE
# The longest that a thread is expected to spend in Python between two searches. That takes 6 to 15 µs with the caller's
# own loop, or some 60 on cores that share no cache. To sleep on the GIL and be woken takes 40 or more.
_TURN_NANOSECONDS = 80_000
_I32, _I64 = ir.IntType(32), ir.IntType(64)


@instruction(numba.void(numba.intp, numba.intp))
def _will_need(builder: Any, address: Any, size: Any) -> None:
    start = builder.inttoptr(address, ir.IntType(8).as_pointer())
    call(builder, "madvise", _I32, start, size, _I32(mmap.MADV_WILLNEED))


@instruction(numba.int64())
def _nanoseconds(builder: Any) -> Any:
    moment = cgutils.alloca_once(builder, _I64, size=2)
    call(builder, "clock_gettime", _I32, _I32(time.CLOCK_MONOTONIC), moment)
    seconds, rest = (builder.load(builder.gep(moment, [_I64(at)])) for at in range(2))
    return builder.add(builder.mul(seconds, _I64(10**9)), rest)


@instruction(numba.int64(numba.intp))
def _load_shared(builder: Any, address: Any) -> Any:
    return builder.load_atomic(builder.inttoptr(address, _I64.as_pointer()), "monotonic", 8)


@instruction(numba.boolean(numba.intp, numba.int64, numba.int64))
def _compare_and_swap(builder: Any, address: Any, old: Any, new: Any) -> Any:
    outcome = builder.cmpxchg(builder.inttoptr(address, _I64.as_pointer()), old, new, "monotonic", "monotonic")
    return builder.extract_value(outcome, 1)


@inline
def read_ahead(originals: Vectors, rows: RowList) -> None:
    """Start reading the pages of all these mapped rows. Left alone, the map waits for one page at a time."""
    size = 4 * originals.shape[1]
    for row in rows:
        start = np.intp(originals.ctypes.data) + size * row
        _will_need(start & -_PAGE, start % _PAGE + size)


@inline
def note_gil_released(taken_at: Stamp) -> None:
    taken_at[0] = 0


@inline
def await_gil(taken_at: Stamp) -> None:
    """Spin, briefly, while another thread is on its way from one search to its next.

    A thread that finds the GIL held goes to sleep, and wakes later than a whole search would have ended. Then two
    threads answer fewer queries than one. `taken_at` is when a search last returned to Python, or 0 if one has begun
    since. It is only a hint, so nothing depends on it but time.
    """
    address, start = np.intp(taken_at.ctypes.data), _nanoseconds()
    now = start
    while now - start < _TURN_NANOSECONDS:
        other = _load_shared(address)
        if now - other > _TURN_NANOSECONDS and _compare_and_swap(address, other, now):
            return
        now = _nanoseconds()
