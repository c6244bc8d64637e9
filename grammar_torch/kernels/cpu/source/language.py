"""The subset of Numba in which kernels are written: annotated functions of pointers and jobs.

Kernels use no arrays, so they pay for no reference counts, bounds checks or negative indices.
Numba cannot infer the type of a `:=` inside a comparison, so kernels avoid that operator.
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

# The variant being compiled. `__main__` sets these before it imports the kernel's module.
PRECISION = "float64"
IS_MAX = False
JOB: type = Job

_FLUSH_TO_ZERO = 0x8040  # The flush-to-zero and denormals-are-zero bits of x86's MXCSR register.


class Pointer(types.CPointer):
    """A pointer with C's indexing and arithmetic: `pointer + k` is k elements further on."""


register_model(Pointer)(models.PointerModel)


class _JobRecord(types.Record):
    """The Numba type of a job. NumPy has no dtype for pointers, so its dtype is opaque bytes."""

    @property
    def dtype(self) -> Any:
        return np.dtype((np.void, self.size))


register_model(_JobRecord)(models.RecordModel)


def numba_type(annotation: Any) -> Any:
    """Return the Numba type for an annotation. Every job class stands for the variant's `JOB`."""
    if metadata := get_args(annotation):
        return Pointer(getattr(types, PRECISION if metadata[1] == "floats" else metadata[1]))
    plain = {int: types.int64, float: types.float64, bool: types.boolean, None: types.void}
    return plain[annotation] if annotation in plain else _job_type()


@functools.cache
def _job_type() -> Any:
    fields = [
        (name, {"type": numba_type(kind), "offset": 8 * column})
        for column, (name, kind) in enumerate(fields_of(JOB).items())
    ]
    return _JobRecord(fields, 8 * len(fields), aligned=True)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` now, for the types in its annotations. Only kernels can call it."""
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
    """Return whether a pointer is not null, that is, whether the caller supplied the tensor."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.is_not_null(builder, arguments[0])

    return types.boolean(pointer), emit


@intrinsic
def prefetch(_: Any, pointer: Any) -> Any:
    """Start to bring an address into the nearest cache, without waiting for it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, int32 = builder.bitcast(arguments[0], cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, int32, int32, int32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, int32(0), int32(3), int32(1)])
        return context.get_dummy_value()

    return types.void(pointer), emit


@intrinsic
def is_stopped(_: Any, flag: Any) -> Any:
    """Return whether Ctrl-C has set `job.stop`. The load is atomic, so no loop can hoist it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.is_not_null(builder, builder.load_atomic(arguments[0], "monotonic", 1))

    return types.boolean(flag), emit


@intrinsic
def claim(_: Any, counter: Any) -> Any:
    """Add one to an int64 that all threads share, and return its old value."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", arguments[0], ir.IntType(64)(1), "monotonic")

    return types.int64(counter), emit


def entry_point(run: Any) -> Any:
    """Return the C function that every thread calls, which claims jobs and `run`s them.

    Its argument is the int64 block that `launch.launch` writes: the index of the next unclaimed
    job, the number of jobs, their stride, and then the jobs. Jobs are claimed atomically, so all of
    them run even if OpenMP supplies fewer threads than were asked for.
    """
    (job_type,) = run.signatures[0]

    @intrinsic
    def as_job(_: Any, fields: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(job_type))

        return job_type(fields), emit

    def work(block: Any) -> None:
        before = _set_float_mode(_FLUSH_TO_ZERO, -1)
        index = claim(block)
        while index < block[1]:
            run(as_job(block + (3 + index * block[2])))
            index = claim(block)
        _set_float_mode(before, 0)

    return numba.cfunc(types.void(Pointer(types.int64)), error_model="numpy", _nrt=False)(work)


@intrinsic
def _set_float_mode(_: Any, set_bits: Any, kept_bits: Any) -> Any:
    """Set this thread's MXCSR to `old & kept_bits | set_bits`, and return `old`. Only x86 has it.

    On x86 an operation on a subnormal number costs about a hundred cycles, so kernels flush those
    numbers to zero. The underflow upper bound allows for what that loses.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        int32 = ir.IntType(32)
        if platform.machine().lower() not in ("x86_64", "amd64"):
            return int32(0)
        slot = cgutils.alloca_once(builder, int32)

        def call(name: str) -> None:
            kind = ir.FunctionType(ir.VoidType(), [slot.type])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [slot])

        call("llvm.x86.sse.stmxcsr")
        before = builder.load(slot)
        builder.store(builder.or_(builder.and_(before, arguments[1]), arguments[0]), slot)
        call("llvm.x86.sse.ldmxcsr")
        return before

    return types.int32(types.int32, types.int32), emit
