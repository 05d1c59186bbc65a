"""Vector instructions for kernels, written in LLVM's portable vector types. Operands are raw addresses.

Only the products of codes name x86 instructions, and they fall back to the portable form on any other CPU.
"""

from collections.abc import Callable
from functools import partial, reduce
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


def instruction(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, *operands)` callable from kernels with this signature."""

    def define(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, _: Any, operands: Any) -> Any:
            result = emit(builder, *operands)
            return context.get_dummy_value() if result is None else result

        typers = (
            lambda _: (signature, generate),
            lambda _, a: (signature, generate),
            lambda _, a, b: (signature, generate),
            lambda _, a, b, c: (signature, generate),
            lambda _, a, b, c, d: (signature, generate),
        )
        return intrinsic(typers[len(signature.args)])

    return define


def call(builder: Any, name: str, returns: Any, *operands: Any) -> Any:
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


def _halved(builder: Any, vector: Any, add: Any, lanes: int) -> Any:
    """Add the upper half to the lower until `lanes` are left."""
    while (half := vector.type.count // 2) >= lanes:
        vector = add(*(_shuffle(builder, vector, vector, range(start, start + half)) for start in (0, half)))
    return vector


@instruction(numba.intp(numba.uint64))
def lowest_bit(builder: Any, mask: Any) -> Any:
    return builder.cttz(mask, ir.IntType(1)(1))


def _emit_prefetch(builder: Any, address: Any, *, locality: int) -> None:
    pointer = builder.inttoptr(address, _I8.as_pointer())
    call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, _I32(0), _I32(locality), _I32(1))


prefetch = instruction(numba.void(_address))(partial(_emit_prefetch, locality=3))
# Only as far as the second-level cache, which can wait for many more lines at once than the first.
prefetch_far = instruction(numba.void(_address))(partial(_emit_prefetch, locality=2))


@instruction(Pack(_address))
def load(builder: Any, address: Any) -> Any:
    return _load(builder, address, _PACK)


@instruction(Pack(_address, numba.int32))
def load_first(builder: Any, address: Any, count: Any) -> Any:
    """The first `count` values and then zeros, reading no memory past them."""
    positions = ir.VectorType(_I32, LANES)
    wanted = builder.icmp_signed("<", positions(list(range(LANES))), _splat(builder, count, positions))
    pointer = builder.inttoptr(address, _PACK.as_pointer())
    return call(builder, f"llvm.masked.load.v{LANES}f32.p0", _PACK, pointer, _I32(4), wanted, _PACK(None))


@instruction(numba.void(_address, Pack))
def store(builder: Any, address: Any, pack: Any) -> None:
    _store(builder, address, pack)


@instruction(Pack(numba.float32))
def splat(builder: Any, value: Any) -> Any:
    return _splat(builder, value, _PACK)


@instruction(Pack(Pack, Pack))
def subtract(builder: Any, left: Any, right: Any) -> Any:
    return builder.fsub(left, right)


@instruction(Pack(Pack, Pack))
def divide(builder: Any, left: Any, right: Any) -> Any:
    return builder.fdiv(left, right)


@instruction(Pack(Pack, Pack, Pack))
def multiply_add(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    return call(builder, f"llvm.fmuladd.v{LANES}f32", _PACK, left, right, addend)


@instruction(numba.float32(Pack))
def total(builder: Any, pack: Any) -> Any:
    """The sum of the lanes, always in the same order."""
    return builder.extract_element(_halved(builder, pack, builder.fadd, 1), _I32(0))


@instruction(numba.void(_address, numba.float64, numba.float64))
def shift_in(builder: Any, address: Any, before: Any, key: Any) -> None:
    """One step of a sorted insert, on four float64: x[i] = max(x[i - 1], min(x[i], key)), with x[-1] = before."""
    old, keys = _load(builder, address, _KEYS), _splat(builder, key, _KEYS)
    shifted = _shuffle(builder, _splat(builder, before, _KEYS), old, [0, 4, 5, 6])
    lower = builder.select(builder.fcmp_ordered("<", old, keys), old, keys)
    _store(builder, address, builder.select(builder.fcmp_ordered(">", shifted, lower), shifted, lower))


@instruction(numba.intp(_address, _address, numba.float64))
def copy_below(builder: Any, source: Any, target: Any, key: Any) -> Any:
    """Copy eight float64, and count those below `key`."""
    eight = _load(builder, source, ir.VectorType(ir.DoubleType(), 8))
    _store(builder, target, eight)
    below = builder.fcmp_ordered("<", eight, _splat(builder, key, eight.type))
    return builder.zext(builder.ctpop(builder.bitcast(below, _I8)), _I64)


@instruction(numba.intp(_address))
def first_even(builder: Any, address: Any) -> Any:
    """The position of the first even one among 16 int64, or 16."""
    odd = builder.trunc(_load(builder, address, ir.VectorType(_I64, 16)), ir.VectorType(ir.IntType(1), 16))
    return builder.zext(builder.cttz(builder.not_(builder.bitcast(odd, _I16)), ir.IntType(1)(0)), _I64)


def _features() -> list[str]:
    if config.CPU_NAME == "haswell":  # Numba keeps the host's features even when another CPU is named.
        return ["+avx2"]
    return numba.core.registry.cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def register_bytes() -> int:
    """The width of the x86 integer registers that kernels are compiled for; 0 for the portable form."""
    return 64 if "+avx512bw" in _features() else 32 if "+avx2" in _features() else 0


def _products(builder: Any, codes: Any, query: Any) -> Any:
    """int16 lanes whose sum is that of the unsigned `codes` times the signed `query`."""
    if size := register_bytes():
        name = "avx512.pmaddubs.w.512" if size == 64 else "avx2.pmadd.ub.sw"
        return call(builder, f"llvm.x86.{name}", ir.VectorType(_I16, size // 2), codes, query)
    words = ir.VectorType(_I16, codes.type.count)
    return builder.mul(builder.zext(codes, words), builder.sext(query, words))


def _widened(builder: Any, words: Any) -> Any:
    """int32 lanes with the same sum."""
    if size := register_bytes():
        name = "avx512.pmaddw.d.512" if size == 64 else "avx2.pmadd.wd"
        return call(builder, f"llvm.x86.{name}", ir.VectorType(_I32, size // 4), words, words.type([1] * (size // 2)))
    return builder.sext(words, ir.VectorType(_I32, words.type.count))


def _accumulated(builder: Any, sums: Any, pairs: list[tuple[Any, Any]]) -> Any:
    """int32 lanes whose sum is that of `sums` and of each pair's unsigned codes times its signed levels."""
    if register_bytes() < 64 or "+avx512vnni" not in _features():
        return builder.add(sums, _widened(builder, reduce(builder.add, [_products(builder, *pair) for pair in pairs])))
    for pair in pairs:  # LLVM 22 takes the bytes as they are, and upgrades this older form.
        operands = (builder.bitcast(each, sums.type) for each in pair)
        sums = call(builder, "llvm.x86.avx512.vpdpbusd.512", sums.type, sums, *operands)
    return sums


def _fold_pairs(builder: Any, left: Any, right: Any) -> Any:
    """In each group of four lanes: the sums of neighbouring lanes, two from `left` and then two from `right`."""
    count = left.type.count
    evens = [group + side + lane for group in range(0, count, 4) for side in (0, count) for lane in (0, 2)]
    return builder.add(*(_shuffle(builder, left, right, [lane + odd for lane in evens]) for odd in (0, 1)))


def _emit_four_dots(builder: Any, codes: Any, query: Any, size: Any, out: Any, *, packed: bool) -> None:
    step = register_bytes() or 16
    chunk, lanes = ir.VectorType(_I8, step), ir.VectorType(_I32, step // 4 if register_bytes() else step)
    starts = [builder.extract_value(codes, each) for each in range(4)]
    entry, loop, done = builder.block, builder.append_basic_block("line"), builder.append_basic_block("summed")
    builder.branch(loop)
    builder.position_at_end(loop)
    offset = builder.phi(_I64)
    carried = sums = [builder.phi(lanes) for _ in starts]
    for within in range(0, LINE, step):
        at = builder.add(offset, _I64(within))
        levels, *chunks = (_load(builder, builder.add(start, at), chunk) for start in (query, *starts))
        pairs = [[(each, levels)] for each in chunks]
        if packed:
            odd_levels = _load(builder, builder.add(builder.add(query, size), at), chunk)
            halves = [
                (builder.and_(each, chunk([15] * step)), builder.lshr(each, chunk([4] * step))) for each in chunks
            ]
            pairs = [[(low, levels), (high, odd_levels)] for low, high in halves]
        sums = [_accumulated(builder, so_far, each) for so_far, each in zip(sums, pairs, strict=True)]
    following = builder.add(offset, _I64(LINE))
    for node, later in zip([offset, *carried], [following, *sums], strict=True):
        node.add_incoming(node.type(None), entry)
        node.add_incoming(later, loop)
    _keep_rolled(builder, builder.cbranch(builder.icmp_signed("<", following, size), loop, done))
    builder.position_at_end(done)
    folded = _fold_pairs(builder, _fold_pairs(builder, *sums[:2]), _fold_pairs(builder, *sums[2:]))
    _store(builder, out, _halved(builder, folded, builder.add, 4))


# (codes, query, size, out): store Σ code[i] · query[i], as int32, for four codes of `size` bytes, a line or more.
_four_dots = instruction(numba.void(numba.types.UniTuple(_address, 4), _address, numba.intp, _address))
# Query bytes must lie within ±63, so that no pair of products saturates.
four_dots = _four_dots(partial(_emit_four_dots, packed=False))
# For two values a byte. The query has `size` bytes for the low halves, then as many for the high ones.
four_packed_dots = _four_dots(partial(_emit_four_dots, packed=True))


def _keep_rolled(builder: Any, branch: Any) -> None:
    """Stop LLVM from unrolling a loop of two or three rounds, where the set-up would cost more than the loop."""
    module = builder.module
    loop = ir.values.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = (loop, module.add_metadata(["llvm.loop.unroll.disable"]))
    branch.set_metadata("llvm.loop", loop)
