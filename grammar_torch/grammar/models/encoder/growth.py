"""Output rows for the labels and tags that an encoder grammar meets in further training."""

import math
from collections.abc import Sequence

import torch
from torch import nn

from grammar_torch.grammar.models.growth import with_rows

#: Together, new outputs start this many nats below the mean of the old. They then change no tree,
#: and are still near enough to be learned from a few examples.
_MARGIN = 4.0


@torch.no_grad()
def add_rare_outputs(layer: nn.Linear, count: int, peers: Sequence[int]) -> None:
    """Add `count` outputs to `layer`, each scoring below the mean of the outputs `peers`."""
    weight, bias = layer.weight[list(peers)].mean(0), layer.bias[list(peers)].mean()
    layer.weight = with_rows(layer.weight, weight.expand(count, -1))
    layer.bias = with_rows(layer.bias, (bias - _MARGIN - math.log(count)).expand(count))
    layer.out_features += count


@torch.no_grad()
def select_outputs(layer: nn.Linear, rows: Sequence[int]) -> None:
    """Give `layer` these of its outputs, which may repeat."""
    layer.weight, layer.bias = (
        nn.Parameter(old[list(rows)], old.requires_grad) for old in (layer.weight, layer.bias)
    )
    layer.out_features = len(rows)


def blank_layer(like: nn.Linear, inputs: int, outputs: int) -> nn.Linear:
    """Return a layer of zeros with the type of `like`. It draws no random number."""
    layer = nn.utils.skip_init(nn.Linear, inputs, outputs, dtype=like.weight.dtype)
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer
