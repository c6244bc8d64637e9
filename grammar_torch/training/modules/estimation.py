"""The E step and the M step of any model that can re-estimate itself."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from grammar_torch.chart import Rules
from grammar_torch.errors import ConfigError
from grammar_torch.grammar import TabularGrammar
from grammar_torch.grammar.models.rule_tables import RuleTables
from grammar_torch.grammar.overrides import SCORING, accepted, is_overridden
from grammar_torch.grammar.parsing import scoring
from grammar_torch.runtime.devices import plain_arithmetic
from grammar_torch.training.data.labels import LabelSymbols
from grammar_torch.training.data.loader import Batch
from grammar_torch.training.modules.likelihoods import Piece, assemble, padded_batches, table_pieces
from grammar_torch.training.modules.plain_module import as_scorer

_M_STEP = ("reestimate", "maximise")


def can_reestimate(grammar: nn.Module) -> bool:
    """Return whether `grammar` has an M step."""
    own = getattr(type(grammar), "reestimate", TabularGrammar.reestimate)
    return own is not TabularGrammar.reestimate or is_overridden(grammar, "maximise")


def is_rescored(grammar: nn.Module) -> bool:
    """Return whether the user has changed how `grammar` scores, and so maybe its right M step."""
    return is_overridden(grammar, *SCORING, "weights", "tables", "chart_rules")


def suits_em(grammar: nn.Module) -> bool:
    """Return whether the M step of `grammar` was written for the way in which it scores."""
    return is_overridden(grammar, *_M_STEP) or (
        can_reestimate(grammar) and not is_rescored(grammar)
    )


def require_full_m_step(grammar: nn.Module) -> None:
    """Raise ConfigError if `grammar` inherits an M step that would leave a parameter untrained."""
    if not hasattr(grammar, "vocabulary"):
        raise ConfigError(
            "EM counts the words of a vocabulary. Make the model a subclass of Grammar."
        )
    if suits_em(grammar):
        return
    # Our own tables hold these parameters, and no others.
    trained = ("rules", "emissions", "root", "log_weights")
    for name, parameter in grammar.named_parameters():
        if parameter.requires_grad and name not in trained:
            raise ConfigError(
                f"EM would never train the parameter {name} of {type(grammar).__name__}. Set "
                "method to gradient, or override reestimate."
            )


def expected_counts(
    grammar: Any, batch: Batch, labels: LabelSymbols | None = None
) -> tuple[Tensor, RuleTables]:
    """Compute the E step: the expected count of a rule is d log Z / d log weight.

    Returns:
        The log-likelihood of each sentence under its brackets, `[batch]`, and the counts summed
        over the batch. For a table of rules they have the shapes of `grammar.tables()`.
    """
    if is_rescored(grammar) or not isinstance(grammar, TabularGrammar):
        with plain_arithmetic(as_scorer(grammar).device):
            return _counts_from_distributions(grammar, batch, labels)
    leaves = RuleTables(*(table.detach().requires_grad_() for table in grammar.tables()))
    weights, device = leaves._replace(rules=grammar.chart_rules(leaves.rules)), leaves.root.device

    def differentiated() -> Iterator[Piece]:
        for positions, log_partition in table_pieces(grammar, weights, batch, labels=labels):
            # Retain the graph of `chart_rules`, which all pieces share. Detaching the result frees
            # this piece's chart before the next one is built.
            log_partition.sum().backward(retain_graph=weights.rules is not leaves.rules)
            log_partition = log_partition.detach()
            yield positions, log_partition

    with plain_arithmetic(device):  # The Trainer's autocast would also affect backward.
        scores = assemble(differentiated(), batch, device)
    return scores, RuleTables(*(torch.zeros_like(t) if t.grad is None else t.grad for t in leaves))


@torch.no_grad()
def maximise(grammar: Any, counts: RuleTables, pseudo_count: float = 0, floor: float = 0) -> None:
    """Run the M step of `grammar` in place."""
    options = {"pseudo_count": pseudo_count, "floor": floor}
    if isinstance(grammar, TabularGrammar):
        grammar.maximise(counts, **options)
        return
    taken = accepted(grammar.reestimate, options)
    if pseudo_count and "pseudo_count" not in taken:
        raise ConfigError(f"{type(grammar).__name__}.reestimate takes no pseudo_count. Drop it.")
    grammar.reestimate(counts.rules, counts.emissions, counts.root, **taken)


def normalise(grammar: TabularGrammar) -> None:
    """Normalise the weights in place to log probabilities, by an M step with zero counts."""
    maximise(grammar, RuleTables(*map(torch.zeros_like, grammar.tables())))


@torch.no_grad()
def _counts_from_distributions(
    grammar: Any, batch: Batch, labels: LabelSymbols | None
) -> tuple[Tensor, RuleTables]:
    """Count the rules in the trees of the model's own `distribution`."""
    scorer, pieces = as_scorer(grammar), []
    if not batch.examples:  # An empty shard still needs the shapes of the counts.
        scores, counts = _counts_from_distributions(grammar, batch.stand_in(), labels)
        return scores[:0], counts.unflatten(0 * counts.flat())
    total: Any = 0
    for positions, padded in padded_batches(scorer, batch, labels=labels):
        trees, penalty = scoring.distribution(scorer, padded)
        terms, rules, root = trees.expected_counts
        if is_overridden(grammar, "log_probability"):
            pieces.append((positions, scoring.log_likelihoods(scorer, padded)))
        else:
            pieces.append((positions, trees.log_partition - penalty))
        # Padding has no counts, and a token of -1 has no row.
        terms = terms.masked_fill(padded.tokens[..., None] < 0, 0).flatten(0, 1)
        emissions = terms.new_zeros(len(grammar.vocabulary), terms.shape[-1])
        emissions.index_add_(0, padded.tokens.flatten().clamp_min(0), terms)
        counts = RuleTables(emissions, _shared(rules, 3), _shared(root, 1))
        total = total + counts.flat()
    counts = counts.unflatten(total)
    if isinstance(grammar, TabularGrammar):
        counts = counts._replace(rules=_in_table_shape(grammar, counts.rules))
    return assemble(iter(pieces), batch, scorer.device), counts


def _shared(counts: Any, axes: int) -> Any:
    """Sum the counts of weights that each sentence has for itself over the batch."""
    if isinstance(counts, Rules):
        return counts.map(lambda part: _shared(part, counts.axes))
    return counts.sum(0) if counts.ndim > axes else counts


def _in_table_shape(grammar: TabularGrammar, counts: Tensor | Rules) -> Tensor:
    """Convert counts of the chart's rules to the shape of `grammar.rules`, by the chain rule."""

    def tensors(rules: Tensor | Rules) -> tuple[Tensor, ...]:
        return rules.tensors if isinstance(rules, Rules) else (rules,)

    with torch.enable_grad():
        scores = grammar.tables().rules.detach().requires_grad_()
        return torch.autograd.grad(tensors(grammar.chart_rules(scores)), scores, tensors(counts))[0]
