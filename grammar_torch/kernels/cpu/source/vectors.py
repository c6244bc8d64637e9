"""A register's worth of floats as a Numba type. LLVM lowers it to the CPU's own instructions."""

import math
import operator
from collections.abc import Callable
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


class Emitter:
    """Writes LLVM's instructions for one type of vector."""

    def __init__(self, builder: Any, vector: Vector) -> None:
        self.builder, self.type, self.count = builder, vector.llvm, vector.count
        self.bits = vector.dtype.bitwidth

    def constant(self, value: float) -> Any:
        return self.type([value] * self.count)

    def splat(self, scalar: Any) -> Any:
        alone = self.builder.insert_element(
            ir.VectorType(scalar.type, self.count)(None), scalar, _INDEX(0)
        )
        return self.shuffle(alone, alone, [0] * self.count)

    def shuffle(self, a: Any, b: Any, places: list[int]) -> Any:
        return self.builder.shuffle_vector(a, b, ir.VectorType(_INDEX, self.count)(places))

    def load(self, pointer: Any) -> Any:
        return self.builder.load(self._address(pointer), align=1)

    def store(self, pointer: Any, value: Any) -> None:
        self.builder.store(value, self._address(pointer), align=1)

    def load_first(self, pointer: Any, count: Any, fill: Any) -> Any:
        arguments = [self._address(pointer), _INDEX(1), self._first(count), fill]
        return self._call("masked.load", self.type, arguments, ".p0")

    def store_first(self, pointer: Any, count: Any, value: Any) -> None:
        arguments = [value, self._address(pointer), _INDEX(1), self._first(count)]
        self._call("masked.store", ir.VoidType(), arguments, ".p0")

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        return self._call("fmuladd", self.type, [a, b, c])

    def maximum(self, a: Any, b: Any) -> Any:
        """`b` where either is NaN, which is one instruction."""
        return self.builder.select(self.builder.fcmp_ordered(">", a, b), a, b)

    def reduce(self, value: Any, join: Callable[[Any, Any], Any]) -> Any:
        half = self.count
        while half := half // 2:
            value = join(value, self.shuffle(value, value, [k ^ half for k in range(self.count)]))
        return self.builder.extract_element(value, _INDEX(0))

    def exp(self, x: Any) -> Any:
        """For x up to about 0: 2^n · e^r, with |r| ≤ ln(2) / 2. Subnormal results become 0."""
        builder, constant = self.builder, self.constant
        fraction_bits, bias = (23, 127) if self.bits == 32 else (52, 1023)
        terms = 8 if PRECISION == "float32" else 14  # Of the series, for the variant's precision.
        # Adding this rounds to a whole number, and leaves the biased exponent in the low bits.
        rounder = constant(1.5 * 2**fraction_bits + bias)
        shifted = self.multiply_add(x, constant(1 / math.log(2)), rounder)
        n = builder.fsub(shifted, rounder)
        # ln 2 in two parts, the first so short that its product with n is exact.
        r = self.multiply_add(n, constant(-355 / 512), x)
        r = self.multiply_add(n, constant(2.121944400546905827679e-4), r)
        series = constant(1 / math.factorial(terms - 1))
        for power in reversed(range(terms - 1)):
            series = self.multiply_add(series, r, constant(1 / math.factorial(power)))
        integers = ir.VectorType(ir.IntType(self.bits), self.count)
        exponent = builder.shl(
            builder.bitcast(shifted, integers), integers([fraction_bits] * self.count)
        )
        result = builder.fmul(series, builder.bitcast(exponent, self.type))
        too_small = builder.fcmp_ordered("<", x, constant((1.01 - bias) * math.log(2)))
        return builder.select(too_small, constant(0.0), result)

    def _address(self, pointer: Any) -> Any:
        return self.builder.bitcast(pointer, self.type.as_pointer())

    def _first(self, count: Any) -> Any:
        places = ir.VectorType(_INDEX, self.count)(list(range(self.count)))
        return self.builder.icmp_signed("<", places, self.splat(self.builder.trunc(count, _INDEX)))

    def _call(self, name: str, result: Any, arguments: list[Any], suffix: str = "") -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        full_name = f"llvm.{name}.v{self.count}f{self.bits}{suffix}"
        return self.builder.call(
            cgutils.get_or_insert_function(self.builder.module, kind, full_name), arguments
        )


def _operation(layout: str, emit: Callable[..., Any]) -> Any:
    """An intrinsic. `layout` has a letter for the result, and then for each argument.

    The letters are v for a vector, p for a pointer, i for an integer, s for a scalar, and - for
    nothing. A scalar given for a vector stands for a vector of it.
    """
    result, letters = layout[0], layout[1:]

    def typed(given: tuple[Any, ...]) -> Any:
        vector = Vector(next(kind.dtype for kind in given if hasattr(kind, "dtype")))
        kinds = {"v": vector, "s": vector.dtype, "i": types.int64, "-": types.void}
        arguments = [
            kind if letter == "p" or kind == vector else kinds["s" if letter == "v" else letter]
            for letter, kind in zip(letters, given, strict=True)
        ]

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            emitter = Emitter(builder, vector)
            triples = zip(letters, arguments, values, strict=True)
            widened = [
                emitter.splat(x) if to == "v" and kind != vector else x for to, kind, x in triples
            ]
            answer = emit(emitter, *widened)
            return context.get_dummy_value() if result == "-" else answer

        return kinds[result](*arguments), generate

    by_count = [
        lambda _, a: typed((a,)),
        lambda _, a, b: typed((a, b)),
        lambda _, a, b, c: typed((a, b, c)),
    ]
    return intrinsic(by_count[len(letters) - 1])


def _where_nonzero(emitter: Emitter, test: Any, value: Any) -> Any:
    zero = emitter.constant(0.0)
    return emitter.builder.select(emitter.builder.fcmp_ordered("==", test, zero), zero, value)


def _shift(emitter: Emitter, largest: Any) -> Any:
    impossible = emitter.builder.fcmp_ordered("==", largest, emitter.constant(-math.inf))
    return emitter.builder.select(impossible, emitter.constant(0.0), largest)


def _maximum_or_nan(emitter: Emitter, a: Any, b: Any) -> Any:
    return emitter.builder.select(
        emitter.builder.fcmp_unordered("uno", a, a), a, emitter.maximum(a, b)
    )


load = _operation("vp", Emitter.load)
store = _operation("-pv", Emitter.store)
#: These touch no more than `count` numbers. The rest of a loaded vector is `fill`.
load_first = _operation("vpiv", Emitter.load_first)
store_first = _operation("-piv", Emitter.store_first)
#: A vector of one value, in the precision of a pointer.
filled = _operation("vpv", lambda emitter, _, value: value)
exp = _operation("vv", Emitter.exp)
maximum = _operation("vvv", _maximum_or_nan)
largest = _operation("sv", lambda e, value: e.reduce(value, lambda a, b: _maximum_or_nan(e, a, b)))
total = _operation("sv", lambda emitter, value: emitter.reduce(value, emitter.builder.fadd))
#: Zero where the first is, whatever the second holds there.
where_nonzero = _operation("vvv", _where_nonzero)
#: What to subtract before `exp`: the largest score, or 0 where that is -inf.
shift = _operation("vv", _shift)


def _overload(symbol: Any, instruction: str) -> None:
    operation = _operation("vvv", lambda emitter, a, b: getattr(emitter.builder, instruction)(a, b))

    @overload(symbol)
    def _(a, b):  # type: ignore[no-untyped-def]
        return (lambda a, b: operation(a, b)) if isinstance(a, Vector) else None


_overload(operator.add, "fadd")
_overload(operator.sub, "fsub")
_overload(operator.mul, "fmul")
