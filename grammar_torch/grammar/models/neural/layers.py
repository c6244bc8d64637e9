"""The layers of the neural grammars. Embeddings and linear weights start Xavier-uniform."""

from typing import Any

import torch
from torch import Tensor, nn

from grammar_torch.runtime.devices import plain_arithmetic
from grammar_torch.runtime.limits import require_bytes

_BYTES_PER_WEIGHT = 16  # Four float32 values: the weight, its gradient and Adam's two moments.


def check_memory(rows: int, columns: int) -> None:
    """Raise a `LimitError` if training a matrix of this size would not fit in host memory."""
    what = f"A matrix of {rows:,} × {columns:,} weights"
    hint = "Use smaller sizes or a smaller vocabulary"
    require_bytes(_BYTES_PER_WEIGHT * rows * columns, torch.device("cpu"), what, hint)


def embeddings(count: int, width: int) -> nn.Parameter:
    """Return a new embedding matrix `[count, width]`."""
    check_memory(count, width)
    return nn.Parameter(nn.init.xavier_uniform_(torch.empty(count, width)))


def linear(inputs: int, outputs: int, bias: bool = True) -> nn.Linear:
    """Return a new linear layer from `inputs` to `outputs` features."""
    check_memory(outputs, inputs)
    layer = nn.Linear(inputs, outputs, bias)
    nn.init.xavier_uniform_(layer.weight)
    return layer


class LSTM(nn.LSTM):
    """An LSTM that ignores CPU autocast: oneDNN has a bfloat16 LSTM for some processors only."""

    def forward(self, inputs: Any, state: Any = None) -> Any:
        weights = next(self.parameters())
        if weights.device.type != "cpu":
            return super().forward(inputs, state)
        with plain_arithmetic(weights.device):
            return super().forward(inputs.to(weights.dtype), state)


def bidirectional(
    rightward: nn.Module, leftward: nn.Module, inputs: Tensor, lengths: Tensor
) -> Tensor:
    """Run two LSTMs over `inputs [B, n, width]` in opposite directions, and return `[B, n, 2H]`.

    Each sentence is reversed within its own length, so padding reaches no token. Packed sequences
    would do the same, but several times more slowly on a CPU.
    """
    positions = torch.arange(inputs.shape[1], device=inputs.device)
    reverse = ((lengths[:, None] - 1 - positions) % len(positions))[..., None]
    from_right = leftward(inputs.take_along_dim(reverse, 1))[0].take_along_dim(reverse, 1)
    return torch.cat([rightward(inputs)[0], from_right], -1)


def normalised(scores: Tensor, axis: int) -> Tensor:
    """Return the log-softmax over `axis`.

    It is computed in at least float32, so that the probabilities sum to 1 under mixed precision.
    """
    return scores.log_softmax(axis, dtype=torch.promote_types(scores.dtype, torch.float32))


class Residual(nn.Module):
    """A residual block `x + f(x)`, where f is `depth` linear layers, each followed by a ReLU."""

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.layers = nn.ModuleList(linear(width, width) for _ in range(depth))

    def forward(self, vectors: Tensor) -> Tensor:
        hidden = vectors
        for layer in self.layers:
            hidden = layer(hidden).relu()
        return vectors + hidden


class JointLinear(nn.Module):
    """A linear layer over a symbol's embedding e concatenated with a sentence's latent vector z.

    It computes W·[e; z] as W₁·e + W₂·z, which takes symbols + sentences matrix-vector products
    instead of symbols × sentences. With `latent` = 0 it is a plain linear layer.
    """

    def __init__(self, width: int, latent: int, outputs: int) -> None:
        super().__init__()
        self.of_symbol = linear(width, outputs)
        self.of_latent = linear(latent, outputs, bias=False) if latent else None

    def forward(self, vectors: Tensor, latent: Tensor | None) -> Tensor:
        """Map `vectors [symbols, width]` and `latent [..., Z]` to `[..., symbols, outputs]`.

        A `latent` of None stands for z = 0.
        """
        if self.of_latent is None or latent is None:
            return self.of_symbol(vectors)
        return self.of_symbol(vectors) + self.of_latent(latent).unsqueeze(-2)


class Choice(nn.Module):
    """A residual MLP with a softmax, for the start and lexical rules (Kim, Dyer and Rush 2019)."""

    def __init__(self, width: int, latent: int, outcomes: int) -> None:
        super().__init__()
        self.first = JointLinear(width, latent, width)
        self.rest = nn.Sequential(Residual(width, 2), Residual(width, 2), linear(width, outcomes))

    def forward(self, vectors: Tensor, latent: Tensor | None) -> Tensor:
        """Map `vectors [symbols, width]` and `latent [..., Z]` to `[..., symbols, outcomes]`.

        The results are log probabilities over the last axis.
        """
        return normalised(self.rest(self.first(vectors, latent)), -1)
