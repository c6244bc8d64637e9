"""The log-likelihood of each sentence in a batch, with or without its annotation.

A batch is scored in pieces that each fit in memory, and `assemble` restores its order.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import torch
from torch import Tensor, nn

from grammar_torch import chart
from grammar_torch.corpus import Span
from grammar_torch.errors import ConfigError
from grammar_torch.grammar.batch import PaddedBatch
from grammar_torch.grammar.models.rule_tables import FixedWeights, RuleTables
from grammar_torch.grammar.parsing import scoring
from grammar_torch.grammar.scorer import Scorer
from grammar_torch.runtime.devices import upload
from grammar_torch.training.data.labels import LabelSymbols
from grammar_torch.training.data.loader import Batch
from grammar_torch.training.modules.plain_module import as_scorer

Piece = tuple[Tensor, Tensor]  # Indices into `batch.examples`, and those sentences' log scores.


def log_likelihoods(
    grammar: nn.Module,
    batch: Batch,
    *,
    conditional: bool = False,
    bracketed: bool = True,
    labels: LabelSymbols | None = None,
    penalties: list[Tensor] | None = None,
) -> Tensor:
    """Return each sentence's log-likelihood, `[batch]`, which is -inf without a derivation.

    Args:
        grammar: A grammar, or any module that `GradientModule` accepts.
        batch: The sentences. A teacher's soft brackets count as brackets.
        conditional: Return log P(brackets | text) instead of log P(text, brackets).
        bracketed: If False, ignore the brackets and return log P(text).
        labels: If given, the brackets' labels count too.
        penalties: Receives the model's penalty of each piece, summed over its derived sentences.
    """
    scorer = as_scorer(grammar)
    device = scorer.device
    if (tables := scorer._planned_tables()) is not None:
        pieces = partial(table_pieces, scorer, tables, batch)
        scores = assemble(pieces(bracketed, labels), batch, device)
        if conditional:
            return scoring.log_ratio(scores, assemble(pieces(False), batch, device))
        return scores
    score = scoring.conditional_log_likelihoods if conditional else scoring.log_likelihoods
    if not scorer.only_parses:  # Such a model has no weights that its sentences share.
        scorer = scorer.precomputed()

    def padded_pieces() -> Iterator[Piece]:
        for positions, padded in padded_batches(scorer, batch, bracketed, labels):
            with scorer._logging_penalties() as found:
                scores = score(scorer, padded)
            if penalties is not None:
                penalties.extend(p.detach().where(scores > -math.inf, 0).sum() for p in found[-1:])
            yield positions, scores

    return assemble(padded_pieces(), batch, device)


def table_pieces(
    grammar: Scorer,
    weights: RuleTables,
    batch: Batch,
    bracketed: bool = True,
    labels: LabelSymbols | None = None,
) -> Iterator[Piece]:
    """Yield the log Z of the sentences of `batch`, piece by piece, under the tables `weights`.

    If `bracketed`, Z respects the brackets. Hard brackets use the batch's cached schedules, and
    soft or labelled brackets need a padded chart.
    """
    if bracketed and (batch.penalty is not None or batch.has_teacher or labels):
        fixed = FixedWeights(grammar, weights)
        for positions, padded in padded_batches(fixed, batch, labels=labels):
            yield positions, scoring.log_likelihoods(fixed, padded)
        return
    for plan in batch.plans(len(weights.root), bracketed, weights.root.device):
        yield plan.sentences, plan.log_partition(*weights)


def assemble(pieces: Iterator[Piece], batch: Batch, device: torch.device) -> Tensor:
    """Concatenate the values of `pieces` into a tensor `[batch]`, ordered as `batch.examples`."""
    if not batch.examples:
        return torch.zeros(0, device=device)
    positions, values = map(torch.cat, zip(*pieces, strict=True))
    return torch.empty_like(values).index_put((positions,), values)


def padded_batches(
    scorer: Scorer,
    batch: Batch,
    bracketed: bool = True,
    labels: LabelSymbols | None = None,
    groups: Sequence[Sequence[int]] | None = None,
) -> Iterator[tuple[Tensor, PaddedBatch]]:
    """Yield the indices of each group of sentences, and the group as a model takes it.

    Args:
        scorer: The model.
        batch: The sentences.
        bracketed: Whether to include their brackets, labels and teachers' scores.
        labels: If given, the brackets' labels count too.
        groups: Indices into `batch.examples`. By default, each group has similar lengths.
    """
    device = scorer.device
    if groups is None:
        on_host = batch.groups(scorer._symbols_in_training, device)
    else:
        on_host = [*map(batch.group, groups)]
    for (indices, *_), (positions, tokens, lengths) in zip(
        on_host, upload([group[1:] for group in on_host], device), strict=True
    ):
        if device.type == "cpu":  # A model may change its input in place, as word dropout does.
            tokens, lengths = tokens.clone(), lengths.clone()
        own = scorer._batch([batch.examples[at] for at in indices], padded=(tokens, lengths))
        if bracketed and batch.has_teacher:
            own.span_scores = batch.span_scores(indices).to(device)
        if bracketed and (batch.has_brackets or (labels and batch.has_non_phrases)):
            _add_brackets(own, [batch.spans[at] for at in indices], batch.penalty, labels)
        yield positions, own


def _add_brackets(
    batch: PaddedBatch,
    brackets: list[list[Span]],
    penalty: float | None,
    labels: LabelSymbols | None,
) -> None:
    """Constrain `batch` by its `brackets`, which are soft if breaking one costs a `penalty`."""
    scores = batch.span_scores
    if penalty is None:
        batch.brackets = brackets
    elif refused := getattr(batch.grammar, "_required_settings", {}).get("bracket_penalty"):
        raise ConfigError(refused[1])
    else:
        crossings = -penalty * chart.crossing_counts(brackets, batch.lengths)
        scores = crossings if scores is None else scores + crossings
    cost = math.inf if penalty is None else penalty
    if labels and (by_symbol := labels.span_scores(batch.items, cost)) is not None:
        by_symbol = by_symbol.to(batch.tokens.device)
        scores = by_symbol if scores is None else scores[..., None] + by_symbol
    batch.span_scores = scores
