"""Rows for new terminals, which start from those of the tokens that stood for them."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from grammar_torch.corpus import Vocabulary

#: What `Grammar.grow` added besides terminals, by a singular noun such as "label".
Added = Mapping[str, Sequence[str]]

#: The share of each symbol's lexical rules that goes to the new terminals, whatever `<unk>` had.
_SMALL_SHARE = 1e-3


def stand_ins(old: Vocabulary, new: Vocabulary) -> Tensor:
    """Return `[K]`: for each terminal that `new` adds, the id of its class in `old`, or -1."""
    ids = [old._class_id(token, False) for token in new.tokens[len(old) :]]
    return torch.tensor(ids, dtype=torch.int64, device="cpu")


def halved(table: Tensor, donors: Tensor, allowed: Tensor) -> Tensor:
    """Extend the probabilities `table [V, T]` by K rows, which share half of their `donors [K]`.

    A row takes only where `allowed [K, T]`, and only if its donor is not -1.
    """
    takes, donors = (allowed & (donors >= 0)[:, None]).to(table), donors.clamp_min(0)
    takers = torch.zeros_like(table).index_add_(0, donors, takes)
    gifts = table / 2 * (takers > 0)
    return torch.cat([table - gifts, takes * (gifts / takers.clamp_min(1))[donors]])


def shared_out(table: Tensor, donors: Tensor, allowed: Tensor | None = None) -> Tensor:
    """Return `halved`, with a small share more for the new rows. Each column keeps its sum.

    Without that share, EM could not learn a terminal whose donor has probability 0.
    """
    if allowed is None:
        allowed = table.new_ones(len(donors), table.shape[1], dtype=torch.bool)
    share = _SMALL_SHARE * allowed.any(0).to(table)
    grown = halved(table, donors, allowed) * (1 - share)
    grown[len(table) :] += allowed * share * table.sum(0) / allowed.sum(0).clamp_min(1)
    return grown


def with_rows(old: Tensor, rows: Tensor) -> nn.Parameter:
    """Return a parameter that has `rows` after those of `old`, and is as trainable as that."""
    return nn.Parameter(torch.cat([old.detach(), rows.detach().to(old)]), old.requires_grad)


def with_copies(old: Tensor, donors: Tensor) -> nn.Parameter:
    """Extend `old [V, ...]` by the rows of `donors [K]`, and by the mean row where one is -1."""
    return with_rows(old, torch.cat([old, old.mean(0, keepdim=True)])[donors])


@torch.no_grad()
def grow_softmax(layer: nn.Linear, donors: Tensor) -> None:
    """Add an output for each of `donors [K]`. Together they take half of a donor's probability."""
    _, groups, sizes = donors.unique(return_inverse=True, return_counts=True)
    layer.weight, layer.bias = with_copies(layer.weight, donors), with_copies(layer.bias, donors)
    layer.bias[layer.out_features :] -= (2 * sizes[groups]).log().to(layer.bias)
    layer.bias[donors[donors >= 0].unique()] -= math.log(2)
    layer.out_features = len(layer.bias)
