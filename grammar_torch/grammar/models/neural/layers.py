"""The small networks that every neural grammar is made of. Matrices start Xavier-uniform."""

from typing import Any

import torch
from torch import Tensor, nn

from grammar_torch.runtime.devices import plain_arithmetic
from grammar_torch.runtime.limits import require_bytes

_BYTES_PER_WEIGHT = 16  # in float32: itself, its gradient, and Adam's two moments


def require_room(rows: int, columns: int) -> None:
    """Refuse a matrix that could not be trained, before it is made."""
    what = f"A matrix of {rows:,} × {columns:,} weights"
    cure = "Use smaller sizes or a smaller vocabulary"
    require_bytes(_BYTES_PER_WEIGHT * rows * columns, torch.device("cpu"), what, cure)


def embeddings(count: int, width: int) -> nn.Parameter:
    require_room(count, width)
    return nn.Parameter(nn.init.xavier_uniform_(torch.empty(count, width)))


def linear(inputs: int, outputs: int, bias: bool = True) -> nn.Linear:
    require_room(outputs, inputs)
    layer = nn.Linear(inputs, outputs, bias)
    nn.init.xavier_uniform_(layer.weight)
    return layer


class LSTM(nn.LSTM):
    """Exempt from the CPU's autocast: oneDNN has a bfloat16 LSTM for some processors only."""

    def forward(self, inputs: Any, state: Any = None) -> Any:
        weights = next(self.parameters())
        if weights.device.type != "cpu":
            return super().forward(inputs, state)
        with plain_arithmetic(weights.device):
            return super().forward(inputs.to(weights.dtype), state)


def normalised(scores: Tensor, axis: int) -> Tensor:
    """Log probabilities, in float32 at least: under mixed precision they must still sum to 1."""
    return scores.log_softmax(axis, dtype=torch.promote_types(scores.dtype, torch.float32))


class Residual(nn.Module):
    """`x + f(x)`, where f is `depth` linear layers, each followed by a ReLU."""

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.layers = nn.ModuleList(linear(width, width) for _ in range(depth))

    def forward(self, vectors: Tensor) -> Tensor:
        hidden = vectors
        for layer in self.layers:
            hidden = layer(hidden).relu()
        return vectors + hidden


class JointLinear(nn.Module):
    """A linear layer over each symbol's embedding joined to each sentence's latent vector.

    The two halves are applied apart and then added, which costs symbols + sentences products
    where joining them first would cost symbols × sentences.
    """

    def __init__(self, width: int, latent: int, outputs: int) -> None:
        super().__init__()
        self.of_symbol = linear(width, outputs)
        self.of_latent = linear(latent, outputs, bias=False) if latent else None

    def forward(self, vectors: Tensor, latent: Tensor | None) -> Tensor:
        """From `[symbols, width]` and `[..., latent]`, `[..., symbols, outputs]`."""
        if self.of_latent is None or latent is None:
            return self.of_symbol(vectors)
        return self.of_symbol(vectors) + self.of_latent(latent).unsqueeze(-2)


class Choice(nn.Module):
    """Each symbol's log probabilities `[..., symbols, outcomes]`, from a residual network."""

    def __init__(self, width: int, latent: int, outcomes: int) -> None:
        super().__init__()
        self.first = JointLinear(width, latent, width)
        self.rest = nn.Sequential(Residual(width, 2), Residual(width, 2), linear(width, outcomes))

    def forward(self, vectors: Tensor, latent: Tensor | None) -> Tensor:
        return normalised(self.rest(self.first(vectors, latent)), -1)
