"""The checkpoint file, which stores a run's state as safetensors with JSON metadata."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from grammar_torch.errors import ModelFileError
from grammar_torch.files.storage import load_model, save_model

CHECKPOINT_VERSION = 1


def write_checkpoint(path: Path, state: dict[str, Any]) -> None:
    """Write `state`, nested dicts and lists of tensors and JSON values, without pickle."""
    arrays: dict[str, Any] = {}

    def extract_tensors(value: Any) -> Any:
        if isinstance(value, Tensor):
            arrays[name := str(len(arrays))] = value.detach().cpu().numpy()
            return {"$tensor": name}
        if isinstance(value, dict):
            return {key: extract_tensors(item) for key, item in value.items()}
        return [*map(extract_tensors, value)] if isinstance(value, list | tuple) else value

    metadata = extract_tensors(state)
    save_model(path, "checkpoint", CHECKPOINT_VERSION, arrays, metadata)


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Return the state that `write_checkpoint` stored at `path`, with its tensors on the CPU."""
    stored = load_model(path, "checkpoint", CHECKPOINT_VERSION)

    def insert_tensors(value: Any) -> Any:
        if isinstance(value, dict) and "$tensor" in value:
            return torch.tensor(stored.arrays[value["$tensor"]])
        if isinstance(value, dict):
            return {key: insert_tensors(item) for key, item in value.items()}
        return [*map(insert_tensors, value)] if isinstance(value, list) else value

    try:
        return insert_tensors(stored.metadata)
    except KeyError as error:
        raise ModelFileError(f"{path} is damaged. Start again.") from error
