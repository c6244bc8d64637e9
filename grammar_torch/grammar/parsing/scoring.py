"""The one path from a model to the chart: a batch's distribution, and its log-likelihoods."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from grammar_torch.chart import ParseDistribution
from grammar_torch.chart.toolkit import constrained, require_in_range
from grammar_torch.grammar.batch import PaddedBatch
from grammar_torch.grammar.overrides import accepted, is_overridden
from grammar_torch.grammar.scorer import Scorer


def distribution(scorer: Scorer, batch: PaddedBatch) -> tuple[ParseDistribution, Tensor | int]:
    """Return the trees of `batch` under its brackets and span scores, and the model's penalty.

    The penalty is `[B]`, or 0 if the model has none.
    """
    with batch.supplying_inputs():
        trees, penalty = scorer._penalised(batch.tokens, batch.lengths, batch.brackets)
    return constrained(trees, span_scores=batch.span_scores), 0 if penalty is None else penalty


def log_likelihoods(scorer: Scorer, batch: PaddedBatch) -> Tensor:
    """Return `[B]`: log P(text, annotation), where the annotation is the batch's constraints."""
    soft = {} if batch.span_scores is None else {"span_scores": batch.span_scores}
    taken = soft
    if is_overridden(batch.grammar, "log_probability"):
        # An override may take keywords and not pass them on. Only a bound has to see them.
        taken = (
            accepted(scorer._model_method("log_probability"), soft)
            if scorer.likelihood_is_bound
            else {}
        )
    with batch.supplying_inputs():
        scores: Tensor = scorer._call(
            "log_probability", batch.tokens, batch.lengths, batch.brackets, **taken
        )
    if soft and not taken:  # Add log P(soft constraints | text, brackets).
        trees, _ = distribution(scorer, replace(batch, span_scores=None))
        softened = constrained(trees, span_scores=batch.span_scores)
        scores = log_ratio(scores + softened.log_partition, trees.log_partition)
    return scores


def conditional_log_likelihoods(scorer: Scorer, batch: PaddedBatch) -> Tensor:
    """Return `[B]`: log P(annotation | text), less the model's penalty."""
    if (own := scorer._annotation_log_likelihoods(batch)) is not None:
        return own
    free = replace(batch, brackets=None, span_scores=None)
    if not is_overridden(batch.grammar, "distribution", "log_probability"):
        trees, penalty = distribution(scorer, free)
        fitting = constrained(trees, batch.brackets, batch.span_scores)
        return log_ratio(fitting.log_partition, trees.log_partition) - penalty
    # An override may read the brackets, so it is asked twice, with the same dropout both times.
    device = batch.tokens.device
    devices, kind = ([], "cpu") if device.type in ("cpu", "meta") else ([device], device.type)
    with torch.random.fork_rng(devices, device_type=kind):
        joint = log_likelihoods(scorer, batch)
    with scorer._logging_penalties() as penalties:
        text = log_likelihoods(scorer, free)
    return log_ratio(joint, text) - sum(penalties[-1:])


def log_ratio(joint: Tensor, text: Tensor) -> Tensor:
    """Return joint - text, with -inf instead of NaN where both are -inf."""
    require_in_range(text)
    return joint - text.masked_fill(joint == -math.inf, 0)
