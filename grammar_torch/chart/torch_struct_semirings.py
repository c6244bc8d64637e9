"""torch-struct's semiring classes on our recurrence."""

from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart import log_math
from grammar_torch.chart.cells import Chart
from grammar_torch.chart.forest import Forest, Weights
from grammar_torch.chart.inside import inside
from grammar_torch.chart.rules import DenseRules
from grammar_torch.chart.semirings import Semiring
from grammar_torch.errors import ChartError

# Those classes turn -inf into NaN. In float64 this stands for it and still leaves real scores
# their decimals; sentences that it would hide as merely unlikely are found separately.
_STAND_IN_FOR_ZERO = -1e9


class TorchStructSemiring(Semiring):
    """Values have a leading axis, of the size that the class asks for."""

    def __init__(self, semiring: Any) -> None:
        if not all(hasattr(semiring, name) for name in ("convert", "unconvert", "mul", "sum")):
            raise ChartError(f"semiring is {semiring!r}: expected one of torch-struct's classes.")
        if semiring.__name__ in ("KLDivergenceSemiring", "CrossEntropySemiring"):
            raise ChartError(
                f"semiring {semiring.__name__} compares two distributions: use "
                "torch.distributions.kl_divergence(p, q) or p.cross_entropy(q)."
            )
        self.theirs = semiring
        self.holds_logs = semiring.size() > 1 or semiring.zero != 0

    def lift(self, log_weights: Tensor) -> Tensor:
        if self.holds_logs:
            return self.theirs.convert(log_weights.clamp_min(_STAND_IN_FOR_ZERO))
        return self.theirs.convert(log_weights.exp())

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        axes = max(a.ndim, b.ndim)
        a, b = (part.unflatten(0, (-1, *[1] * (axes - part.ndim))) for part in (a, b))
        return self.theirs.mul(*(part.contiguous() for part in torch.broadcast_tensors(a, b)))

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return self.theirs.sum(torch.stack([a, b], -1), dim=-1)

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        return self.theirs.sum(self.times(a.unsqueeze(-2), b.mT.unsqueeze(-3)), dim=-1)

    def pad(self, values: Tensor, before: int, after: int) -> Tensor:
        def zeros(count: int) -> Tensor:
            return self.lift(values.new_full((*values.shape[1:-1], count), -torch.inf))

        return torch.cat([zeros(before), values, zeros(after)], -1) if before or after else values

    def total(self, forest: Forest, weights: Weights) -> Tensor:
        """The semiring's sum over each sentence's derivations, `[B]`."""
        with torch.no_grad():
            possible = forest.log_partition(weights) != -torch.inf
        schedule, symbols = forest.schedule, weights.rules.symbols
        scores = forest.arrange(weights._replace(rules=DenseRules(weights.rules.to_dense())))
        scores = scores.to(log_math.widest_float(possible.device))
        word = self.lift(scores.words[schedule.first_words])
        whole = self.pad(word, symbols - word.shape[-1], 0)
        if schedule.blocks:
            phrase = inside(Chart(self, schedule, scores)).values(schedule.root_cells)
            phrase = self.pad(phrase, 0, symbols - phrase.shape[-1])
            whole = phrase.where(schedule.lengths[:, None] > 1, whole)
        total = self.theirs.sum(self.times(whole, self.lift(scores.root)), dim=-1)
        nothing = 0.0 if self.theirs.zero == 0 else -torch.inf
        return self.theirs.unconvert(total).where(possible, nothing).to(weights.terms.dtype)
