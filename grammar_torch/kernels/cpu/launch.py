"""Fill in a kernel's jobs, and run its lanes on several threads, without the GIL."""

import ctypes
import functools
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np

from grammar_torch.kernels.cpu.cache import address_of
from grammar_torch.kernels.cpu.jobs import JOBS, ROW_BYTES, Variant, fields_of

# Fresh memory costs a fault for each page, so each thread keeps this much between calls.
_MOST_KEPT_BYTES = 2**26

_Kernel = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_kept = threading.local()


def scratch_bytes(scratch: Mapping[str, int]) -> int:
    """What one lane needs. A vector may be read past the end of each part."""
    return sum(map(_padded, scratch.values()))


def launch(
    variant: Variant,
    lanes: int,
    values: Mapping[str, int],
    scratch: Mapping[str, int],
    steps: Mapping[str, int],
) -> None:
    """Run a kernel to its end.

    Args:
        values: Numbers and addresses, by field. The other fields start as 0.
        scratch: The fields that point to a lane's own memory, with its size in bytes.
        steps: What each lane adds to some of the `values` of the one before.
    """
    columns, each = _columns(variant.module), scratch_bytes(scratch)
    memory = _memory(lanes * each + ROW_BYTES)
    free = -(-memory.ctypes.data // ROW_BYTES) * ROW_BYTES
    first = [0] * len(columns)
    for name, value in values.items():
        first[columns[name]] = value
    for name, size in scratch.items():
        first[columns[name]], free = free, free + _padded(size)
    # The head is the next lane to be taken, and their number. Idle fields keep the threads' writes
    # out of each other's cache lines.
    words, gap = [0, lanes, len(first) + 8], [0] * 8
    moving = [(columns[name], step) for name, step in {"lane": 1, **steps}.items()]
    moving += [(columns[name], each) for name in scratch]
    for _ in range(lanes):
        words += first + gap
        for column, step in moving:
            first[column] += step
    block = np.array(words, np.int64)
    _run(address_of(variant), block.ctypes.data, lanes)


def _run(address: int, block: int, threads: int) -> None:
    if threads == 1:
        _Kernel(address)(block)
    elif parallel := _openmp():
        parallel(address, block, threads, 0)
    else:
        helpers = [
            threading.Thread(target=_Kernel(address), args=[block]) for _ in range(1, threads)
        ]
        for helper in helpers:
            helper.start()
        try:
            _Kernel(address)(block)
        finally:  # The memory must outlive them, even after Ctrl-C.
            for helper in helpers:
                helper.join()


@functools.cache
def _openmp() -> Any:
    """The way into torch's own threads, which spin after each operation and slow any others."""
    try:
        parallel = ctypes.CDLL(None).GOMP_parallel
    except (AttributeError, OSError, TypeError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


def _memory(size: int) -> np.ndarray:
    memory = getattr(_kept, "memory", None)
    if memory is None or len(memory) < size:
        memory = np.empty(size, np.uint8)
        if size <= _MOST_KEPT_BYTES:
            _kept.memory = memory
    return memory


def _padded(size: int) -> int:
    return (size // ROW_BYTES + 2) * ROW_BYTES


@functools.cache
def _columns(module: str) -> dict[str, int]:
    return {name: column for column, name in enumerate(fields_of(JOBS[module]))}
