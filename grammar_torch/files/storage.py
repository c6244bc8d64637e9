"""Files that are whole or absent, and the versioned safetensors container of stored models."""

import errno
import json
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

from grammar_torch.errors import ModelFileError

PathLike = str | os.PathLike[str]

DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

_HEADER_KEY = "grammar_torch"
# safetensors refuses a header of 100 MB. Metadata near that size are stored as a tensor instead,
# which is version 2 of every kind of file.
_MOST_HEADER_BYTES = 95_000_000
_METADATA_TENSOR, _METADATA_TENSOR_VERSION = "$metadata", 2

# Inside `all_or_none`: each finished scratch file, with the file that it is to replace.
_waiting: ContextVar[list[tuple[Path, Path]] | None] = ContextVar("waiting", default=None)
_follows_links = ContextVar("follows_links", default=True)


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block ends without an error.

    An `OSError` comes out naming `path`.
    """
    named = Path(path)
    try:
        follows = _follows_links.get()
        if follows and named.exists() and not named.is_file():
            yield named  # A pipe or a device must be written to, not replaced.
            return
        target = named.resolve() if follows else named.parent.resolve() / named.name
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name[-50:]}")
        with all_or_none() as waiting:
            try:
                yield scratch
                with scratch.open("rb+") as written:
                    os.fsync(written.fileno())
                with suppress(OSError):  # A private file stays private.
                    if not target.is_symlink():
                        shutil.copymode(target, scratch)
                waiting.append((scratch, target))
            except BaseException:
                scratch.unlink(missing_ok=True)
                raise
    except OSError as error:
        raise write_error(named, error) from error


@contextmanager
def replacing_links() -> Iterator[None]:
    """Make `atomic_path` replace a link, a pipe or a device in the block, and not write to it."""
    token = _follows_links.set(False)
    try:
        yield
    finally:
        _follows_links.reset(token)


def scratch_files(folder: Path) -> Iterator[tuple[Path, str]]:
    """Yield what a killed `atomic_path` left in `folder`, with the name that it was to get."""
    for path in folder.glob(f".{'[0-9a-f]' * 8}.*"):
        if not path.is_dir():
            yield path, path.name.split(".", 2)[2]


@contextmanager
def all_or_none() -> Iterator[list[tuple[Path, Path]]]:
    """Hold back what `atomic_path` writes in the block, until all of it is on the disk."""
    if (waiting := _waiting.get()) is not None:
        yield waiting
        return
    token = _waiting.set(waiting := [])
    try:
        yield waiting
        for scratch, target in waiting:
            scratch.replace(target)
    finally:
        _waiting.reset(token)
        for scratch, _ in waiting:
            scratch.unlink(missing_ok=True)


def write_error(path: PathLike, error: OSError) -> OSError:
    """`error` again, with the path and a cure. A failed `write` names no file."""
    is_full = error.errno in DISK_FULL
    cure = "Make room, or write elsewhere" if is_full else "Give a path that can be written"
    reason = "a part of the path is a file" if error.errno == errno.EEXIST else error.strerror
    return OSError(error.errno, f"cannot be written ({reason or error}). {cure}", os.fspath(path))


class StoredModel(NamedTuple):
    """The content of a model file: numpy arrays, JSON metadata, and the version it was saved as."""

    arrays: dict[str, Any]
    metadata: dict[str, Any]
    version: int


def save_model(
    path: PathLike, kind: str, version: int, arrays: Mapping[str, Any], metadata: Mapping[str, Any]
) -> None:
    """Write numpy `arrays` and JSON `metadata` atomically, marked with `kind` and `version`."""
    import numpy as np
    from safetensors.numpy import save

    text = json.dumps(metadata)
    if len(json.dumps(text)) > _MOST_HEADER_BYTES:
        arrays = {**arrays, _METADATA_TENSOR: np.frombuffer(text.encode(), np.uint8)}
        text, version = "", max(version, _METADATA_TENSOR_VERSION)
    header = {"kind": kind, "format_version": str(version), _HEADER_KEY: text}
    # safetensors copies raw memory, so a transposed array would be stored scrambled.
    contiguous = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    with atomic_path(path) as scratch:
        scratch.write_bytes(save(contiguous, metadata=header))


def stored_kind(path: PathLike) -> str | None:
    """The kind that `save_model` gave this file, or None if it is not a whole file of ours."""
    from safetensors import SafetensorError, safe_open

    if not Path(path).is_file():
        return None
    try:
        with safe_open(path, framework="numpy") as stored:
            header = stored.metadata() or {}
    except (SafetensorError, OSError):
        return None
    return header.get("kind") if _HEADER_KEY in header else None


def load_model(path: PathLike, kind: str, newest_version: int) -> StoredModel:
    """Read a file from `save_model`, refusing one that is damaged, of another kind, or too new."""
    from safetensors import SafetensorError, safe_open

    if not Path(path).is_file():
        raise ModelFileError(f"{path}: no such file. Give the path of a saved {kind}.")
    try:
        with safe_open(path, framework="numpy") as stored:
            header = stored.metadata() or {}
            if _HEADER_KEY not in header or header.get("kind") != kind:
                found = f"a {header['kind']}" if "kind" in header else "another program's tensors"
                raise ModelFileError(f"{path} holds {found}. Give the path of a saved {kind}.")
            version = int(header["format_version"])
            if not header[_HEADER_KEY]:
                newest_version = max(newest_version, _METADATA_TENSOR_VERSION)
            if version > newest_version:
                raise ModelFileError(
                    f"{path} has {kind} format version {version}, and this release reads up to "
                    f"{newest_version}. Upgrade grammar-torch."
                )
            arrays = {name: stored.get_tensor(name) for name in list(stored.keys())}
            text = header[_HEADER_KEY] or arrays.pop(_METADATA_TENSOR).tobytes()
            return StoredModel(arrays, json.loads(text), version)
    except ModelFileError:
        raise
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ModelFileError(
            f"{path} is truncated, damaged or not a {kind} file ({error}). Copy or save it again."
        ) from error
