"""The encoder grammar's objective: the log likelihood of partial brackets, labels and tags."""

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
    """Compute log P(annotation | sentence) = log Z(compatible trees) - log Z(all trees).

    Given the tree, the spans' labels are independent, so they are summed out before the chart.

    Args:
        scores: The span scores of the batch.
        lengths: The number of words in each sentence, `[B]`.
        examples: The B sentences, with their full or partial brackets.
        labels: The grammar's labels.

    Returns:
        The log likelihoods, `[B]`.
    """
    brackets = [example.seen.spans for example in examples]
    free = scores.spans.logsumexp(-1)
    constrained = _constrained_scores(scores, free, examples, labels) if labels.names else free
    compatible = TreeCRF(constrained[scores.places], lengths, brackets=brackets)
    return compatible.log_partition - TreeCRF(free[scores.places], lengths).log_partition


def of_tags(
    scores: Scores, examples: Sequence[EncodedSentence], tag_ids: Mapping[str, int]
) -> Tensor:
    """Return `[B]`: the sum of log P(gold tag) over each sentence's words.

    `tag_ids` maps a tag to its index in `scores.tags`. A word with no tag, or with a tag that is
    not in `tag_ids`, adds 0.
    """
    gold = torch.full(scores.tags.shape[:2], -1, device="cpu")
    for row, example in zip(gold, examples, strict=True):
        if tags := example.original.tags:
            ids = [tag_ids.get(tags[at], -1) for at in example.kept()]
            row[: len(ids)] = row.new_tensor(ids)
    gold = gold.to(scores.tags.device)
    log_probs = scores.tags.gather(-1, gold.clamp_min(0)[..., None])[..., 0]
    return log_probs.where(gold >= 0, 0).sum(-1)


def _constrained_scores(
    scores: Scores, free: Tensor, examples: Sequence[EncodedSentence], labels: Labels
) -> Tensor:
    """Return `[spans]`: each span's logsumexp over the labels that the annotation allows.

    A bracket allows the chains that are compatible with its labels. In a full tree, a span without
    a bracket allows only the empty label. Any other span keeps its `free` score, which is the
    logsumexp over all labels.
    """
    is_empty = torch.zeros(scores.places.shape, dtype=torch.bool, device="cpu")
    bracketed, allowed = [], []
    for row, example in enumerate(examples):
        chains = chains_of(example.seen)
        if example.is_full_tree:
            # Unlabelled trees seldom bracket one-word phrases, so leave spans of width 1 free.
            is_empty[row] = torch.ones_like(is_empty[row]).triu(1 if all(chains.values()) else 2)
        chains.setdefault((0, len(example.seen)), TOP if TOP in labels.chains else ())
        for span, chain in chains.items():
            bracketed.append((row, *span))
            allowed.append(labels.compatible(chain, example.is_full_tree))
    device = free.device
    empty_rows = scores.places[is_empty.to(device)]
    is_known_empty = torch.zeros_like(free, dtype=torch.bool).index_fill(0, empty_rows, True)
    is_known_empty[0] = bool(is_empty[0, 0, 1])  # Invalid spans also map to row 0, so reset it.
    rows = scores.places[torch.tensor(bracketed, device=device).unbind(1)]
    allowed_scores = scores.spans[rows].where(torch.tensor(allowed, device=device), -math.inf)
    constrained = scores.spans[:, EMPTY].where(is_known_empty, free)
    return constrained.index_put((rows,), allowed_scores.logsumexp(-1))
