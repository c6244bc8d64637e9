"""Signs of life from long work: a bar where someone is watching, or else a note now and then."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

logger = logging.getLogger(__name__)

#: Work that is over within so many seconds shows nothing.
QUIET_SECONDS = 3.0
NOTE_SECONDS = 15.0


def is_watched() -> bool:
    """On a terminal, or in a running notebook: having imported its kernel is not enough."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return sys.stderr.isatty() or hasattr(shell, "kernel")


@contextmanager
def progress(doing: str, total: int, things: str) -> Iterator[Callable[[int], object]]:
    """Gives the function to call with the number of `things` that each step has done."""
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
