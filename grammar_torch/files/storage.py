"""The versioned safetensors container of stored models."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from grammar_torch.errors import ModelFileError
from grammar_torch.files.output import PathLike, write_file

_HEADER_KEY = "grammar_torch"
# safetensors refuses a header of 100 MB. Metadata near that size are stored as a tensor instead,
# which is version 2 of every kind of file.
_MOST_HEADER_BYTES = 95_000_000
_METADATA_TENSOR, _METADATA_TENSOR_VERSION = "$metadata", 2
_MOST_EMPTY_CELLS = 2**22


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
    write_file(path, save(contiguous, metadata=header))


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
            for name, array in arrays.items():
                # safetensors holds every other shape to the bytes that the file has for it.
                if not array.size and math.prod(filter(None, array.shape)) > _MOST_EMPTY_CELLS:
                    raise ValueError(f"{name} is empty, but claims the shape {array.shape}")
            text = header[_HEADER_KEY] or arrays.pop(_METADATA_TENSOR).tobytes()
            return StoredModel(arrays, json.loads(text), version)
    except ModelFileError:
        raise
    except (SafetensorError, KeyError, RecursionError, TypeError, ValueError) as error:
        raise ModelFileError(
            f"{path} is truncated, damaged or not a {kind} file ({error}). Copy or save it again."
        ) from error
