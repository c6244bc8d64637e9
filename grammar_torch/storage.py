"""Files that are whole or absent, and the versioned safetensors container of stored models."""

import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from grammar_torch.errors import ModelFileError

PathLike = str | os.PathLike[str]

_HEADER_KEY = "grammar_torch"


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block ends without an error."""
    named = Path(path)
    if named.exists() and not named.is_file():
        yield named  # A pipe or a device must be written to, not replaced.
        return
    target = named.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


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

    header = {"kind": kind, "format_version": str(version), _HEADER_KEY: json.dumps(metadata)}
    # safetensors copies raw memory, so a transposed array would be stored scrambled.
    contiguous = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    with atomic_path(path) as scratch:
        scratch.write_bytes(save(contiguous, metadata=header))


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
            if version > newest_version:
                raise ModelFileError(
                    f"{path} has {kind} format version {version}, and this release reads up to "
                    f"{newest_version}. Upgrade grammar-torch."
                )
            arrays = {name: stored.get_tensor(name) for name in list(stored.keys())}
            return StoredModel(arrays, json.loads(header[_HEADER_KEY]), version)
    except ModelFileError:
        raise
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ModelFileError(
            f"{path} is truncated, damaged or not a {kind} file ({error}). Copy or save it again."
        ) from error
