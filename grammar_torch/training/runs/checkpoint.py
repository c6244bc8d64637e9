"""The checkpoint file, which stores a run's state as safetensors with JSON metadata.

The state is the stage, the surviving restarts with their weights, their optimisers and schedulers
or EM's counts, the position within the iteration, and the state of early stopping.
"""

from collections import Counter, deque
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from grammar_torch.errors import ConfigError, ModelFileError
from grammar_torch.files.storage import load_model, save_model

#: Version 3 has schedulers, which an earlier release would lose. Version 2 is the container's own.
CHECKPOINT_VERSION = 3

# What JSON lacks is stored as {tag: items}. A subclass comes before its base.
_CONTAINERS: dict[str, Any] = {
    f"${kind.__name__}": kind for kind in (Counter, dict, tuple, set, frozenset, deque)
}


def write_checkpoint(path: Path, state: dict[str, Any]) -> None:
    """Write `state`, Python's containers around tensors, arrays and JSON values, without pickle."""
    arrays: dict[str, Any] = {}

    def stored(array: Any) -> str:
        arrays[name := str(len(arrays))] = array
        return name

    def encode(value: Any) -> Any:
        if isinstance(value, Tensor):
            if value.dtype == torch.bfloat16:  # NumPy has none, and float32 holds it exactly.
                return {"$bfloat16": encode(value.float())}
            return {"$tensor": stored(value.detach().cpu().numpy())}
        if isinstance(value, np.ndarray | np.number | np.bool_):
            return {"$array" if isinstance(value, np.ndarray) else "$number": stored(value)}
        if isinstance(value, bool | int | float | str | None):
            return value
        if isinstance(value, list):
            return [*map(encode, value)]
        for tag, kind in _CONTAINERS.items():
            if isinstance(value, kind):
                if kind is dict and all(isinstance(k, str) and k[:1] != "$" for k in value):
                    return {key: encode(item) for key, item in value.items()}
                items = map(list, value.items()) if isinstance(value, dict) else value
                return {tag: [*map(encode, items)]}
        raise ConfigError(
            f"A checkpoint cannot hold a {type(value).__name__}. Have state_dict and "
            "get_extra_state return only tensors, numbers, text, lists and dicts."
        )

    save_model(path, "checkpoint", CHECKPOINT_VERSION, arrays, encode(state))


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Return the state that `write_checkpoint` stored at `path`, with its tensors on the CPU."""
    stored = load_model(path, "checkpoint", CHECKPOINT_VERSION)
    # Each array is named once. Otherwise a small file could ask for endless copies of one.
    take = stored.arrays.pop

    def decode(value: Any) -> Any:
        match value:
            case {"$tensor": name}:
                return torch.tensor(take(name))
            case {"$bfloat16": widened}:
                return decode(widened).bfloat16()
            case {"$array": name}:
                return take(name).copy()
            case {"$number": name}:
                return take(name)[()]
            case dict() if tags := value.keys() & _CONTAINERS.keys():
                kind, items = _CONTAINERS[tag := tags.pop()], decode(value[tag])
                return kind(dict(items) if issubclass(kind, dict) else items)
            case dict():
                return {key: decode(item) for key, item in value.items()}
        return [*map(decode, value)] if isinstance(value, list) else value

    try:
        return decode(stored.metadata)
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
        raise ModelFileError(f"{path} is damaged. Start again.") from error
