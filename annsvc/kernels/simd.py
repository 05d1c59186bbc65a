"""Vector instructions for kernels, written in LLVM's portable vector types. Operands are raw addresses.

Only `code_dot` names x86 instructions, and it falls back to the portable form on any other CPU.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, config
from numba.extending import intrinsic, models, register_model

LINE = 64  # Bytes in a cache line.
LANES = 16  # The float32 values in a `Pack`: one AVX-512 register, two of AVX2 or four of NEON.

_I8, _I16, _I32, _I64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))
_PACK = ir.VectorType(ir.FloatType(), LANES)
_KEYS = ir.VectorType(ir.DoubleType(), 4)


class _PackType(numba.types.Type):
    def __init__(self) -> None:
        super().__init__("Pack")


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _PACK)


Pack = _PackType()
_address = numba.intp


def _instruction(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, *operands)` callable from kernels with this signature."""

    def define(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, _: Any, operands: Any) -> Any:
            result = emit(builder, *operands)
            return context.get_dummy_value() if result is None else result

        typers = (
            lambda _, a: (signature, generate),
            lambda _, a, b: (signature, generate),
            lambda _, a, b, c: (signature, generate),
        )
        return intrinsic(typers[len(signature.args) - 1])

    return define


def _call(builder: Any, name: str, returns: Any, *operands: Any) -> Any:
    signature = ir.FunctionType(returns, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)


def _load(builder: Any, address: Any, kind: Any) -> Any:
    return builder.load(builder.inttoptr(address, kind.as_pointer()), align=1)


def _store(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, builder.inttoptr(address, value.type.as_pointer()), align=1)


def _shuffle(builder: Any, left: Any, right: Any, order: Any) -> Any:
    return builder.shuffle_vector(left, right, ir.VectorType(_I32, len(order))(list(order)))


def _splat(builder: Any, value: Any, kind: Any) -> Any:
    first = builder.insert_element(kind(None), value, _I32(0))
    return _shuffle(builder, first, first, [0] * kind.count)


@_instruction(numba.void(_address))
def prefetch(builder: Any, address: Any) -> None:
    pointer = builder.inttoptr(address, _I8.as_pointer())
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, _I32(0), _I32(2), _I32(1))


@_instruction(Pack(_address))
def load(builder: Any, address: Any) -> Any:
    return _load(builder, address, _PACK)


@_instruction(Pack(_address, numba.int32))
def load_first(builder: Any, address: Any, count: Any) -> Any:
    """The first `count` values and then zeros, reading no memory past them."""
    positions = ir.VectorType(_I32, LANES)
    wanted = builder.icmp_signed("<", positions(list(range(LANES))), _splat(builder, count, positions))
    pointer = builder.inttoptr(address, _PACK.as_pointer())
    return _call(builder, f"llvm.masked.load.v{LANES}f32.p0", _PACK, pointer, _I32(4), wanted, _PACK(None))


@_instruction(numba.void(_address, Pack))
def store(builder: Any, address: Any, pack: Any) -> None:
    _store(builder, address, pack)


@_instruction(Pack(numba.float32))
def splat(builder: Any, value: Any) -> Any:
    return _splat(builder, value, _PACK)


@_instruction(Pack(Pack, Pack))
def subtract(builder: Any, left: Any, right: Any) -> Any:
    return builder.fsub(left, right)


@_instruction(Pack(Pack, Pack, Pack))
def multiply_add(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    return _call(builder, f"llvm.fmuladd.v{LANES}f32", _PACK, left, right, addend)


@_instruction(numba.float32(Pack))
def total(builder: Any, pack: Any) -> Any:
    """The sum of the lanes, always in the same order."""
    while (half := pack.type.count // 2) > 0:
        pack = builder.fadd(*(_shuffle(builder, pack, pack, range(start, start + half)) for start in (0, half)))
    return builder.extract_element(pack, _I32(0))


@_instruction(numba.void(_address, numba.float64, numba.float64))
def shift_in(builder: Any, address: Any, before: Any, key: Any) -> None:
    """One step of a sorted insert, on four float64: x[i] = max(x[i - 1], min(x[i], key)), with x[-1] = before."""
    old, keys = _load(builder, address, _KEYS), _splat(builder, key, _KEYS)
    shifted = _shuffle(builder, _splat(builder, before, _KEYS), old, [0, 4, 5, 6])
    lower = builder.select(builder.fcmp_ordered("<", old, keys), old, keys)
    _store(builder, address, builder.select(builder.fcmp_ordered(">", shifted, lower), shifted, lower))


@_instruction(numba.intp(_address))
def first_even(builder: Any, address: Any) -> Any:
    """The position of the first even one among 16 int64, or 16."""
    odd = builder.trunc(_load(builder, address, ir.VectorType(_I64, 16)), ir.VectorType(ir.IntType(1), 16))
    return builder.zext(builder.cttz(builder.not_(builder.bitcast(odd, _I16)), ir.IntType(1)(0)), _I64)


def register_bytes() -> int:
    """The width of the x86 integer registers that kernels are compiled for; 0 for the portable form."""
    features = numba.core.registry.cpu_target.target_context.codegen().magic_tuple()[2].split(",")
    if config.CPU_NAME == "haswell":  # Numba keeps the host's features even when another CPU is named.
        return 32
    return 64 if "+avx512bw" in features else 32 if "+avx2" in features else 0


def _products(builder: Any, codes: Any, query: Any) -> Any:
    """int32 lanes whose sum is that of the unsigned `codes` times the signed `query`."""
    size = codes.type.count
    if not register_bytes():
        words = ir.VectorType(_I16, size)
        products = builder.mul(builder.zext(codes, words), builder.sext(query, words))
        return builder.sext(products, ir.VectorType(_I32, size))
    pairs, quads = (
        ("avx512.pmaddubs.w.512", "avx512.pmaddw.d.512") if size == 64 else ("avx2.pmadd.ub.sw", "avx2.pmadd.wd")
    )
    words = ir.VectorType(_I16, size // 2)
    sums = _call(builder, f"llvm.x86.{pairs}", words, codes, query)
    return _call(builder, f"llvm.x86.{quads}", ir.VectorType(_I32, size // 4), sums, words([1] * words.count))


@_instruction(numba.int32(_address, _address, numba.intp))
def code_dot(builder: Any, code: Any, query: Any, lines: Any) -> Any:
    """Σ code[i] · query[i] over one or more lines. Query bytes lie within ±63, so no pair of products saturates."""
    size = register_bytes() or 16
    chunk = ir.VectorType(_I8, size)
    entry, loop, done = builder.block, builder.append_basic_block("line"), builder.append_basic_block("summed")
    end = builder.mul(lines, _I64(LINE))
    builder.branch(loop)
    builder.position_at_end(loop)
    offset = builder.phi(_I64)
    carried = sums = builder.phi(ir.VectorType(_I32, size // 4 if register_bytes() else size))
    for start in range(0, LINE, size):
        at = builder.add(offset, _I64(start))
        operands = (_load(builder, builder.add(base, at), chunk) for base in (code, query))
        sums = builder.add(sums, _products(builder, *operands))
    following = builder.add(offset, _I64(LINE))
    for node, first, later in ((offset, _I64(0), following), (carried, sums.type(None), sums)):
        node.add_incoming(first, entry)
        node.add_incoming(later, loop)
    _keep_rolled(builder, builder.cbranch(builder.icmp_signed("<", following, end), loop, done))
    builder.position_at_end(done)
    return _call(builder, f"llvm.vector.reduce.add.v{sums.type.count}i32", _I32, sums)


def _keep_rolled(builder: Any, branch: Any) -> None:
    """Stop LLVM from unrolling a loop of two or three rounds, where the set-up would cost more than the loop."""
    module = builder.module
    loop = ir.values.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = (loop, module.add_metadata(["llvm.loop.unroll.disable"]))
    branch.set_metadata("llvm.loop", loop)
