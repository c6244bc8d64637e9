"""A command's standard streams, which may be terminals, full, or closed."""

import io
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any

from grammar_torch.display.markup import for_terminal
from grammar_torch.files.output import write_error


@contextmanager
def standard_streams() -> Iterator[None]:
    """Make standard output UTF-8 and name it in its errors. Let no message stop the work."""
    _reopen_closed()
    if isinstance(sys.stdout, io.TextIOWrapper):  # So that no locale refuses or garbles a token.
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    results, messages = _Stream(sys.stdout, "standard output"), _Stream(sys.stderr)
    with redirect_stdout(results), redirect_stderr(messages):
        try:
            yield
        finally:
            with suppress(OSError):  # The command has failed already, or has flushed.
                results.flush()


@contextmanager
def spelling_controls() -> Iterator[None]:
    """Spell out the control characters of whatever is printed, if it goes to a terminal."""
    with redirect_stdout(_Spelled(sys.stdout) if sys.stdout.isatty() else sys.stdout):
        yield


class _Stream:
    """A text stream whose failure is raised under `name`, or ignored if it has none."""

    def __init__(self, stream: Any, name: str | None = None) -> None:
        self._stream, self._name = stream, name

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
        except OSError as error:
            self._fail(error)
        return len(text)

    def writelines(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.write(line)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except OSError as error:
            self._fail(error)

    def _fail(self, error: OSError) -> None:
        # Python flushes the stream again at exit, which would complain a second time.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), self._stream.fileno())
        if self._name:
            raise write_error(self._name, error) from error


class _Spelled(_Stream):
    def write(self, text: str) -> int:
        self._stream.write(for_terminal(text))
        return len(text)

    def flush(self) -> None:
        self._stream.flush()


def _reopen_closed() -> None:
    """Fill each closed descriptor, which the next file to be opened would otherwise take.

    Standard output is opened for reading, so that a result cannot vanish without an error.
    """
    for name, access in (("stdin", os.O_WRONLY), ("stdout", os.O_RDONLY), ("stderr", os.O_WRONLY)):
        if getattr(sys, name) is None:
            os.set_inheritable(descriptor := os.open(os.devnull, access), True)
            if name != "stdin":
                setattr(sys, name, os.fdopen(descriptor, "w", errors="backslashreplace"))
