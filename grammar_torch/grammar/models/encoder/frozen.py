"""A frozen pretrained encoder, which grammars share, and which caches its hidden states."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from grammar_torch.grammar.file_format.allowance import uncounted
from grammar_torch.grammar.models.encoder.pretrained import Encoder
from grammar_torch.grammar.models.encoder.rules import LIBRARY, short_digest
from grammar_torch.grammar.models.encoder.state_cache import STATES_FOLDER, StateCache
from grammar_torch.runtime.devices import plain_arithmetic

# The latest encoder, under each request that it answers.
_latest: dict[object, "FrozenEncoder"] = {}


class FrozenEncoder:
    """An `Encoder` with fixed weights and a cache of its hidden states.

    It is not an `nn.Module`, so its weights stay out of a grammar's parameters and state dict. A
    deep copy of the grammar shares it, and a pickle stores only its source and layers.
    """

    def __init__(self, name: str, layers: Sequence[int] | None) -> None:
        self.name, self._requested_layers = name, layers
        with uncounted():
            self.encoder = Encoder.fetch(name, layers).requires_grad_(False)
        self.fingerprint, self.rules = self.encoder.fingerprint(), self.encoder.rules()
        self.layers, self.width = self.encoder.layers, self.encoder.width
        self.source = self.encoder.source
        rules = short_digest(self.rules | {LIBRARY: None})
        self._cache = StateCache("-".join(map(str, [self.fingerprint, rules, *self.layers])))

    def __deepcopy__(self, memo: dict[int, Any]) -> "FrozenEncoder":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return frozen_encoder, (self.source, self._requested_layers)

    def states(
        self, sentences: Sequence[Sequence[str]], device: torch.device, keep: bool
    ) -> list[Tensor]:
        """Return each sentence's hidden states `[words, width]`, in bfloat16 on the CPU.

        Args:
            sentences: The words of each sentence.
            device: Where to run the encoder on the sentences that are not cached.
            keep: Never evict these sentences from the cache. Training sets this.
        """
        windows = [self.encoder.cutter.windows(words) for words in sentences]
        keys = [
            hashlib.sha256(repr([tuple(window) for window in each]).encode()).digest()
            for each in windows
        ]
        found = self._cache.get(keys, keep)
        if misses := {key: w for key, w in zip(keys, windows, strict=True) if key not in found}:
            # Weights converted in inference mode would be inference tensors in later calls too.
            with torch.inference_mode(False):
                self.encoder.to(device, _compute_dtype(device))
            with torch.no_grad(), plain_arithmetic(device):
                computed = self.encoder(list(misses.values()))
            new = {key: each.bfloat16().cpu() for key, each in zip(misses, computed, strict=True)}
            self._cache.put(new, keep)
            found |= new
        return [found[key].view(-1, self.width) for key in keys]


def frozen_encoder(name: str, layers: Sequence[int] | None = None) -> FrozenEncoder:
    """Return the frozen encoder with this Hugging Face name or folder, reading these `layers`.

    The latest encoder is reused, unless the files in its folder or `STATES_FOLDER` have changed.
    """
    files = sorted(Path(name).iterdir()) if Path(name).is_dir() else []
    stamp = os.environ.get(STATES_FOLDER), *((f, f.stat().st_mtime_ns) for f in files if f.exists())
    asked = stamp, repr([*layers] if isinstance(layers, tuple) else layers)
    if (encoder := _latest.get((name, asked))) is None:
        encoder = FrozenEncoder(name, layers)
        _latest.clear()
        _latest.update({(alias, asked): encoder for alias in (name, encoder.source)})
    return encoder


def _compute_dtype(device: torch.device) -> torch.dtype:
    """Return bfloat16 on a CPU with AVX-512 BF16, and float32 on any other device.

    On a CPU without those instructions, bfloat16 is many times slower than float32.
    """
    is_fast = device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    return torch.bfloat16 if is_fast else torch.float32
