"""Values with named fields that a kernel reads in place, as C reads a struct.

Numba takes about 0.15 µs for each array in a call, and holds the GIL meanwhile. A search needs dozens. So they are
packed once, when a segment or a snapshot is made, and a call passes only the struct's `address`.

A field is annotated as a kernel's parameter is. It may also be another struct, or a list of them. A kernel borrows
the arrays: whoever passes an address must hold the struct until the call returns.
"""

import struct
from typing import Any, ClassVar, get_args, get_origin, get_type_hints

import numba
import numpy as np
from llvmlite import ir
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_cast, lower_getattr_generic, models, register_model
from numba.np.numpy_support import as_dtype

SCALARS = {int: numba.intp, float: numba.float32, bool: numba.boolean}
_WORD = ir.IntType(64)


class Struct:
    """Each field takes whole 64-bit words: one for a number or an address, and one more for each axis of an array."""

    layout: ClassVar[dict[str, tuple[int, Any]]]  # The first word and the Numba type of each field.
    _dtypes: ClassVar[dict[str, np.dtype]]
    _packer: ClassVar[struct.Struct]

    def __init_subclass__(cls) -> None:
        cls.layout, cls._dtypes, codes = {}, {}, ""
        for name, hint in get_type_hints(cls, include_extras=True).items():
            if name in cls.__annotations__:
                cls.layout[name] = len(codes), (kind := numba_type(hint))
                codes += "d" if hint is float else "q" * (1 + getattr(kind, "ndim", 0))
                if hasattr(hint, "__metadata__"):
                    cls._dtypes[name] = as_dtype(kind.dtype)
        cls._packer = struct.Struct(codes)

    def __init__(self, **fields: Any) -> None:
        words, self._lists = [], []
        for name, (_, kind) in self.layout.items():
            if (value := fields[name]) is None:  # An array that this struct has no use for.
                words += [0] * (1 + kind.ndim)
                continue
            if isinstance(value, list):
                self._lists.append(value := np.array([each.address if each else 0 for each in value], np.int64))
            elif name in self._dtypes:
                if not kind.mutable and not value.flags.c_contiguous:
                    value = fields[name] = value.copy()
                if not _fits(value, self._dtypes[name], kind):
                    raise TypeError(f"{type(self).__name__}.{name} must be {kind}, not {numba.typeof(value)}")
            if isinstance(value, np.ndarray):
                words += value.ctypes.data, *value.shape
            else:
                words.append(value.address if isinstance(value, Struct) else value)
        vars(self).update(fields)
        self._words = np.frombuffer(self._packer.pack(*words), np.int64)
        self.address: int = self._words.ctypes.data

    def __reduce__(self) -> tuple[Any, ...]:
        """Addresses mean nothing in another process, so a copy is packed anew."""
        return _repacked, (type(self), {name: getattr(self, name) for name in self.layout})


def _repacked(kind: type[Struct], fields: dict[str, Any]) -> Struct:
    return kind(**fields)


def _fits(array: np.ndarray, dtype: np.dtype, kind: Any) -> bool:
    flags = array.flags
    return array.dtype == dtype and array.ndim == kind.ndim and flags.c_contiguous and (flags.writeable >= kind.mutable)


def numba_type(hint: Any) -> Any:
    """The type that a kernel gives a parameter or a field with this annotation."""
    if hint is bytes:
        return numba.typeof(b"")
    if get_origin(hint) is list:
        return numba.types.Array(numba_type(get_args(hint)[0]), 1, "C", readonly=True)
    if isinstance(hint, type) and issubclass(hint, Struct):
        return Pointer(hint)
    return SCALARS.get(hint) or hint.__metadata__[0]


class Pointer(numba.types.Type):
    """A struct inside a kernel. It converts to and from the integer that Python passes."""

    def __init__(self, target: type[Struct]) -> None:
        self.target = target
        super().__init__(f"{target.__name__}*")

    def can_convert_from(self, _: Any, other: Any) -> Any:
        return Conversion.safe if other == numba.intp else None

    def can_convert_to(self, _: Any, other: Any) -> Any:
        return Conversion.safe if other == numba.intp else None


@register_model(Pointer)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORD)


@lower_cast(numba.types.Integer, Pointer)
@lower_cast(Pointer, numba.types.Integer)
def _same_word(context: Any, builder: Any, source: Any, target: Any, word: Any) -> Any:
    return word


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = Pointer

    def generic_resolve(self, pointer: Pointer, name: str) -> Any:
        return pointer.target.layout.get(name, (0, None))[1]


@lower_getattr_generic(Pointer)
def _read_field(context: Any, builder: Any, pointer: Pointer, address: Any, name: str) -> Any:
    first, kind = pointer.target.layout[name]
    words = builder.inttoptr(address, _WORD.as_pointer())
    word, *shape = (builder.load(builder.gep(words, [_WORD(first + at)])) for at in range(1 + getattr(kind, "ndim", 0)))
    if isinstance(kind, numba.types.Float):
        return builder.fptrunc(builder.bitcast(word, ir.DoubleType()), ir.FloatType())
    if not shape:
        return builder.trunc(word, ir.IntType(1)) if kind == numba.boolean else word
    array, item = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
    strides = [_WORD(context.get_abi_sizeof(item))]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(word, item.as_pointer())
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()
