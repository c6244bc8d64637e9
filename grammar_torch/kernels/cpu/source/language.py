"""The dialect that kernels are written in: typed by their annotations, with pointers and jobs.

No arrays are used, so there are no reference counts, bounds or negative indices to pay for.
Numba cannot type a `:=` inside a comparison, so kernels have none.
"""

import functools
import inspect
import operator
import platform
from collections.abc import Callable
from typing import Any, get_args

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from grammar_torch.kernels.cpu.jobs import Job, fields_of

# The variant being compiled. They are set before any kernel is imported.
PRECISION = "float64"
IS_MAX = False
JOB: type[Job] = Job

_FLUSH_TO_ZERO = 0x8040  # Bits of the x86 register MXCSR.


class Pointer(types.CPointer):
    """Indexed as in C, and `pointer + k` is k elements further on."""


register_model(Pointer)(models.PointerModel)


class _Fields(types.Record):
    """A record of pointers, which NumPy has no type for."""

    @property
    def dtype(self) -> Any:
        return np.dtype((np.void, self.size))


register_model(_Fields)(models.RecordModel)


def numba_type(annotation: Any) -> Any:
    if marks := get_args(annotation):
        return Pointer(getattr(types, PRECISION if marks[1] == "floats" else marks[1]))
    plain = {int: types.int64, float: types.float64, bool: types.boolean, None: types.void}
    return plain[annotation] if annotation in plain else _record()


@functools.cache
def _record() -> Any:
    fields = [
        (name, {"type": numba_type(kind), "offset": 8 * column})
        for column, (name, kind) in enumerate(fields_of(JOB).items())
    ]
    return _Fields(fields, 8 * len(fields), aligned=True)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` for the types in its annotations. Any job is the variant's own."""
    signature = inspect.signature(function)
    arguments = [numba_type(each.annotation) for each in signature.parameters.values()]
    return numba.njit(
        numba_type(signature.return_annotation)(*arguments),
        error_model="numpy",
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        no_rewrites=True,
        _nrt=False,
    )(function)


@intrinsic
def _advance(_: Any, pointer: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return pointer(pointer, types.int64), emit


@overload(operator.add)
def _pointer_plus(pointer, count):  # type: ignore[no-untyped-def]
    return (
        (lambda pointer, count: _advance(pointer, count)) if isinstance(pointer, Pointer) else None
    )


@intrinsic
def given(_: Any, pointer: Any) -> Any:
    """Whether a field holds an address."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.is_not_null(builder, arguments[0])

    return types.boolean(pointer), emit


def entry_point(run: Any) -> Any:
    """The C function that each thread calls: it runs lanes until none is left."""
    (job_type,) = run.signatures[0]

    @intrinsic
    def take_lane(_: Any, block: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.atomic_rmw("add", arguments[0], ir.IntType(64)(1), "monotonic")

        return types.int64(block), emit

    @intrinsic
    def as_job(_: Any, fields: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(job_type))

        return job_type(fields), emit

    def work(block: Any) -> None:
        before = _float_mode(_FLUSH_TO_ZERO, -1)
        lane = take_lane(block)
        while lane < block[1]:
            run(as_job(block + (3 + lane * block[2])))
            lane = take_lane(block)
        _float_mode(before, 0)

    return numba.cfunc(types.void(Pointer(types.int64)), error_model="numpy", _nrt=False)(work)


@intrinsic
def _float_mode(_: Any, added: Any, kept: Any) -> Any:
    """Set bits of the thread's floating-point mode, and return the old mode.

    On x86 a subnormal number costs a hundred cycles. The passes count what flushing them loses.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(32)
        if platform.machine().lower() not in ("x86_64", "amd64"):
            return word(0)
        slot = cgutils.alloca_once(builder, word)

        def call(name: str) -> None:
            kind = ir.FunctionType(ir.VoidType(), [slot.type])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [slot])

        call("llvm.x86.sse.stmxcsr")
        before = builder.load(slot)
        builder.store(builder.or_(builder.and_(before, arguments[1]), arguments[0]), slot)
        call("llvm.x86.sse.ldmxcsr")
        return before

    return types.int32(types.int32, types.int32), emit
