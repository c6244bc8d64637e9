"""Find races, accesses out of bounds and reads of unwritten memory in interpreted kernels.

The interpreter runs one program after another, and a whole tile at once, so it hides all races. On
a GPU nothing orders two programs, and only a barrier orders the threads of one program.
"""

import inspect
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch

from grammar_torch.kernels import gpu
from tests.interpreter import forcing_triton

SOURCE = Path(gpu.__file__).parent


class Fault(Exception):
    pass


class _History:
    """When each element of a storage was accessed in this launch, by step. 0 stands for never."""

    def __init__(self, size):
        self.written, self.first_read, self.last_read, self.tile = np.zeros((4, size), np.int64)


class Recorder:
    """A *step* is what one program does between two barriers."""

    def __init__(self, removed_barrier):
        self.removed_barrier, self.accesses = removed_barrier, 0

    def begin_launch(self, tensors):
        self.tensors, self.histories, self.step = tensors, {}, 0

    def begin_program(self):
        self.step = self.first_step = self.step + 1

    def barrier(self):
        self.step += self.removed_barrier is None or _line() != self.removed_barrier

    def access(self, pointers, mask, writes):
        is_used = np.broadcast_to(mask.data, pointers.data.shape)
        addresses = pointers.data[is_used].astype(np.int64)
        if not addresses.size:
            return
        self.accesses += addresses.size
        history, at = self._located(addresses)
        # A thread may write back its part of a tile that was read once. All threads read a scalar.
        tile = hash(pointers.data.tobytes()) if pointers.data.size > 1 else -writes
        written, first_read = history.written[at], history.first_read[at]
        is_read_now = history.last_read[at] == self.step
        is_other_tile = is_read_now & (history.tile[at] != tile)
        self._refuse((written > 0) & (written < self.first_step), "a race between programs")
        self._refuse(written == self.step, "a race within a program")
        if writes:
            self._refuse(
                (first_read > 0) & (first_read < self.first_step), "a race between programs"
            )
            self._refuse(is_other_tile | (len(np.unique(at)) < len(at)), "a race within a program")
            history.written[at] = self.step
        else:
            history.first_read[at] = np.where(first_read > 0, first_read, self.step)
            history.last_read[at], history.tile[at] = self.step, np.where(is_read_now, 0, tile)

    def inspect(self, values):
        """New memory holds NaN or the largest integer, and so does a problem's padding."""
        if values.dtype.kind == "f":
            self._refuse(np.isnan(values), "a read of unwritten memory")
        elif values.dtype.itemsize > 1:
            self._refuse(values == np.iinfo(values.dtype).max, "a read of unwritten memory")

    def _located(self, addresses):
        lowest, highest = addresses.min(), addresses.max()
        for tensor in self.tensors:
            if tensor.data_ptr() <= lowest and highest < tensor.data_ptr() + tensor.nbytes:
                storage, size = tensor.untyped_storage(), tensor.element_size()
                if (base := storage.data_ptr()) not in self.histories:
                    self.histories[base] = _History(storage.nbytes() // size)
                return self.histories[base], (addresses - base) // size
        return self._refuse(True, "an access out of bounds")

    def _refuse(self, flags, what):
        if np.any(flags):
            raise Fault(f"{what} at {_line()}")


def _line():
    """Return the file and line of the kernel's statement that is running."""
    frame = inspect.currentframe()
    while frame and Path(frame.f_code.co_filename).parent != SOURCE:
        frame = frame.f_back
    return frame and f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}"


@contextmanager
def recording(removed_barrier=None):
    """Force the kernels, and raise at their first fault. `removed_barrier` is `"file.py:line"`."""
    from triton.runtime.interpreter import interpreter_builder as builder

    recorder = Recorder(removed_barrier)
    load, store, move = (
        builder.create_masked_load,
        builder.create_masked_store,
        builder.set_grid_idx,
    )

    def checked_load(pointers, mask, *rest):
        recorder.access(pointers, mask, writes=False)
        loaded = load(pointers, mask, *rest)
        recorder.inspect(loaded.data)
        return loaded

    def checked_store(pointers, values, mask, *rest):
        recorder.access(pointers, mask, writes=True)
        return store(pointers, values, mask, *rest)

    def next_program(*index):
        recorder.begin_program()
        move(*index)

    def wrap(run):
        def launch(*arguments, **constants):
            recorder.begin_launch(list(filter(torch.is_tensor, arguments)))
            run(*arguments, **constants)

        return launch

    spies = {
        "create_masked_load": checked_load,
        "create_masked_store": checked_store,
        "create_barrier": recorder.barrier,
        "set_grid_idx": next_program,
    }
    torch.use_deterministic_algorithms(True)  # This fills all new memory.
    try:
        with patch.multiple(builder, **spies), forcing_triton(wrap) as recorder.launches:
            yield recorder
    finally:
        torch.use_deterministic_algorithms(False)
