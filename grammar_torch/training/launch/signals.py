"""Turning Ctrl-C and SIGTERM into KeyboardInterrupt, so that a run can save its best grammar."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pytorch_lightning import Callback


@contextmanager
def keeping_ctrl_c() -> Iterator[None]:
    """Re-raise a KeyboardInterrupt that Lightning turned into SystemExit, and restore SIGINT."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            signal.signal(signal.SIGINT, handler)
            raise stop.__context__ from None
        raise


class SigtermAsCtrlC(Callback):
    """A callback that reinstalls our SIGTERM handler, which Lightning replaces on starting."""

    def on_train_start(self, *_: Any) -> None:
        interrupt_on_sigterm()

    def on_validation_start(self, *_: Any) -> None:
        interrupt_on_sigterm()


class _Terminated(KeyboardInterrupt):
    """Raised on SIGTERM, so that a run saves its grammar as it does on Ctrl-C."""


def _terminate(*_: Any) -> None:
    raise _Terminated


def interrupt_on_sigterm() -> Any:
    """Make SIGTERM raise `_Terminated`. Return the old handler, or None off the main thread."""
    if threading.current_thread() is threading.main_thread():
        return signal.signal(signal.SIGTERM, _terminate)
    return None


@contextmanager
def exiting_on_sigterm() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C inside the block, then call the previous handler and exit."""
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
