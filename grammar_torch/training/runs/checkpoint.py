"""The checkpoint file: a run's state as safetensors and JSON."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from grammar_torch.errors import ModelFileError
from grammar_torch.files.storage import load_model, save_model

CHECKPOINT_VERSION = 1


def write_checkpoint(path: Path, state: dict[str, Any]) -> None:
    """Store nested dicts and lists of tensors and JSON values, with no pickle."""
    arrays: dict[str, Any] = {}

    def set_aside(value: Any) -> Any:
        if isinstance(value, Tensor):
            arrays[name := str(len(arrays))] = value.detach().cpu().numpy()
            return {"$tensor": name}
        if isinstance(value, dict):
            return {key: set_aside(item) for key, item in value.items()}
        return [*map(set_aside, value)] if isinstance(value, list | tuple) else value

    metadata = set_aside(state)
    save_model(path, "checkpoint", CHECKPOINT_VERSION, arrays, metadata)


def read_checkpoint(path: Path) -> dict[str, Any]:
    stored = load_model(path, "checkpoint", CHECKPOINT_VERSION)

    def put_back(value: Any) -> Any:
        if isinstance(value, dict) and "$tensor" in value:
            return torch.tensor(stored.arrays[value["$tensor"]])
        if isinstance(value, dict):
            return {key: put_back(item) for key, item in value.items()}
        return [*map(put_back, value)] if isinstance(value, list) else value

    try:
        return put_back(stored.metadata)
    except KeyError as error:
        raise ModelFileError(f"{path} is damaged. Start again.") from error
