"""The matrix product and the transpose of the dense kernel, which spends most of its time here."""

import itertools
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from grammar_torch.kernels.cpu.jobs import Floats
from grammar_torch.kernels.cpu.source.language import IS_MAX, kernel
from grammar_torch.kernels.cpu.source.rows import VECTOR_WIDTH, ZERO
from grammar_torch.kernels.cpu.source.vectors import REGISTERS, Vector, VectorBuilder, load, store

# The inner axis is cut into blocks of this length, so that a block of `b` stays in the cache.
_INNER_BLOCK = 256
# A block has up to this many rows by two vectors, and keeps its sums in registers.
_TALL = 10 if REGISTERS == 32 else 6
# This many independent sums keep a core's multipliers busy.
_SUMS_IN_FLIGHT = 8

_INT64 = ir.IntType(64)


def _emit_block(builder: Any, simd: Any, height: int, vectors: int, arguments: Any) -> None:
    """Emit the loop for `height` rows by `vectors` vectors of `c`, summed in registers."""
    c, c_row, a, a_row, a_step, b, b_row, inner, adds = arguments

    def at(pointer: Any, index: Any, stride: Any, vector: int = 0) -> Any:
        offset = builder.add(builder.mul(index, stride), _INT64(vector * VECTOR_WIDTH))
        return builder.gep(pointer, [offset])

    def add_products(sums: Any, k: Any) -> None:
        columns = [simd.load(at(b, k, b_row, j)) for j in range(vectors)]
        for i in range(height):
            entry = simd.splat(builder.load(at(at(a, k, a_step), _INT64(i), a_row)))
            for j, column in enumerate(columns):
                so_far = builder.load(sums[i, j])
                if IS_MAX:
                    so_far = simd.maximum(builder.fadd(entry, column), so_far)
                else:
                    so_far = simd.multiply_add(entry, column, so_far)
                builder.store(so_far, sums[i, j])

    # Each addition waits for the last, so a small block keeps several sums for each entry.
    ways, zero = _INT64(min(4, max(1, _SUMS_IN_FLIGHT // (height * vectors)))), simd.constant(ZERO)
    positions = list(itertools.product(range(height), range(vectors)))
    sums, *others = every = [
        {position: cgutils.alloca_once_value(builder, zero) for position in positions}
        for _ in range(ways.constant)
    ]
    plus, rounds = simd.maximum if IS_MAX else builder.fadd, builder.udiv(inner, ways)
    with cgutils.for_range(builder, rounds) as loop:
        for way, part in enumerate(every):
            add_products(part, builder.add(builder.mul(loop.index, ways), _INT64(way)))
    if others:
        with cgutils.for_range(builder, inner, builder.mul(rounds, ways)) as loop:
            add_products(sums, loop.index)
    for part, position in itertools.product(others, positions):
        total = plus(builder.load(sums[position]), builder.load(part[position]))
        builder.store(total, sums[position])
    with builder.if_then(adds):
        for (i, j), slot in sums.items():
            builder.store(plus(builder.load(slot), simd.load(at(c, _INT64(i), c_row, j))), slot)
    for (i, j), slot in sums.items():
        simd.store(at(c, _INT64(i), c_row, j), builder.load(slot))


@intrinsic
def _block(_, height, vectors, c, c_row, a, a_row, a_step, b, b_row, inner, adds):  # type: ignore[no-untyped-def]
    """Call the function for a block of this size. Inlined, they would compete for registers."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        height, vectors, *rest = arguments
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in rest])
        done = builder.append_basic_block()
        cases = builder.switch(builder.add(builder.add(height, height), vectors), done)
        for rows, wide in itertools.product(range(1, _TALL + 1), (1, 2)):
            block = ir.Function(builder.module, kind, f"block_{rows}_{wide}")
            block.attributes.add("noinline")
            body = ir.IRBuilder(block.append_basic_block())
            simd = VectorBuilder(body, Vector(signature.args[2].dtype))
            _emit_block(body, simd, rows, wide, block.args)
            body.ret_void()
            builder.position_at_end(builder.append_basic_block())
            cases.add_case(_INT64(2 * rows + wide), builder.block)
            builder.call(block, rest)
            builder.branch(done)
        builder.position_at_end(done)
        return context.get_dummy_value()

    size = types.int64
    return types.void(size, size, c, size, a, size, size, b, size, size, types.boolean), emit


@kernel
def multiply(
    c: Floats,
    c_row: int,
    a: Floats,
    a_row: int,
    a_step: int,
    b: Floats,
    rows: int,
    inner: int,
    columns: int,
    b_row: int,
    adds: bool,
) -> None:
    """Compute c[i, j] = Σ_k a[i, k] · b[k, j], or max_k (a[i, k] + b[k, j]) in the max semiring.

    Args:
        c, c_row: The result `[rows, columns]`, and its row stride.
        a, a_row, a_step: The left factor `[rows, inner]`, and its strides along i and along k.
            With `a_row` 1, it is the transpose of a row-major matrix.
        b, b_row: The right factor `[inner, columns]`, and its row stride.
        rows, inner, columns: The sizes. `columns` must be a multiple of the vector width.
        adds: Whether to accumulate into `c`. Otherwise `c` is overwritten, even if `inner` is 0.
    """
    if inner == 1 and not adds and not IS_MAX:  # Most cells under brackets have one split.
        for column in range(0, columns, VECTOR_WIDTH):
            entries = load(b + column)
            for i in range(rows):
                store(c + (i * c_row + column), entries * a[i * a_row])
        return
    done = 0
    while True:
        steps = min(_INNER_BLOCK, inner - done)
        for column in range(0, columns, 2 * VECTOR_WIDTH):
            vectors, i = 2 if column + VECTOR_WIDTH < columns else 1, 0
            while i < rows:
                left = rows - i  # A low block is slower, so the last two are level.
                height = left if left <= _TALL else left // 2 if left < 2 * _TALL else _TALL
                corner, factors = c + (i * c_row + column), a + i * a_row
                _block(
                    height,
                    vectors,
                    corner,
                    c_row,
                    factors,
                    a_row,
                    a_step,
                    b + column,
                    b_row,
                    steps,
                    adds,
                )
                i += height
        done += steps
        if done >= inner:
            return
        a, b, adds = a + steps * a_step, b + steps * b_row, True


@intrinsic
def _transpose_square(_: Any, target: Any, source: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target, source, row = arguments
        simd, lanes = VectorBuilder(builder, Vector(signature.args[0].dtype)), range(VECTOR_WIDTH)
        offsets = [builder.mul(_INT64(i), row) for i in lanes]
        rows = [simd.load(builder.gep(source, [offset])) for offset in offsets]
        # Each round swaps the off-diagonal blocks of one size, which takes the cheapest shuffles.
        for size in (VECTOR_WIDTH >> k for k in range(1, VECTOR_WIDTH.bit_length())):
            upper = [k - size + simd.count if k & size else k for k in lanes]
            lower = [k + size for k in upper]
            for i in (i for i in lanes if not i & size):
                a, b = rows[i], rows[i + size]
                rows[i], rows[i + size] = simd.shuffle(a, b, upper), simd.shuffle(a, b, lower)
        for offset, values in zip(offsets, rows, strict=True):
            simd.store(builder.gep(target, [offset]), values)
        return context.get_dummy_value()

    return types.void(target, source, types.int64), emit


@kernel
def transpose(target: Floats, source: Floats, size: int) -> None:
    """Write the transpose of `source` `[size, size]`. The vector width must divide `size`.

    A single square of one vector's width may be transposed in place.
    """
    for i in range(0, size, VECTOR_WIDTH):
        for j in range(0, size, VECTOR_WIDTH):
            _transpose_square(target + (j * size + i), source + (i * size + j), size)
