"""Pause the cycle collector while a corpus is built, and when the process ends."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress


@contextmanager
def collector_paused() -> Iterator[None]:
    """Sentences hold no cycles, and rescanning their millions of tuples would double the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def skip_last_collection() -> None:
    """At exit, leave the objects to the system, and keep libraries from calling that a leak.

    Those built with nanobind, such as Triton, would list them on descriptor 2 once Python has
    ended. Python's own last messages go to a copy of that descriptor, and so are still seen.
    """
    gc.freeze()
    if (stream := sys.__stderr__) is None or stream.closed:
        return
    with suppress(OSError):
        stream.flush()
        if sys.stderr is stream:
            sys.stderr = os.fdopen(os.dup(2), "w", 1, stream.encoding, stream.errors, closefd=False)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
