"""Ctrl-C and SIGTERM, as an exception that lets a run save what it has."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pytorch_lightning import Callback


@contextmanager
def keeping_ctrl_c() -> Iterator[None]:
    """Let Ctrl-C in a Trainer stay a KeyboardInterrupt, where Lightning would exit."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            signal.signal(signal.SIGINT, handler)
            raise stop.__context__ from None
        raise


class SigtermAsCtrlC(Callback):
    """Lightning puts its own handler in as a Trainer starts. This takes the signal back."""

    def on_train_start(self, *_: Any) -> None:
        interrupt_on_sigterm()

    def on_validation_start(self, *_: Any) -> None:
        interrupt_on_sigterm()


class _Terminated(KeyboardInterrupt):
    """SIGTERM, in the form in which a run saves what it has."""


def _terminate(*_: Any) -> None:
    raise _Terminated


def interrupt_on_sigterm() -> Any:
    """Let a scheduler's SIGTERM stop the run as Ctrl-C does. Returns the handler it replaced."""
    if threading.current_thread() is threading.main_thread():
        return signal.signal(signal.SIGTERM, _terminate)
    return None


@contextmanager
def exiting_on_sigterm() -> Iterator[None]:
    """The block sees SIGTERM as Ctrl-C. Then the caller's own handler runs, and Python exits."""
    handler = interrupt_on_sigterm()
    try:
        yield
    except _Terminated:
        if callable(handler):
            handler(signal.SIGTERM, None)
        raise SystemExit(128 + signal.SIGTERM) from None
    finally:
        if handler is not None:
            signal.signal(signal.SIGTERM, handler)
