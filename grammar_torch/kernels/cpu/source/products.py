"""The matrix product in which a dense pass spends its time, over sums or over maxima."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from grammar_torch.kernels.cpu.jobs import Floats
from grammar_torch.kernels.cpu.source.language import IS_MAX, kernel
from grammar_torch.kernels.cpu.source.rows import LANES, ZERO
from grammar_torch.kernels.cpu.source.vectors import REGISTERS, Emitter, Vector

# So many steps of the inner axis at a time keep the second matrix in the cache.
_INNER_BLOCK = 256
_TALL = REGISTERS // 4

_LONG = ir.IntType(64)


def _tile(height: int, vectors: int) -> Any:
    """The product's corner of `height` rows by so many vectors, summed in registers."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        c, c_row, a, a_row, a_step, b, b_row, inner, adds = arguments
        emitter = Emitter(builder, Vector(signature.args[0].dtype))

        def at(pointer: Any, index: Any, stride: Any, vector: int = 0) -> Any:
            offset = builder.add(builder.mul(index, stride), _LONG(vector * LANES))
            return builder.gep(pointer, [offset])

        places = [(i, j) for i in range(height) for j in range(vectors)]
        sums = {place: cgutils.alloca_once(builder, emitter.type) for place in places}
        for slot in sums.values():
            builder.store(emitter.constant(ZERO), slot)
        with cgutils.for_range(builder, inner) as loop:
            columns = [emitter.load(at(b, loop.index, b_row, j)) for j in range(vectors)]
            for i in range(height):
                entry = emitter.splat(builder.load(at(at(a, loop.index, a_step), _LONG(i), a_row)))
                for j, column in enumerate(columns):
                    so_far = builder.load(sums[i, j])
                    if IS_MAX:
                        so_far = emitter.maximum(builder.fadd(entry, column), so_far)
                    else:
                        so_far = emitter.multiply_add(entry, column, so_far)
                    builder.store(so_far, sums[i, j])
        plus = emitter.maximum if IS_MAX else builder.fadd
        with builder.if_then(adds):
            for (i, j), slot in sums.items():
                builder.store(
                    plus(builder.load(slot), emitter.load(at(c, _LONG(i), c_row, j))), slot
                )
        for (i, j), slot in sums.items():
            emitter.store(at(c, _LONG(i), c_row, j), builder.load(slot))
        return context.get_dummy_value()

    @intrinsic
    def tile(_, c, c_row, a, a_row, a_step, b, b_row, inner, adds):  # type: ignore[no-untyped-def]
        size = types.int64
        return types.void(c, size, a, size, size, b, size, size, types.boolean), emit

    return tile


def _strip(vectors: int) -> Any:
    """All the rows of so many vectors of columns."""
    tall, four, two, one = (_tile(height, vectors) for height in (_TALL, 4, 2, 1))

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
    """`c[i, j] = Σ_k a[i, k] · b[k, j]`, added to what `c` holds if `adds`.

    `a[i, k]` is at `i * a_row + k * a_step`. `columns` is a whole number of vectors.
    """
    done = 0
    while True:
        steps, column = min(_INNER_BLOCK, inner - done), 0
        while column + 2 * LANES <= columns:
            _wide_strip(c + column, c_row, a, a_row, a_step, b + column, b_row, rows, steps, adds)
            column += 2 * LANES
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
        emitter, half = Emitter(builder, Vector(signature.args[0].dtype)), LANES // 2
        offsets = [builder.mul(_LONG(i), row) for i in range(LANES)]
        rows = [emitter.load(builder.gep(source, [offset])) for offset in offsets]
        for _ in range(half.bit_length()):  # So many perfect shuffles of the rows transpose them.
            rows = [
                emitter.shuffle(a, b, [start + k // 2 + k % 2 * LANES for k in range(LANES)])
                for a, b in zip(rows[:half], rows[half:], strict=True)
                for start in (0, half)
            ]
        for offset, values in zip(offsets, rows, strict=True):
            emitter.store(builder.gep(target, [offset]), values)
        return context.get_dummy_value()

    return types.void(target, source, types.int64), emit


@kernel
def transpose(target: Floats, source: Floats, size: int) -> None:
    """Of a square matrix, whose side is a whole number of vectors."""
    for i in range(0, size, LANES):
        for j in range(0, size, LANES):
            _transpose_square(target + (j * size + i), source + (i * size + j), size)
