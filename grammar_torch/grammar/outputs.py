"""What a grammar's `forward` returns: `Potentials`, or a `ModelOutput` that holds more."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

from torch import Tensor

from grammar_torch import chart
from grammar_torch.errors import GrammarError
from grammar_torch.grammar import penalties


class Potentials(NamedTuple):
    """The log weights of one batch of sentences: the first three arguments of `ParseDistribution`.

    `terms` has a row for each token of the batch, and may depend on the token's context. This sets
    it apart from the `emissions` of `RuleTables`, which have a row for each vocabulary entry. For a
    grammar with such a table, `terms = emissions[tokens]`, and `rules` and `root` are the same.
    """

    terms: Tensor  # [B, n, T]: each token's score under each preterminal
    rules: Tensor | chart.LowRankRules | chart.SparseRules  # if dense, [N, S, S] or [B, N, S, S]
    root: Tensor  # [N] or [S], with or without a batch axis


@dataclass(frozen=True, eq=False)
class ModelOutput:
    """The fields of `Potentials`, with span scores or a penalty. `forward` may return either.

    It cannot be unpacked, so that nothing can drop its last two fields silently.

    Args:
        terms: `[B, n, T]`, each token's score under each preterminal.
        rules: `[N, S, S]`, `[B, N, S, S]`, `LowRankRules` or `SparseRules`.
        root: `[N]` or `[S]`, with or without a batch axis.
        span_scores: `[B, n+1, n+1]` or `[B, n+1, n+1, S]`, added for each constituent.
        penalty: `[B]`, nats that come off each sentence's log probability, such as the KL term of
            an ELBO. It changes no tree. Training adds it to every objective, and logs it as
            `penalty`. A regulariser belongs in an objective instead, where it stays out of the
            cross-entropy.
    """

    terms: Tensor
    rules: Tensor | chart.LowRankRules | chart.SparseRules
    root: Tensor
    _: KW_ONLY
    span_scores: Tensor | None = None
    penalty: Tensor | None = None

    def __post_init__(self) -> None:
        penalties.note("forward", self.penalty, (self.terms, self.rules, self.root))


def checked_output(given: object, lengths: Tensor, model: object) -> ModelOutput:
    """Return what the `forward` of `model` gave for a batch of `lengths [B]`, as a `ModelOutput`.

    A plain tuple holds `terms, rules, root`, and may have the penalty as a fourth item.
    """
    name = type(model).__name__
    if isinstance(given, tuple | list) and len(given) in (3, 4):
        given = ModelOutput(*given[:3], penalty=given[3] if len(given) == 4 else None)
    if not isinstance(given, ModelOutput):
        raise GrammarError(
            f"{name}.forward must return (terms, rules, root) or a ModelOutput, not a "
            f"{type(given).__name__}."
        )
    if given.penalty is not None and getattr(given.penalty, "shape", ()) != lengths.shape:
        raise GrammarError(
            f"The penalty from {name}.forward must be a tensor [B] = {list(lengths.shape)}. "
            "Give each sentence its own, not a sum or a mean."
        )
    return given


def mask_unseen(terms: Tensor, tokens: Tensor, log_weight: float = -math.inf) -> Tensor:
    """Return `terms [B, n, T]` with `log_weight` wherever `tokens [B, n]` holds -1.

    A vocabulary that has no unknown token encodes every unseen terminal as -1.
    """
    return terms.masked_fill(tokens[..., None] < 0, log_weight)
