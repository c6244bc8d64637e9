"""A SIMD vector of floats as a Numba type, and its operations, for this CPU's widest registers.

The operations are LLVM's portable vector instructions, which LLVM lowers to the CPU's own.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from grammar_torch.kernels.cpu.machine_code import cpu
from grammar_torch.kernels.cpu.source.language import PRECISION

_FEATURES = cpu()[1].split(",")
VECTOR_BYTES = 64 if "+avx512f" in _FEATURES else 32 if "+avx" in _FEATURES else 16
REGISTERS = 32 if "+avx512f" in _FEATURES or "+neon" in _FEATURES else 16

_INDEX = ir.IntType(32)


class Vector(types.Type):
    """The Numba type of one register of `count` floats."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 8 * VECTOR_BYTES // dtype.bitwidth
        self.llvm = ir.VectorType(
            ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType(), self.count
        )
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


class VectorBuilder:
    """A wrapper of an LLVM IR builder, which emits the instructions for one type of vector."""

    def __init__(self, builder: Any, vector: Vector) -> None:
        self.builder, self.type, self.count = builder, vector.llvm, vector.count
        self.bits = vector.dtype.bitwidth

    def constant(self, value: float) -> Any:
        return self.type([value] * self.count)

    def splat(self, scalar: Any) -> Any:
        zeros = ir.VectorType(scalar.type, self.count)(None)
        first = self.builder.insert_element(zeros, scalar, _INDEX(0))
        return self.shuffle(first, first, [0] * self.count)

    def shuffle(self, a: Any, b: Any, indices: list[int]) -> Any:
        return self.builder.shuffle_vector(a, b, ir.VectorType(_INDEX, self.count)(indices))

    def load(self, pointer: Any) -> Any:
        return self.builder.load(self._address(pointer), align=1)

    def store(self, pointer: Any, value: Any) -> None:
        self.builder.store(value, self._address(pointer), align=1)

    def load_first(self, pointer: Any, count: Any, fill: Any) -> Any:
        arguments = [self._address(pointer), _INDEX(1), self._mask(count), fill]
        return self._call("masked.load", self.type, arguments, ".p0")

    def store_first(self, pointer: Any, count: Any, value: Any) -> None:
        arguments = [value, self._address(pointer), _INDEX(1), self._mask(count)]
        self._call("masked.store", ir.VoidType(), arguments, ".p0")

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        return self._call("fmuladd", self.type, [a, b, c])

    def maximum(self, a: Any, b: Any) -> Any:
        """Return the elementwise maximum, or `b` where either is NaN. That is one instruction."""
        return self.builder.select(self.builder.fcmp_ordered(">", a, b), a, b)

    def reduce(self, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
        """Combine a vector's elements into a scalar, in log2(count) steps."""
        half = self.count
        while half := half // 2:
            swapped = self.shuffle(value, value, [k ^ half for k in range(self.count)])
            value = combine(value, swapped)
        return self.builder.extract_element(value, _INDEX(0))

    def exp(self, x: Any) -> Any:
        """Return exp(x) for x up to about 0, as 2^n · e^r with |r| ≤ ln(2) / 2.

        e^r is a Taylor polynomial. A result that would be subnormal is 0.
        """
        builder, constant = self.builder, self.constant
        fraction_bits, bias = self._format()
        degree = 7 if PRECISION == "float32" else 13  # Enough for the variant's precision.
        # Adding this constant rounds to an integer, and leaves the biased exponent in the low bits.
        rounder = constant(1.5 * 2**fraction_bits + bias)
        shifted = self.multiply_add(x, constant(1 / math.log(2)), rounder)
        n = builder.fsub(shifted, rounder)
        # Subtract n · ln 2 in two parts. The first has so few bits that its product is exact.
        r = self.multiply_add(n, constant(-355 / 512), x)
        r = self.multiply_add(n, constant(2.121944400546905827679e-4), r)
        series = constant(1 / math.factorial(degree))
        for power in reversed(range(degree)):
            series = self.multiply_add(series, r, constant(1 / math.factorial(power)))
        exponent = builder.shl(self._bits(shifted), self._integers(fraction_bits))
        result = builder.fmul(series, builder.bitcast(exponent, self.type))
        too_small = builder.fcmp_ordered("<", x, constant((1.01 - bias) * math.log(2)))
        return builder.select(too_small, constant(0.0), result)

    def rounded(self, x: Any) -> Any:
        return self._call("rint", self.type, [x])

    def power_of_two(self, n: Any) -> Any:
        """Return 2^n for whole n up to 0, which may be -inf. A subnormal result is 0."""
        fraction_bits, bias = self._format()
        # Adding this constant leaves the biased exponent in the low bits.
        rounder = self.constant(1.5 * 2**fraction_bits + bias)
        shifted = self.builder.fadd(self.maximum(n, self.constant(-bias)), rounder)
        exponent = self.builder.shl(self._bits(shifted), self._integers(fraction_bits))
        return self.builder.bitcast(exponent, self.type)

    def mantissa_of(self, x: Any) -> Any:
        """Return x / 2^`exponent_of(x)`, which is in [1, 2), for x > 0."""
        fraction_bits, bias = self._format()
        fraction = self.builder.and_(self._bits(x), self._integers(2**fraction_bits - 1))
        with_one = self.builder.or_(fraction, self._integers(bias << fraction_bits))
        return self.builder.bitcast(with_one, self.type)

    def exponent_of(self, x: Any) -> Any:
        """Return floor(log₂ x) for x > 0."""
        (fraction_bits, bias), builder = self._format(), self.builder
        biased = builder.lshr(self._bits(x), self._integers(fraction_bits))
        # In the low bits of this power of two, an integer counts in units.
        large = self._bits(self.constant(2.0**fraction_bits))
        summed = builder.bitcast(builder.or_(biased, large), self.type)
        return builder.fsub(summed, self.constant(2.0**fraction_bits + bias))

    def _format(self) -> tuple[int, int]:
        """Return the number of bits in a float's fraction, and the bias of its exponent."""
        return (23, 127) if self.bits == 32 else (52, 1023)

    def _integers(self, value: int) -> Any:
        return ir.VectorType(ir.IntType(self.bits), self.count)([value] * self.count)

    def _bits(self, x: Any) -> Any:
        return self.builder.bitcast(x, ir.VectorType(ir.IntType(self.bits), self.count))

    def _address(self, pointer: Any) -> Any:
        return self.builder.bitcast(pointer, self.type.as_pointer())

    def _mask(self, count: Any) -> Any:
        indices = ir.VectorType(_INDEX, self.count)(list(range(self.count)))
        return self.builder.icmp_signed("<", indices, self.splat(self.builder.trunc(count, _INDEX)))

    def _call(self, name: str, result: Any, arguments: list[Any], suffix: str = "") -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        full_name = f"llvm.{name}.v{self.count}f{self.bits}{suffix}"
        function = cgutils.get_or_insert_function(self.builder.module, kind, full_name)
        return self.builder.call(function, arguments)


def _operation(layout: str, emit: Callable[..., Any]) -> Any:
    """Return a Numba intrinsic whose code is emitted by `emit(vector_builder, *arguments)`.

    `layout` has a letter for the result, and then one for each argument: v for a vector, p for a
    pointer, i for an integer, s for a scalar, and - for no result. A scalar that is passed for a
    vector is broadcast.
    """
    result, letters = layout[0], layout[1:]

    def typed(actual: tuple[Any, ...]) -> Any:
        vector = Vector(next(kind.dtype for kind in actual if hasattr(kind, "dtype")))
        kinds = {"v": vector, "s": vector.dtype, "i": types.int64, "-": types.void}
        arguments = [
            kind if letter == "p" or kind == vector else kinds["s" if letter == "v" else letter]
            for letter, kind in zip(letters, actual, strict=True)
        ]

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            simd = VectorBuilder(builder, vector)
            triples = zip(letters, arguments, values, strict=True)
            widened = [
                simd.splat(x) if to == "v" and kind != vector else x for to, kind, x in triples
            ]
            answer = emit(simd, *widened)
            return context.get_dummy_value() if result == "-" else answer

        return kinds[result](*arguments), generate

    by_arity = [
        lambda _, a: typed((a,)),
        lambda _, a, b: typed((a, b)),
        lambda _, a, b, c: typed((a, b, c)),
    ]
    return intrinsic(by_arity[len(letters) - 1])


def _where_nonzero(simd: VectorBuilder, test: Any, value: Any) -> Any:
    zero = simd.constant(0.0)
    return simd.builder.select(simd.builder.fcmp_ordered("==", test, zero), zero, value)


def _safe_shift(simd: VectorBuilder, largest: Any) -> Any:
    impossible = simd.builder.fcmp_ordered("==", largest, simd.constant(-math.inf))
    return simd.builder.select(impossible, simd.constant(0.0), largest)


def _maximum_or_nan(simd: VectorBuilder, a: Any, b: Any) -> Any:
    is_nan = simd.builder.fcmp_unordered("uno", a, a)
    return simd.builder.select(is_nan, a, simd.maximum(a, b))


load = _operation("vp", VectorBuilder.load)
store = _operation("-pv", VectorBuilder.store)
#: `load_first(pointer, count, fill)` and `store_first(pointer, count, value)` access at most
#: `count` elements. The rest of a loaded vector is `fill`.
load_first = _operation("vpiv", VectorBuilder.load_first)
store_first = _operation("-piv", VectorBuilder.store_first)
#: `broadcast(pointer, value)` repeats `value` in a vector of the pointer's precision.
broadcast = _operation("vpv", lambda simd, _, value: value)
exp = _operation("vv", VectorBuilder.exp)
rounded = _operation("vv", VectorBuilder.rounded)
power_of_two = _operation("vv", VectorBuilder.power_of_two)
mantissa_of = _operation("vv", VectorBuilder.mantissa_of)
exponent_of = _operation("vv", VectorBuilder.exponent_of)
divide = _operation("vvv", lambda simd, a, b: simd.builder.fdiv(a, b))
#: `greater(a, b)` is the maximum, or `b` where either is NaN.
greater = _operation("vvv", VectorBuilder.maximum)
#: Both of these maxima propagate NaN.
maximum = _operation("vvv", _maximum_or_nan)
reduce_max = _operation("sv", lambda simd, x: simd.reduce(x, partial(_maximum_or_nan, simd)))
reduce_sum = _operation("sv", lambda simd, value: simd.reduce(value, simd.builder.fadd))
#: `where_nonzero(test, value)` is 0 where `test` is 0, even if `value` is infinite or NaN there.
where_nonzero = _operation("vvv", _where_nonzero)
#: Replace -inf by 0 in a maximum, so that subtracting it before `exp` cannot give NaN.
safe_shift = _operation("vv", _safe_shift)


def _overload(symbol: Any, instruction: str) -> None:
    """Define a Python operator between a vector and a vector or a scalar."""
    operation = _operation("vvv", lambda simd, a, b: getattr(simd.builder, instruction)(a, b))

    @overload(symbol)
    def _(a, b):  # type: ignore[no-untyped-def]
        return (lambda a, b: operation(a, b)) if isinstance(a, Vector) else None


_overload(operator.add, "fadd")
_overload(operator.sub, "fsub")
_overload(operator.mul, "fmul")
