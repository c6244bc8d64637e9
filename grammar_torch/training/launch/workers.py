"""The worker processes that rank 0 spawns: starting them, and noticing when one is lost."""

import os
import pickle
import re
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from subprocess import PIPE, Popen
from typing import Any, NoReturn

from grammar_torch.errors import ConfigError, TrainingError
from grammar_torch.runtime.children import python_path

# Collecting garbage would take a fifth of the time of the imports.
_COMMAND = f"""import gc; gc.disable(); import pytorch_lightning; from {__name__} import worker_main
gc.freeze(); gc.enable(); worker_main()"""
#: Seconds that one process waits for another to end, or to hit the same error.
GRACE_SECONDS = 2.0
_POLL_SECONDS = 0.05
_SIGNAL = getattr(signal, "SIGURG", None)  # It is ignored by default, so a late one does no harm.
# Gloo raises a plain RuntimeError, so only the words tell.
_DISCONNECTED = re.compile(
    "by peer|broken pipe|socket closed|connection (refused|was likely closed)|connectFullMesh"
    "|remote process exited|timed out (waiting|after)|wait timeout",
    re.IGNORECASE,
)
_LESS_MEMORY = "Use fewer devices, shorter sentences or smaller batches."


class _Lost(BaseException):
    """Unwinds rank 0 once a worker has ended. No `except Exception` on the way may stop it."""


class Workers:
    """The spawned ranks 1 to `size - 1`. `scratch` is a folder in which they leave their errors."""

    def __init__(self, size: int, scratch: Path) -> None:
        self.size, self.scratch = size, scratch
        self._processes: dict[int, Popen[bytes]] = {}
        self._lost = 0  # The rank of the first worker that ended without finishing.
        self._is_lost, self._is_over = threading.Event(), threading.Event()

    @contextmanager
    def running(self, cure: str) -> Iterator[None]:
        """Spawn the workers, and kill them on exit.

        If one ends early, the block ends in a TrainingError that says how, followed by `cure`.
        """
        with ExitStack() as stack:
            for rank in range(1, self.size):
                self._processes[rank] = stack.enter_context(_spawned(self._report(rank)))
            try:
                with self._watching():
                    yield
            except (_Lost, RuntimeError) as error:
                if not (isinstance(error, _Lost) or is_disconnection(error)):
                    raise
                if not self._is_lost.is_set():
                    raise disconnection_error(error, 0, self.size, cure) from error
                raise self._loss_error(cure) from None

    def send(self, job_of: Callable[[int], Callable[[], Any]]) -> None:
        """Give each worker the function `job_of(rank)` to call, and wait until it has loaded it."""
        for rank, process in self._processes.items():
            assert process.stdin is not None and process.stdout is not None
            try:
                with suppress(BrokenPipeError):
                    pickle.dump(job_of(rank), process.stdin)
                    process.stdin.flush()
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                raise _unsendable(str(error)) from error
            if not process.stdout.read(1):
                raise _Lost

    def meet(self, rendezvous: Callable[[], None]) -> None:
        """Call `rendezvous` in a thread, since nothing else can stop its wait for a dead worker."""
        errors: list[BaseException] = []

        def call() -> None:
            try:
                rendezvous()
            except BaseException as error:
                errors.append(error)

        thread = threading.Thread(target=call, daemon=True)
        thread.start()
        try:
            while thread.is_alive():
                thread.join(_POLL_SECONDS)
                if self._is_lost.is_set():
                    raise _Lost
        except BaseException:
            thread.join(GRACE_SECONDS)  # A group that is nearly made must not appear later.
            raise
        if errors:
            raise errors[0]

    @contextmanager
    def _watching(self) -> Iterator[None]:
        """Raise `_Lost` in the main thread when a worker ends, even if rank 0 is busy alone."""
        outer = sys.exception()

        def interrupt(*_: Any) -> None:
            # While rank 0 handles an error, it may be saving its grammar.
            if self._lost and not self._is_over.is_set() and sys.exception() is outer:
                raise _Lost

        with ExitStack() as stack:
            may_interrupt = threading.current_thread() is threading.main_thread()
            if number := may_interrupt and _SIGNAL:
                previous = signal.signal(number, interrupt)
                stack.callback(signal.signal, number, previous or signal.SIG_DFL)
            watcher = threading.Thread(target=self._watch, args=(number,), daemon=True)
            watcher.start()
            stack.callback(watcher.join)
            stack.callback(self._is_over.set)
            try:
                yield
            except (_Lost, RuntimeError) as error:
                if isinstance(error, _Lost) or is_disconnection(error):
                    self._is_lost.wait(2 * GRACE_SECONDS)  # Its sockets close before it has ended.
                raise

    def _watch(self, interruption: int | None) -> None:
        while not self._lost:
            if self._is_over.wait(_POLL_SECONDS):
                return
            ended = (rank for rank, each in self._processes.items() if each.poll() is not None)
            self._lost = next((rank for rank in ended if self._outcome(rank) != ("done",)), 0)
        self._is_lost.set()
        for process in self._processes.values():  # Rank 0 may be waiting for one that is alive.
            process.kill()
        while interruption and not self._is_over.wait(GRACE_SECONDS / 4):
            signal.pthread_kill(threading.main_thread().ident or 0, interruption)

    def _report(self, rank: int) -> Path:
        return self.scratch / f"outcome-{rank}"

    def _outcome(self, rank: int) -> tuple[str, ...]:
        """Return the fields that the worker wrote with `_leave`, or () if it wrote none."""
        path = self._report(rank)
        return tuple(path.read_text("utf-8").split("\0")) if path.exists() else ()

    def _loss_error(self, cure: str) -> Exception:
        who, status = _name(self._lost, self.size), self._processes[self._lost].returncode
        match self._outcome(self._lost):
            case ("unsendable", reason):
                return _unsendable(reason)
            case ("raised", summary, trace):
                error = TrainingError(f"{who} raised {summary}. {cure}")
                error.add_note(f"In that process: {trace}")
                return error
        names = {each.value: each.name for each in signal.Signals}
        name = names.get(-status) or names.get(status - 128)
        how = f"was ended by {name}." if name else f"exited early with status {status}."
        if name == "SIGKILL":
            how = f"was killed by SIGKILL, most likely because memory ran out. {_LESS_MEMORY}"
        return TrainingError(f"{who} {how} {cure}")


def is_disconnection(error: BaseException) -> bool:
    """Return whether `error` is torch.distributed's way to say that another rank is gone."""
    is_distributed = type(error).__name__.startswith("Dist") or "gloo" in str(error).lower()
    return is_distributed and bool(_DISCONNECTED.search(str(error)))


def disconnection_error(error: BaseException, rank: int, size: int, cure: str) -> TrainingError:
    """Return the error of a rank that has lost another, and cannot know which one or how."""
    found = _DISCONNECTED.search(str(error))
    return TrainingError(
        f"{_name(rank, size)} lost its connection to another process of the run "
        f"({found[0].lower() if found else error}). That one failed or was killed, perhaps because "
        f"memory ran out: see its output, or the launcher's. {cure}"
    )


def _name(rank: int, size: int) -> str:
    return f"Process {rank + 1} of {size} (rank {rank})"


def _unsendable(reason: str) -> ConfigError:
    return ConfigError(
        f"The run cannot be sent to a second process ({reason}). Define your own grammars, "
        "objectives and callbacks in an importable module, or start the script with torchrun."
    )


@contextmanager
def _spawned(report: Path) -> Iterator[Popen[bytes]]:
    """Spawn a worker, and kill it on exit. Its own session shields it from Ctrl-C."""
    with Popen(
        [sys.executable, "-c", _COMMAND, report],
        stdin=PIPE,
        stdout=PIPE,
        env=os.environ | {"PYTHONPATH": python_path()},
        start_new_session=True,
    ) as worker:
        try:
            yield worker
        finally:
            worker.kill()
            assert worker.stdin is not None
            with suppress(BrokenPipeError):  # A part of its job may still be in the buffer.
                worker.stdin.close()


def worker_main() -> NoReturn:
    """Call the job that rank 0 sends on standard input, and exit if that pipe closes."""
    report, ready = Path(sys.argv.pop()), os.dup(sys.stdout.fileno())
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    try:
        job = pickle.load(sys.stdin.buffer)
        os.write(ready, b".")
    except Exception as error:
        _leave(report, "unsendable", f"{type(error).__name__}: {error}")
        os._exit(1)

    def exit_with_rank_zero() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(1)

    threading.Thread(target=exit_with_rank_zero, daemon=True).start()
    try:
        job()
    except SystemExit as stop:
        status = stop.code if isinstance(stop.code, int) else 1
    except KeyboardInterrupt:
        status = 128 + signal.SIGINT
    except BaseException as error:
        *_, frame = traceback.extract_tb(error.__traceback__)
        summary = f"{type(error).__name__}: {str(error).rstrip('.')}"
        place = f"{frame.filename}, line {frame.lineno}"
        _leave(report, "raised", f"{summary} ({place})", traceback.format_exc())
        # Rank 0 may have the same error to report. And if another worker caused this one, that
        # worker must be seen to end first.
        time.sleep(GRACE_SECONDS)
        status = 1
    else:
        _leave(report, "done")
        status = 0
    with suppress(OSError, ValueError):
        sys.stdout.flush()
    os._exit(status)  # Python's own exit would destroy the group, which can wait for the others.


def _leave(report: Path, *fields: str) -> None:
    with suppress(OSError):  # If rank 0 has ended, the folder is gone.
        report.write_text("\0".join(fields), "utf-8", "backslashreplace")
