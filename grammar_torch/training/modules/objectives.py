"""The loss of a batch, under the likelihood, the conditional objective, or a user's function.

The named parts of a user's loss are logged beside it. A name that the log already uses gets the
prefix `objective_`.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from grammar_torch.chart import ParseDistribution
from grammar_torch.chart.toolkit import kept_log_partition
from grammar_torch.display.metrics import RESERVED_COLUMNS
from grammar_torch.errors import ConfigError
from grammar_torch.grammar.batch import PaddedBatch
from grammar_torch.grammar.overrides import is_overridden
from grammar_torch.grammar.parsing import scoring
from grammar_torch.grammar.scorer import Scorer
from grammar_torch.training.data.labels import LabelSymbols
from grammar_torch.training.data.loader import Batch
from grammar_torch.training.modules.likelihoods import assemble, log_likelihoods, padded_batches
from grammar_torch.training.modules.plain_module import as_scorer

LossFunction = Callable[[ParseDistribution, PaddedBatch], Any]

# The names that a row of metrics or a logger uses, and so that no part of a loss may take.
_TAKEN = {"step", "epoch", "batch_loss", "penalty", "sentence_f1", *RESERVED_COLUMNS}


class Losses(NamedTuple):
    """The loss of a batch. Sums leave out the sentences that have no derivation."""

    total: Tensor  # The sum to minimise.
    scores: Tensor  # [batch]: each sentence's log-likelihood, or -inf.
    parts: dict[str, Tensor]  # The sums to log by name. With a user's function, "loss" is one.


def losses(
    objective: str | LossFunction,
    grammar: nn.Module,
    batch: Batch,
    labels: LabelSymbols | None = None,
    in_one_piece: bool = False,
) -> Losses:
    """Score `batch` under `objective`: "likelihood", "conditional", or a user's function.

    With `in_one_piece`, the function sees all the sentences at once, and can compare them.
    """
    if not isinstance(objective, str):
        return _own_losses(objective, as_scorer(grammar), batch, labels, in_one_piece)
    penalties: list[Tensor] = []
    conditional = objective == "conditional"
    scores = log_likelihoods(
        grammar, batch, conditional=conditional, labels=labels, penalties=penalties
    )
    parts = {"penalty": torch.stack(penalties).sum()} if penalties else {}
    return Losses(-scores.where(scores != -math.inf, 0).sum(), scores, parts)


def _own_losses(
    function: LossFunction,
    scorer: Scorer,
    batch: Batch,
    labels: LabelSymbols | None,
    in_one_piece: bool,
) -> Losses:
    groups = [range(len(batch.examples))] if in_one_piece and batch.examples else None
    total, pieces = torch.zeros((), device=scorer.device), []
    parts: dict[str, Any] = {}
    for positions, padded in padded_batches(scorer, batch, True, labels, groups):
        trees, penalty = scoring.distribution(scorer, padded)
        scores = (kept_log_partition(trees) - penalty).detach()
        if is_overridden(padded.grammar, "log_probability") or (
            scorer.likelihood_is_bound and not scorer.training
        ):
            with torch.no_grad():
                scores = scoring.log_likelihoods(scorer, padded)
        pieces.append((positions, scores))
        if len(derived := positions[scores != -math.inf].tolist()) < len(padded):
            if not derived:
                continue
            ((_, padded),) = padded_batches(scorer, batch, True, labels, [derived])
            trees, penalty = scoring.distribution(scorer, padded)
        with padded.supplying_inputs():
            sums = _named_sums(function(trees, padded), len(padded))
        if isinstance(penalty, Tensor):
            sums["penalty"] = penalty.sum()
        total = total + sum(sums.values())
        parts |= {name: parts.get(name, 0) + part.detach() for name, part in sums.items() if name}
    parts |= {"loss": total.detach()}
    return Losses(total, assemble(iter(pieces), batch, scorer.device), parts)


def _named_sums(given: Any, sentences: int) -> dict[str, Tensor]:
    """Sum each loss that a user's function gave over the sentences. A lone loss has the name ""."""
    named = given if isinstance(given, Mapping) else {"": given}
    sums = {}
    for name, loss in named.items():
        loss = torch.tensor(float(loss)) if isinstance(loss, int | float) else loss
        if not isinstance(name, str) or getattr(loss, "shape", None) not in [(), (sentences,)]:
            found = f"the shape {list(loss.shape)}" if isinstance(loss, Tensor) else repr(loss)[:40]
            raise ConfigError(
                f"The objective gave {found}{f' as {name!r}' * (name != '')}. Return a loss "
                f"for each sentence, [B] = [{sentences}], or their mean, or a dict of such losses."
            )
        is_taken = name in _TAKEN or f"valid_{name}" in _TAKEN or name.startswith("valid_")
        sums[f"objective_{name}" if is_taken else name] = loss.expand(sentences).sum()
    if not sums:
        raise ConfigError("The objective gave an empty dict. Return at least one loss.")
    return sums
