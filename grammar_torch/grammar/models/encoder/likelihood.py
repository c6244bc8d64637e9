"""The log probability of whatever is known of a sentence: brackets, labels and tags."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from grammar_torch.chart import TreeCRF
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.grammar.models.encoder.labels import EMPTY, TOP, Labels, chains_of
from grammar_torch.grammar.models.encoder.network import Scores


def of_brackets(
    scores: Scores, lengths: Tensor, examples: Sequence[EncodedSentence], labels: Labels
) -> Tensor:
    """`[B]`: the log share of the trees that agree with each sentence's brackets.

    A span's label bears on no other span, so labels are summed out before the chart is filled.
    """
    brackets = [example.seen.spans for example in examples]
    free = scores.spans.logsumexp(-1)
    known = _as_far_as_known(scores, free, examples, labels) if labels.names else free
    agreeing = TreeCRF(known[scores.places], lengths, brackets=brackets)
    return agreeing.log_partition - TreeCRF(free[scores.places], lengths).log_partition


def of_tags(
    scores: Scores, examples: Sequence[EncodedSentence], numbers: Mapping[str, int]
) -> Tensor:
    """`[B]`. A word with no tag, or with one that training never saw, adds nothing."""
    wanted = torch.full(scores.tags.shape[:2], -1, device="cpu")
    for row, example in zip(wanted, examples, strict=True):
        if tags := example.original.tags:
            own = [numbers.get(tags[at], -1) for at in example.kept()]
            row[: len(own)] = row.new_tensor(own)
    wanted = wanted.to(scores.tags.device)
    found = scores.tags.gather(-1, wanted.clamp_min(0)[..., None])[..., 0]
    return found.where(wanted >= 0, 0).sum(-1)


def _as_far_as_known(
    scores: Scores, free: Tensor, examples: Sequence[EncodedSentence], labels: Labels
) -> Tensor:
    """`[spans]`: each span's score, summed over the labels that the annotation leaves it."""
    is_empty = torch.zeros(scores.places.shape, dtype=torch.bool, device="cpu")
    bracketed, left_open = [], []
    for row, example in enumerate(examples):
        chains = chains_of(example.seen)
        if example.is_full_tree:
            # Trees without labels seldom mark the phrases of one word.
            is_empty[row] = torch.ones_like(is_empty[row]).triu(1 if all(chains.values()) else 2)
        chains.setdefault((0, len(example.seen)), TOP if TOP in labels.chains else ())
        for span, chain in chains.items():
            bracketed.append((row, *span))
            left_open.append(labels.open_to(chain, example.is_full_tree))
    device = free.device
    emptied = scores.places[is_empty.to(device)]
    is_known_empty = torch.zeros_like(free, dtype=torch.bool).index_fill(0, emptied, True)
    is_known_empty[0] = bool(is_empty[0, 0, 1])  # Row 0 also stands in for what is no span.
    rows = scores.places[torch.tensor(bracketed, device=device).unbind(1)]
    given = scores.spans[rows].where(torch.tensor(left_open, device=device), -math.inf)
    known = scores.spans[:, EMPTY].where(is_known_empty, free)
    return known.index_put((rows,), given.logsumexp(-1))
