"""The matrix product and the transpose of the dense kernel, which spends most of its time here."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from grammar_torch.kernels.cpu.jobs import Floats
from grammar_torch.kernels.cpu.source.language import IS_MAX, kernel
from grammar_torch.kernels.cpu.source.rows import VECTOR_WIDTH, ZERO
from grammar_torch.kernels.cpu.source.vectors import REGISTERS, Vector, VectorBuilder

# The inner axis is cut into blocks of this length, so that a block of `b` stays in the cache.
_INNER_BLOCK = 256
# A block of this many rows by two vectors keeps its sums in half of the registers.
_TALL = REGISTERS // 4

_INT64 = ir.IntType(64)


def _block(height: int, vectors: int) -> Any:
    """Return an intrinsic for `height` rows by `vectors` vectors of `c`, summed in registers."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        c, c_row, a, a_row, a_step, b, b_row, inner, adds = arguments
        simd = VectorBuilder(builder, Vector(signature.args[0].dtype))

        def at(pointer: Any, index: Any, stride: Any, vector: int = 0) -> Any:
            offset = builder.add(builder.mul(index, stride), _INT64(vector * VECTOR_WIDTH))
            return builder.gep(pointer, [offset])

        positions = [(i, j) for i in range(height) for j in range(vectors)]
        sums = {position: cgutils.alloca_once(builder, simd.type) for position in positions}
        for slot in sums.values():
            builder.store(simd.constant(ZERO), slot)
        with cgutils.for_range(builder, inner) as loop:
            columns = [simd.load(at(b, loop.index, b_row, j)) for j in range(vectors)]
            for i in range(height):
                entry = simd.splat(builder.load(at(at(a, loop.index, a_step), _INT64(i), a_row)))
                for j, column in enumerate(columns):
                    so_far = builder.load(sums[i, j])
                    if IS_MAX:
                        so_far = simd.maximum(builder.fadd(entry, column), so_far)
                    else:
                        so_far = simd.multiply_add(entry, column, so_far)
                    builder.store(so_far, sums[i, j])
        plus = simd.maximum if IS_MAX else builder.fadd
        with builder.if_then(adds):
            for (i, j), slot in sums.items():
                total = plus(builder.load(slot), simd.load(at(c, _INT64(i), c_row, j)))
                builder.store(total, slot)
        for (i, j), slot in sums.items():
            simd.store(at(c, _INT64(i), c_row, j), builder.load(slot))
        return context.get_dummy_value()

    @intrinsic
    def block(_, c, c_row, a, a_row, a_step, b, b_row, inner, adds):  # type: ignore[no-untyped-def]
        size = types.int64
        return types.void(c, size, a, size, size, b, size, size, types.boolean), emit

    return block


def _strip(vectors: int) -> Any:
    """Return a function that computes all the rows of `c`, in `vectors` vectors of columns."""
    tall, four, two, one = (_block(height, vectors) for height in (_TALL, 4, 2, 1))

    @kernel
    def strip(
        c: Floats,
        c_row: int,
        a: Floats,
        a_row: int,
        a_step: int,
        b: Floats,
        b_row: int,
        rows: int,
        inner: int,
        adds: bool,
    ) -> None:
        while rows >= _TALL:
            tall(c, c_row, a, a_row, a_step, b, b_row, inner, adds)
            c, a, rows = c + _TALL * c_row, a + _TALL * a_row, rows - _TALL
        if rows & 4:
            four(c, c_row, a, a_row, a_step, b, b_row, inner, adds)
            c, a = c + 4 * c_row, a + 4 * a_row
        if rows & 2:
            two(c, c_row, a, a_row, a_step, b, b_row, inner, adds)
            c, a = c + 2 * c_row, a + 2 * a_row
        if rows & 1:
            one(c, c_row, a, a_row, a_step, b, b_row, inner, adds)

    return strip


_wide_strip, _narrow_strip = _strip(2), _strip(1)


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
    done = 0
    while True:
        steps, column = min(_INNER_BLOCK, inner - done), 0
        while column + 2 * VECTOR_WIDTH <= columns:
            _wide_strip(c + column, c_row, a, a_row, a_step, b + column, b_row, rows, steps, adds)
            column += 2 * VECTOR_WIDTH
        if column < columns:
            _narrow_strip(c + column, c_row, a, a_row, a_step, b + column, b_row, rows, steps, adds)
        done += steps
        if done >= inner:
            return
        a, b, adds = a + steps * a_step, b + steps * b_row, True


@intrinsic
def _transpose_square(_: Any, target: Any, source: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target, source, row = arguments
        simd, half = VectorBuilder(builder, Vector(signature.args[0].dtype)), VECTOR_WIDTH // 2
        offsets = [builder.mul(_INT64(i), row) for i in range(VECTOR_WIDTH)]
        rows = [simd.load(builder.gep(source, [offset])) for offset in offsets]
        for _ in range(half.bit_length()):  # log2(width) perfect shuffles make a transpose.
            rows = [
                simd.shuffle(a, b, [start + k // 2 + k % 2 * simd.count for k in range(simd.count)])
                for a, b in zip(rows[:half], rows[half:], strict=True)
                for start in (0, half)
            ]
        for offset, values in zip(offsets, rows, strict=True):
            simd.store(builder.gep(target, [offset]), values)
        return context.get_dummy_value()

    return types.void(target, source, types.int64), emit


@kernel
def transpose(target: Floats, source: Floats, size: int) -> None:
    """Write the transpose of `source` `[size, size]`. The vector width must divide `size`."""
    for i in range(0, size, VECTOR_WIDTH):
        for j in range(0, size, VECTOR_WIDTH):
            _transpose_square(target + (j * size + i), source + (i * size + j), size)
