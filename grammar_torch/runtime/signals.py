"""Tidying up before a signal ends the process, and putting signals off for a moment."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_ENDING = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT")
    if hasattr(signal, name)
]


@contextmanager
def before_dying(tidy: Callable[[], object]) -> Iterator[None]:
    """Call `tidy` if a signal kills the process in the block, when no `finally` would run.

    A signal that the program handles or ignores is left alone.
    """

    def die(number: int, _: object) -> None:
        tidy()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
        raise SystemExit(128 + number)  # A container's first process outlives its own signal.

    with _handling(die, lambda handler: handler is signal.SIG_DFL):
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Deliver Ctrl-C, SIGTERM and their like only once the block has ended."""
    arrived: dict[int, object] = {}
    try:
        # Python could not put back a handler that C code has set, which it shows as None.
        with _handling(arrived.__setitem__, lambda handler: handler is not None):
            yield
    finally:
        for number in arrived:
            signal.raise_signal(number)


@contextmanager
def _handling(handler: Callable[..., Any], may_replace: Callable[[Any], bool]) -> Iterator[None]:
    """Only the main thread can set a handler, so on any other this does nothing."""
    with ExitStack() as stack:
        for number in _ENDING if threading.current_thread() is threading.main_thread() else ():
            if may_replace(previous := signal.getsignal(number)):
                stack.callback(signal.signal, number, previous)
                signal.signal(number, handler)
        yield
