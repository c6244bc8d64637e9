"""torch-struct's `SentCFG` on our chart: change the import, and a model moves over."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from grammar_torch.chart import Derivations, ExpectedCounts, ParseDistribution, bracket_mask
from grammar_torch.chart.brackets import Brackets, Lengths
from grammar_torch.errors import ChartError

__all__ = ["Parts", "SentCFG"]


class Parts(NamedTuple):
    """Counts of the parts of a derivation, in torch-struct's order and shapes."""

    terms: Tensor  # [..., B, n, T]
    rules: Tensor  # [..., B, N, S, S]
    root: Tensor  # [..., B, N]
    spans: Tensor  # [..., B, n, n, N], indexed by width - 2 and then by start


class SentCFG(Distribution):
    """Takes `(terms [B, n, T], rules [B, N, N+T, N+T], root [B, N])`, `lengths` and `brackets`.

    `distribution` is the `ParseDistribution` underneath, for its further queries.
    """

    def __init__(
        self,
        log_potentials: Sequence[Tensor],
        lengths: Lengths | None = None,
        *,
        brackets: Brackets | None = None,
    ) -> None:
        if len(log_potentials) != 3 or not all(map(torch.is_tensor, log_potentials)):
            raise ChartError("log_potentials: expected the three tensors (terms, rules, root).")
        terms, rules, root = self.log_potentials = log_potentials
        self.lengths, self.brackets = lengths, brackets
        self.distribution = ParseDistribution(terms, rules, root, lengths, brackets=brackets)
        super().__init__(terms.shape[:1], terms.shape[1:], validate_args=False)

    def __repr__(self) -> str:
        return f"SentCFG({self.distribution!r})"

    @property
    def partition(self) -> Tensor:
        """`[B]`: log Z, under torch-struct's name for it."""
        return self.distribution.log_partition

    @property
    def max(self) -> Tensor:
        return self.distribution.max

    @property
    def count(self) -> Tensor:
        return self.distribution.count

    @property
    def entropy(self) -> Tensor:  # type: ignore[override]
        return self.distribution.entropy()

    @property
    def marginals(self) -> Parts:
        return self._parts(self.distribution.expected_counts, self.distribution.label_marginals)

    @property
    def argmax(self) -> Parts:
        return self._one_hot(self.distribution.argmax)

    mode = argmax  # type: ignore[assignment]

    def kmax(self, k: int) -> Tensor:
        """`[k, B]`: the log weights of the best derivations."""
        return self.distribution.score(self.distribution.topk(k))

    def topk(self, k: int) -> Parts:
        """As in torch-struct, only the spans have an axis for k; the rest are summed over it."""
        terms, rules, root, spans = self._one_hot(self.distribution.topk(k))
        return Parts(terms.sum(0), rules.sum(0), root.sum(0), spans)

    def sample(self, sample_shape: Sequence[int] = ()) -> Parts:  # type: ignore[override]
        return self._one_hot(self.distribution.sample(sample_shape))

    def log_prob(self, value: Sequence[Tensor]) -> Tensor:  # type: ignore[override]
        """`[..., B]`, for parts such as `argmax` or `sample` give."""
        score = sum(
            (counts * weights.where(counts != 0, 0.0)).flatten(-axes).sum(-1)
            for counts, weights, axes in zip(value[:3], self.log_potentials, (2, 3, 1), strict=True)
        )
        log_z = self.partition
        impossible = log_z == -torch.inf
        if self.brackets is not None:
            allowed = bracket_mask(self.brackets, self.distribution.lengths, self.event_shape[0])
            crossing = value[3] * self._by_width(~allowed.unsqueeze(-1))
            impossible = impossible | crossing.flatten(-3).any(-1)
        return (score - log_z).masked_fill(impossible, -torch.inf)

    def cross_entropy(self, other: "SentCFG") -> Tensor:
        return self.distribution.cross_entropy(other.distribution)

    def kl(self, other: "SentCFG") -> Tensor:
        return self.distribution.kl(other.distribution)

    def gumbel_crf(self, temperature: float = 1.0) -> Parts:
        """A sample with straight-through gradients."""
        from torch_struct import GumbelCRFSemiring

        return self.marginals_under(GumbelCRFSemiring(temperature))

    def marginals_under(self, semiring: Any) -> Parts:
        """What `CKY(semiring).marginals(...)` is in torch-struct."""
        result = self.distribution.with_semiring(semiring)
        return self._parts(result.expected_counts, result.label_marginals)

    def _parts(self, counts: ExpectedCounts, labels: Tensor) -> Parts:
        return Parts(*counts, self._by_width(labels[..., : counts.rules.shape[-3]]))

    def _by_width(self, chart: Tensor) -> Tensor:
        """A chart `[..., n+1, n+1, S]` in the layout of `Parts.spans`."""
        longest = self.event_shape[0]
        start = torch.arange(longest, device=chart.device)
        end = start + start[:, None] + 2
        return chart[..., start, end.clamp_max(longest), :] * (end <= longest).unsqueeze(-1)

    def _one_hot(self, derivations: Derivations) -> Parts:
        terms, rules, root = self.log_potentials
        nonterminals, symbols = rules.shape[-3:-1]
        labels = derivations.to_chart(symbols).to(terms.dtype)
        parent, left, right, is_phrase = derivations.rules()
        rule = ((parent * symbols + left) * symbols + right) * is_phrase
        rule_counts = terms.new_zeros(*derivations.shape, nonterminals * symbols**2)
        rule_counts.scatter_add_(-1, rule, is_phrase.to(terms.dtype))
        top = derivations.nodes[..., 0, 2:] == torch.arange(root.shape[-1], device=terms.device)
        counts = ExpectedCounts(
            labels.diagonal(1, -3, -2).mT[..., -terms.shape[-1] :],
            rule_counts.unflatten(-1, rules.shape[-3:]),
            top.to(terms.dtype),
        )
        return self._parts(counts, labels)
