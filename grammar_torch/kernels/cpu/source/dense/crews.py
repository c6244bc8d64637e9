"""Divide the phases of a pass, such as the levels of a chart, among the threads of a crew.

A crew is a *team*, which fills one chart, or else everyone. It has a *seat* for each thread. A
phase is a range of items, and each seat has an equal share of them:

    while take_share(job, crew, count):
        for item in range(crew[FIRST], crew[END]):
            ...

The loop ends when all the shares are done. A thread does the share of its own seat, and then any
that nobody has claimed. So it waits only for work that is running, however few threads have come.
Sums are kept by seat, not by thread, so the bits do not depend on who did which share.

Only code inside such a loop may touch the crew's memory: a late thread finds every phase finished,
and the memory in other use. Every thread of a crew must go through the same phases.
"""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from grammar_torch.kernels.cpu.dense_job import (
    BOARD,
    END,
    FIRST,
    FIRST_SEAT,
    HOLDS,
    LINE,
    OWN,
    PHASE,
    SIZE,
    DenseJob,
)
from grammar_torch.kernels.cpu.jobs import Ints
from grammar_torch.kernels.cpu.source.language import is_stopped, kernel

# After this many turns of waiting, a microsecond or two, a thread looks for unclaimed shares.
_PATIENCE = 64
# After this many it offers its core at each turn, since the thread that it awaits may have none.
_LONG_WAIT = 2048

_INT32 = ir.IntType(32)


@intrinsic
def _read(_: Any, counter: Any) -> Any:
    """Load a counter, and see all that was written before it was raised."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(arguments[0], "acquire", 4)

    return types.int32(counter), emit


@intrinsic
def _raise(_: Any, counter: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", arguments[0], _INT32(1), "acq_rel")

    return types.int32(counter), emit


@intrinsic
def _raise_from(_: Any, counter: Any, value: Any) -> Any:
    """Add one to a counter if it holds `value`, and return whether it did."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counter, value = arguments
        outcome = builder.cmpxchg(counter, value, builder.add(value, _INT32(1)), "monotonic")
        return builder.extract_value(outcome, 1)

    return types.boolean(counter, types.int32), emit


@intrinsic
def _pause(_: Any, function: Any) -> Any:
    """Tell the CPU that this is a waiting loop, and call the C function at an address unless 0."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [])
        if platform.machine().lower() in ("x86_64", "amd64"):
            pause = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse2.pause")
            builder.call(pause, [])
        with builder.if_then(cgutils.is_not_null(builder, arguments[0])):
            builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [])
        return context.get_dummy_value()

    return types.void(types.int64), emit


@kernel
def enlist(crew: Ints, size: int, seat: int, first_board: int) -> None:
    """Take `seat`, where the seats form crews of `size` whose boards start at `first_board`."""
    crew[SIZE], crew[FIRST_SEAT], crew[OWN] = size, seat - seat % size, seat % size
    crew[BOARD], crew[PHASE], crew[HOLDS] = first_board + seat // size * (size + 1), 0, 0


@kernel
def _next_share(job: DenseJob, crew: Ints) -> int:
    """Claim a share of the phase and return its number, or return -1 once all of them are done.

    The board counts the shares that were done in all phases, and those claimed for each seat.
    """
    board, size, phase, turns = job.boards + crew[BOARD] * LINE, crew[SIZE], crew[PHASE], 0
    if crew[HOLDS]:
        _raise(board)
    while _read(board) < (phase + 1) * size and not is_stopped(job.stop):
        for k in range(size if turns == _PATIENCE else 1 if turns == 0 else 0):
            share = (crew[OWN] + k) % size
            claims = board + (1 + share) * LINE
            if _read(claims) == phase and _raise_from(claims, phase):
                return share
        _pause(job.yield_core if turns > _LONG_WAIT else 0)
        turns += 1
    crew[PHASE] += 1
    return -1


@kernel
def take_share(job: DenseJob, crew: Ints, count: int) -> bool:
    """Claim a share of `count` items, or return False when the phase is over or after Ctrl-C."""
    size = crew[SIZE]
    share = _next_share(job, crew) if size > 1 else -1 if crew[HOLDS] else 0
    crew[HOLDS] = share >= 0 and not is_stopped(job.stop)
    job.seat, crew[FIRST], crew[END] = crew[FIRST_SEAT] + share, 0, count
    if size > 1:
        crew[FIRST], crew[END] = count * share // size, count * (share + 1) // size
    return crew[HOLDS] != 0
