"""Report the progress of long work: as a bar on a terminal, or else as occasional log lines."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

logger = logging.getLogger(__name__)

#: Work that ends within this many seconds shows nothing.
QUIET_SECONDS = 3.0
NOTE_SECONDS = 15.0


def is_watched() -> bool:
    """Return whether standard error is a terminal, or this is a running notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return bool(sys.stderr and sys.stderr.isatty()) or hasattr(shell, "kernel")


@contextmanager
def progress(doing: str, total: int, things: str) -> Iterator[Callable[[int], object]]:
    """Yield the function to call with the number of `things` that each step has done."""
    if is_watched():
        with tqdm(
            desc=doing, total=total, unit=f" {things}", delay=QUIET_SECONDS, leave=False
        ) as bar:
            yield bar.update
        return
    done, next_note = 0, time.perf_counter() + QUIET_SECONDS

    def advance(count: int) -> None:
        nonlocal done, next_note
        done += count
        if done < total and time.perf_counter() >= next_note:
            next_note = time.perf_counter() + NOTE_SECONDS
            logger.info(f"{doing}: {done:,} of {total:,} {things}.")

    yield advance
