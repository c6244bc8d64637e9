"""The log-likelihood of each sentence in a batch, with or without its brackets.

A batch is scored in pieces that each fit in memory, and `assemble` restores its order.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from grammar_torch import chart
from grammar_torch.chart.toolkit import pad_tokens, require_in_range
from grammar_torch.errors import ConfigError
from grammar_torch.grammar import EncoderGrammar, TabularGrammar
from grammar_torch.grammar.models.rule_tables import FixedWeights, RuleTables
from grammar_torch.grammar.scorer import Scorer
from grammar_torch.runtime.devices import HOST, upload
from grammar_torch.training.data.loader import Batch
from grammar_torch.training.modules.plain_module import as_scorer, potentials_and_penalty

Piece = tuple[Tensor, Tensor]  # Indices into `batch.examples`, and those sentences' log scores.


def log_likelihoods(
    grammar: nn.Module, batch: Batch, *, conditional: bool = False, bracketed: bool = True
) -> Tensor:
    """Return each sentence's log-likelihood, `[batch]`, which is -inf without a derivation.

    Args:
        grammar: A grammar, or any module that `GradientModule` accepts. An encoder grammar always
            gives its conditional likelihood.
        batch: The sentences. A teacher's soft brackets count as brackets.
        conditional: Return log P(brackets | text) instead of log P(text, brackets).
        bracketed: If False, ignore the brackets and return log P(text).
    """
    scorer = as_scorer(grammar)
    device = scorer.device
    if isinstance(grammar, TabularGrammar):
        pieces = partial(table_pieces, grammar, grammar.weights(), batch)
        scores = assemble(pieces(bracketed), batch, device)
        return _log_ratio(scores, assemble(pieces(False), batch, device)) if conditional else scores
    if isinstance(grammar, EncoderGrammar):
        return assemble(_encoder_pieces(grammar, batch), batch, device)
    return assemble(
        _padded_pieces(scorer.precomputed(), batch, bracketed, conditional), batch, device
    )


def table_pieces(
    grammar: TabularGrammar, weights: RuleTables, batch: Batch, bracketed: bool = True
) -> Iterator[Piece]:
    """Yield the log Z of the sentences of `batch`, piece by piece, under the tables `weights`.

    If `bracketed`, Z respects the brackets. Hard brackets use the batch's cached schedules, and
    soft brackets need a padded chart.
    """
    if bracketed and (batch.penalty is not None or batch.has_teacher):
        yield from _padded_pieces(FixedWeights(grammar, weights), batch, bracketed=True)
        return
    for plan in batch.plans(len(weights.root), bracketed, weights.root.device):
        yield plan.sentences, plan.log_partition(*weights)


def assemble(pieces: Iterator[Piece], batch: Batch, device: torch.device) -> Tensor:
    """Concatenate the values of `pieces` into a tensor `[batch]`, ordered as `batch.examples`."""
    if not batch.examples:
        return torch.zeros(0, device=device)
    positions, values = map(torch.cat, zip(*pieces, strict=True))
    return torch.empty_like(values).index_put((positions,), values)


def _log_ratio(joint: Tensor, text: Tensor) -> Tensor:
    """Return joint - text, with -inf instead of NaN where both are -inf."""
    require_in_range(text)
    return joint - text.masked_fill(joint == -math.inf, 0)


def _encoder_pieces(grammar: EncoderGrammar, batch: Batch) -> Iterator[Piece]:
    """Yield an encoder grammar's conditional log-likelihoods, for groups of similar length."""
    if batch.penalty is not None:
        raise ConfigError("An encoder grammar takes no soft brackets. Drop bracket_penalty.")
    for group in chart.length_batches(batch.lengths.tolist(), 1, grammar.device):
        examples = [batch.examples[at] for at in group]
        scores = grammar.log_likelihoods(examples)
        # Add log E[exp(teacher's score)] over the trees that fit the brackets.
        if batch.has_teacher:
            brackets = [example.seen.spans for example in examples]
            trees = partial(grammar.distribution, *grammar.pad([e.token_ids for e in examples]))
            with_teacher = trees(brackets, span_scores=batch.span_scores(group).to(scores))
            scores = _log_ratio(scores + with_teacher.log_partition, trees(brackets).log_partition)
        yield torch.tensor(group, device=grammar.device), scores


def _padded_pieces(
    scorer: Scorer, batch: Batch, bracketed: bool, conditional: bool = False
) -> Iterator[Piece]:
    """Yield the log-likelihoods under any scorer, for padded groups of similar length."""
    has_teacher = bracketed and batch.has_teacher
    bracketed &= batch.has_brackets
    groups = chart.length_batches(batch.lengths.tolist(), len(scorer.symbols), scorer.device)
    padded = [
        (
            torch.tensor(group, device=HOST),
            *pad_tokens([batch.examples[k].token_ids for k in group], 0, HOST),
        )
        for group in groups
    ]
    for group, (positions, tokens, lengths) in zip(
        groups, upload(padded, scorer.device), strict=True
    ):
        brackets = [batch.examples[k].seen.spans for k in group] if bracketed else None
        constraint: dict[str, Any] = {"brackets": brackets}
        if brackets and batch.penalty is not None:
            constraint = {"span_scores": -batch.penalty * chart.crossing_counts(brackets, lengths)}
        if has_teacher:
            soft = batch.span_scores(group).to(scorer.device)
            constraint["span_scores"] = soft + constraint.get("span_scores", 0)
        if scorer.likelihood_is_bound and not conditional:
            yield positions, scorer.log_probability(tokens, lengths, **constraint)
            continue
        potentials, penalty = potentials_and_penalty(scorer, tokens, lengths)
        trees = partial(chart.ParseDistribution, *potentials, lengths)
        scores = trees(**constraint).log_partition
        if conditional:
            scores = _log_ratio(scores, trees().log_partition)
        yield positions, scores - penalty
