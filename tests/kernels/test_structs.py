"""A kernel reads from a struct what Python put there."""

import gc
import pickle
import weakref

import numba
import numpy as np
import pytest

from annsvc.kernels.jit import Flags, Panels, RowList
from annsvc.kernels.structs import Pointer, Struct


class Inner(Struct):
    rows: RowList
    number: int


class Outer(Struct):
    flag: bool
    cube: Panels
    ratio: float
    first: Inner
    others: list[Inner]
    written: Flags


@numba.njit(locals={"outer": Pointer(Outer)})
def read(outer):
    outer.written[1] = True
    inner = outer.others[1]
    return outer.flag, outer.cube.copy(), outer.ratio, len(outer.first.rows), inner.rows.sum(), inner.number


CUBE = np.arange(24, dtype=np.float32).reshape(2, 3, 4)


def outer_of(**changes):
    inner = Inner(rows=np.arange(5, dtype=np.int32), number=-(2**62))
    fields = {"flag": True, "cube": CUBE.copy(), "ratio": 0.25, "first": Inner(rows=None, number=0)}
    return Outer(**fields | {"others": [None, inner], "written": np.zeros(2, bool)} | changes)


def check(outer):
    flag, cube, *rest = read(outer.address)
    np.testing.assert_array_equal(cube, CUBE)
    assert (flag, *rest, *outer.written) == (True, 0.25, 0, 10, -(2**62), False, True)


def test_every_kind_of_field_is_read_in_place():
    check(outer_of())


def test_an_array_that_is_not_contiguous_is_copied_and_kept():
    outer = outer_of(cube=np.asfortranarray(CUBE))
    assert outer.cube.flags.c_contiguous
    check(outer)


def test_a_pickled_struct_holds_no_address():
    original = outer_of()
    copy = pickle.loads(pickle.dumps(original))
    original.cube[:] = original.others[1].rows[:] = 0
    check(copy)
    assert not original.written.any()


def test_a_struct_keeps_its_arrays_alive():
    outer = outer_of()
    arrays = weakref.ref(outer.cube), weakref.ref(outer.others[1].rows)
    gc.collect()
    assert all(array() is not None for array in arrays)


@pytest.mark.parametrize(
    "name, wrong",
    [
        ("cube", CUBE.astype(np.float64)),
        ("cube", CUBE[0]),
        ("written", np.frombuffer(bytes(2), bool)),
        ("written", np.zeros(4, bool)[::2]),
    ],
)
def test_an_array_that_a_kernel_would_misread_is_refused(name, wrong):
    with pytest.raises(TypeError, match=f"Outer.{name} must be"):
        outer_of(**{name: wrong})
