"""An encoder that is never trained: one copy serves every grammar, and its states are kept."""

import functools
import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from grammar_torch.grammar.models.encoder.pretrained import Encoder
from grammar_torch.grammar.models.encoder.state_cache import STATES_FOLDER, StateCache
from grammar_torch.runtime.devices import plain_arithmetic


class FrozenEncoder:
    """It is no module, so a grammar's parameters, files and copies are all without it."""

    def __init__(self, name: str, layers: Sequence[int] | None) -> None:
        self.name, self._asked = name, layers
        self.encoder = Encoder.fetch(name, layers).requires_grad_(False)
        self.fingerprint = self.encoder.fingerprint()
        self.layers, self.width = self.encoder.layers, self.encoder.width
        self._cache = StateCache("-".join(map(str, [self.fingerprint, *self.layers])))

    def __deepcopy__(self, memo: dict[int, Any]) -> "FrozenEncoder":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return frozen_encoder, (self.name, self._asked)

    def states(
        self, sentences: Sequence[Sequence[str]], device: torch.device, keep: bool
    ) -> list[Tensor]:
        """bfloat16 `[words, width]` for each sentence, on the CPU. `keep` is for training."""
        windows = [self.encoder.cutter.windows(words) for words in sentences]
        keys = [
            hashlib.sha256(repr([tuple(window) for window in each]).encode()).digest()
            for each in windows
        ]
        found = self._cache.get(keys, keep)
        if new := {key: each for key, each in zip(keys, windows, strict=True) if key not in found}:
            with torch.inference_mode(False):  # The weights must serve outside a parse too.
                self.encoder.to(device, _precision(device))
            with torch.no_grad(), plain_arithmetic(device):
                computed = self.encoder(list(new.values()))
            fresh = {key: each.bfloat16().cpu() for key, each in zip(new, computed, strict=True)}
            self._cache.put(fresh, keep)
            found |= fresh
        return [found[key].view(-1, self.width) for key in keys]


def frozen_encoder(name: str, layers: Sequence[int] | None = None) -> FrozenEncoder:
    """That encoder, loaded anew only if its folder has changed."""
    files = sorted(Path(name).iterdir()) if Path(name).is_dir() else []
    state = os.environ.get(STATES_FOLDER), *((f, f.stat().st_mtime_ns) for f in files if f.exists())
    return _loaded(name, tuple(layers) if isinstance(layers, list) else layers, state)


@functools.lru_cache(maxsize=1)
def _loaded(name: str, layers: Sequence[int] | None, state: object) -> FrozenEncoder:
    return FrozenEncoder(name, layers)


def _precision(device: torch.device) -> torch.dtype:
    """On a CPU without the instructions, bfloat16 is many times slower than float32."""
    is_fast = device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    return torch.bfloat16 if is_fast else torch.float32
