"""Writing a file so that it is whole or unchanged, with the manners of `cp` and the shell.

A link is followed, a pipe or a device is written to, and a file that may not be written is refused.
A file that is replaced keeps its owner, its permissions and its other names.

A file cannot be swapped for a new one if it has several names, another owner or a read-only folder.
The finished result is copied into such a file, so SIGKILL or a power cut at that moment could leave
it half written. SIGKILL can also leave a hidden scratch file, and so can a signal while a thread
other than the main one writes.
"""

import errno
import os
import shutil
import stat
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from grammar_torch.runtime.signals import before_dying, uninterrupted

PathLike = str | os.PathLike[str]

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_MAX_LINKS = 40  # The kernel follows no more.

_drafts: ContextVar["list[_Draft] | None"] = ContextVar("drafts", default=None)
_follows_links = ContextVar("follows_links", default=True)


def write_file(path: PathLike, content: str | bytes) -> None:
    """Write `content` through `output_file`. Text is written in UTF-8."""
    with output_file(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


@contextmanager
def output_file(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a file whose content `path` gets only if the block ends without an error.

    A pipe, a device or an open descriptor gets it at once. An `OSError` comes out naming `path`.
    """
    with naming_errors(path):
        if _follows_links.get() and (stream := _open_stream(path)):
            with stream:
                yield stream
            return
        with all_or_none() as drafts:
            drafts.append(draft := _Draft.for_path(path))
            with draft.open() as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.is_whole = True


@contextmanager
def all_or_none() -> Iterator["list[_Draft]"]:
    """Hold back the files that are written in the block, until all of them are on the disk."""
    if (drafts := _drafts.get()) is not None:
        yield drafts
        return
    held: list[_Draft] = []

    def discard() -> None:
        for draft in held:
            with suppress(OSError):
                draft.scratch.unlink()

    with before_dying(discard):
        token = _drafts.set(held)
        try:
            yield held
            with uninterrupted():
                for draft in held:
                    if draft.is_whole:
                        draft.publish()
        finally:
            _drafts.reset(token)
            discard()


@contextmanager
def replacing_links() -> Iterator[None]:
    """Replace a link, a pipe or a device in the block, for names that the user did not choose."""
    token = _follows_links.set(False)
    try:
        yield
    finally:
        _follows_links.reset(token)


def require_writable(*paths: Path) -> None:
    """Raise the `OSError` of a file that exists and may not be written. None is changed."""
    for path in paths:
        with naming_errors(path):
            if path.is_file() and _descriptor(path) is None:
                os.close(os.open(path, os.O_WRONLY))


def scratch_files(folder: Path) -> Iterator[tuple[Path, str]]:
    """Yield what a write left in `folder` on SIGKILL, with the name that it was to get."""
    for path in folder.glob(f".{'[0-9a-f]' * 8}.*"):
        if not path.is_dir():
            yield path, path.name.split(".", 2)[2]


@contextmanager
def naming_errors(path: PathLike) -> Iterator[None]:
    """Give an `OSError` of the block the path and a cure. A failed `write` names no file."""
    try:
        yield
    except OSError as error:
        raise write_error(path, error) from error


def write_error(path: PathLike, error: OSError) -> OSError:
    """Return `error` again, with the path and a cure."""
    if isinstance(error.__cause__, OSError) and error.filename:  # It has them already.
        error = error.__cause__
    reason, cure = error.strerror or error, "Give a path that can be written"
    if error.errno in _DISK_FULL:
        cure = "Make room, or write elsewhere"
    elif error.errno in (errno.EEXIST, errno.ENOTDIR):
        reason = "a part of the path is a file"
    elif error.errno == errno.EACCES:
        cure = "Allow it with chmod, or write elsewhere"
    elif error.errno == errno.EBADF:
        reason, cure = "it is not open for writing", "Send it to a file, or to /dev/null"
    return OSError(error.errno, f"cannot be written ({reason}). {cure}", os.fspath(path))


@dataclass
class _Draft:
    """A scratch file, whose content `target` is to get."""

    named: PathLike
    target: Path
    scratch: Path
    follows_links: bool
    is_copied: bool = False  # Renaming would lose the target's owner or its other names.
    is_whole: bool = False

    @classmethod
    def for_path(cls, path: PathLike) -> "_Draft":
        named, follows = Path(path), _follows_links.get()
        target = named.resolve() if follows else named.parent.resolve() / named.name
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name[-50:]}")
        return cls(path, target, scratch, follows)

    def open(self) -> BinaryIO:
        if self.target.is_symlink() or not self.target.is_file():
            return self.scratch.open("xb")
        require_writable(self.target)
        try:
            file = self._open_privately()
        except OSError as error:
            if not (self.follows_links and error.errno in (errno.EACCES, errno.EPERM, errno.EROFS)):
                raise
            # The file may be written, although its folder may not.
            self.scratch, self.is_copied = Path(tempfile.gettempdir(), self.scratch.name), True
            return self._open_privately()
        old = self.target.stat()
        with suppress(OSError, AttributeError):  # Windows has no owners to change.
            os.chown(self.scratch, -1, old.st_gid)
            os.chown(self.scratch, old.st_uid, -1)
        with suppress(OSError):
            shutil.copystat(self.target, self.scratch)
            os.utime(self.scratch)
        new = self.scratch.stat()
        is_alike = (old.st_uid, old.st_gid, old.st_nlink) == (new.st_uid, new.st_gid, 1)
        self.is_copied = self.follows_links and not is_alike
        return file

    def publish(self) -> None:
        with naming_errors(self.named):
            if not self.is_copied:
                try:
                    self.scratch.replace(self.target)
                    return
                except OSError as error:
                    if error.errno != errno.EBUSY:  # A container may mount a single file.
                        raise
            self.scratch.chmod(0o600)
            _copy_over(self.scratch, self.target)

    def _open_privately(self) -> BinaryIO:
        return open(self.scratch, "xb", opener=lambda at, flags: os.open(at, flags, 0o600))


def _copy_over(source: Path, target: Path) -> None:
    """Overwrite `target` in place. The room is taken first, so that a full disk changes nothing."""
    size, old_size = source.stat().st_size, target.stat().st_size
    kept = os.O_TRUNC | os.O_CREAT
    with open(target, "wb", opener=lambda at, flags: os.open(at, flags & ~kept)) as file:
        try:
            if size and hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
        except OSError as error:
            if error.errno in _DISK_FULL:
                file.truncate(old_size)
                raise
        with source.open("rb") as content:
            shutil.copyfileobj(content, file)
        file.truncate()
        os.fsync(file.fileno())


def _open_stream(path: PathLike) -> BinaryIO | None:
    """Open what must be written to and not replaced. Return None for a file, present or not."""
    if (descriptor := _descriptor(Path(path))) is not None:
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()
        # Opening the path again would empty a file that the shell has opened with >>.
        return open(descriptor, "wb", closefd=False)
    try:
        is_file = stat.S_ISREG(Path(path).stat().st_mode)
    except FileNotFoundError:
        is_file = True
    # Opening gives the system's own error for a folder, or for a name that ends as one does.
    return None if is_file and not os.fspath(path).endswith("/") else open(path, "wb")  # noqa: PTH123


def _descriptor(path: Path) -> int | None:
    """Return the descriptor of this process that `path` leads to, as /dev/stdout does to 1."""
    folders = {*map(os.path.realpath, ("/dev/fd", "/proc/self/fd", "/proc/thread-self/fd"))}
    for _ in range(_MAX_LINKS):
        if path.name.isdecimal() and os.path.realpath(path.parent) in folders:
            return int(path.name) if len(path.name) < 10 else None
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None
