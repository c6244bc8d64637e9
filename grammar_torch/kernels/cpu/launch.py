"""Write one job for each thread, and run a kernel on them in parallel, without the GIL."""

import ctypes
import functools
import os
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from grammar_torch.kernels.cpu.cache import address_of
from grammar_torch.kernels.cpu.jobs import ROW_BYTES, Variant, fields_of, job_of

# Fresh memory costs page faults, so each calling thread keeps buffers up to this size for reuse.
_MAX_KEPT_BYTES = 2**28
_OMP_PAUSE_SOFT = 1
_SECONDS_BETWEEN_CHECKS = 0.05

_Kernel = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_kept = threading.local()
_has_lost_pool = False  # Whether this is a forked child whose OpenMP pool has no threads.


def scratch_bytes(scratch: Mapping[str, int]) -> int:
    """Return the bytes that one thread needs for scratch arrays of these sizes, with padding."""
    return sum(map(_padded, scratch.values()))


def launch(
    variant: Variant,
    n_threads: int,
    values: Mapping[str, int],
    scratch: Mapping[str, int],
    strides: Mapping[str, int],
    is_long: bool = False,
) -> None:
    """Run a kernel, and return when all its jobs are done.

    Args:
        variant: The kernel. `cache.available` must have loaded it.
        n_threads: The number of jobs, and of the threads that run them.
        values: Sizes and addresses, by field name. The other fields start as 0.
        scratch: The bytes of each array of which every job gets its own, by field name.
        strides: For each output that is kept by thread, the bytes from one job's to the next's.
        is_long: Whether it may take a tenth of a second, so that Ctrl-C must be able to stop it.
    """
    columns, sizes = _columns(variant.module), list(map(_padded, scratch.values()))
    job_bytes = sum(sizes)
    _memory, free = reusable_memory("scratch", n_threads * job_bytes)
    job, stop = [0] * len(columns), ctypes.c_uint8()
    job[columns["stop"]] = ctypes.addressof(stop)
    for name, value in values.items():
        job[columns[name]] = value
    for name, size in zip(scratch, sizes, strict=True):
        job[columns[name]], free = free, free + size
    # The header holds the next job to be claimed, the number of jobs, and their stride. A gap after
    # each job keeps the threads from writing to the same cache line.
    fields, gap = [0, n_threads, len(job) + 8], [0] * 8
    per_thread = [(columns[name], stride) for name, stride in {"thread": 1, **strides}.items()]
    per_thread += [(columns[name], job_bytes) for name in scratch]
    for _ in range(n_threads):
        fields += job + gap
        for column, stride in per_thread:
            job[column] += stride
    block = np.array(fields, np.int64)
    if is_long and threading.current_thread() is threading.main_thread():
        _run_interruptibly(
            functools.partial(_run, address_of(variant), block.ctypes.data, n_threads), stop
        )
    else:
        _run(address_of(variant), block.ctypes.data, n_threads)


def _run_interruptibly(run: Callable[[], None], stop: ctypes.c_uint8) -> None:
    """Call `run` on another thread, because Python handles no signal while its own is in C."""
    done, in_use = threading.Event(), vars(_kept).copy()

    def work() -> None:
        try:
            run()
        finally:
            done.set()

    worker = threading.Thread(target=work)
    try:
        vars(_kept).clear()  # A signal handler that uses the chart must get memory of its own.
        worker.start()
        # Only a signal that reaches this very thread ends a wait, and on Windows none does.
        while not done.wait(_SECONDS_BETWEEN_CHECKS):
            pass
    except BaseException:
        stop.value = 1
        while worker.ident and not done.is_set():  # The jobs' memory must outlive the kernel.
            with suppress(BaseException):
                done.wait()
        raise
    finally:
        vars(_kept).update(in_use)


def _run(address: int, block: int, threads: int) -> None:
    """Call the kernel at `address` on `block` from this many threads, and wait for them all."""
    if threads == 1:
        _Kernel(address)(block)
    elif not _has_lost_pool and (parallel := _openmp()):
        parallel(address, block, threads, 0)
    else:
        workers = [
            threading.Thread(target=_Kernel(address), args=[block]) for _ in range(1, threads)
        ]
        for worker in workers:
            worker.start()
        try:
            _Kernel(address)(block)
        finally:  # The jobs' memory must outlive the workers, even after Ctrl-C.
            for worker in workers:
                worker.join()


@functools.cache
def _openmp() -> Any:
    """Return GOMP_parallel, to run on torch's OpenMP pool, or None if the process lacks it.

    That pool's idle threads busy-wait after each operation, and would slow a second pool.
    """
    try:
        parallel = ctypes.CDLL(None).GOMP_parallel
    except (AttributeError, OSError, TypeError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    if hasattr(os, "register_at_fork"):
        _prepare_for_forks()
    return parallel


def _prepare_for_forks() -> None:
    """Keep a forked child from waiting for ever on the pool's threads, which a fork does not copy.

    OpenMP 5 can end them before the fork, and either process then starts new ones. Without that,
    the child's kernels use threads of their own.
    """

    def lose_pool() -> None:
        global _has_lost_pool
        _has_lost_pool = True

    if pause := getattr(ctypes.CDLL(None), "omp_pause_resource_all", None):
        os.register_at_fork(before=lambda: pause(_OMP_PAUSE_SOFT))
    else:
        os.register_at_fork(after_in_child=lose_pool)


def reusable_memory(purpose: str, size: int) -> tuple[np.ndarray, int]:
    """Return `size` or more uninitialised bytes, and their aligned address.

    They are those that this thread last had for the same `purpose`, if they are enough.
    """
    kept = getattr(_kept, purpose, None)
    if kept is None or len(kept[0]) < size + ROW_BYTES:
        memory = np.empty(size + ROW_BYTES, np.uint8)
        kept = memory, -(-memory.ctypes.data // ROW_BYTES) * ROW_BYTES
        if size <= _MAX_KEPT_BYTES:
            setattr(_kept, purpose, kept)
    return kept


def _padded(size: int) -> int:
    """Round up to whole vectors and add one, since a kernel may access a vector past the end."""
    return (size // ROW_BYTES + 2) * ROW_BYTES


@functools.cache
def _columns(module: str) -> dict[str, int]:
    """Return the position of each field in the job of a module of `source`, by name."""
    return {name: column for column, name in enumerate(fields_of(job_of(module)))}
