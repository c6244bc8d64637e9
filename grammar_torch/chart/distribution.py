"""`ParseDistribution`: every query about the derivations of a batch of sentences."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints, register_kl

from grammar_torch.chart import arguments, decoding, expectations
from grammar_torch.chart.brackets import Brackets, Lengths, nested_spans
from grammar_torch.chart.derivations import Derivations, LabelledSpan
from grammar_torch.chart.forest import Forest, Weights
from grammar_torch.chart.gradients import total_and_gradients, wants_graph
from grammar_torch.chart.outside import log_outside
from grammar_torch.chart.products import plain_arithmetic
from grammar_torch.chart.rules import DenseRules, Rules
from grammar_torch.chart.rules.base import require_scores
from grammar_torch.chart.torch_struct_semirings import TorchStructSemiring
from grammar_torch.errors import ChartError

Result = TypeVar("Result")
AnyDerivations = Derivations | Sequence[Sequence[LabelledSpan]]


class ExpectedCounts(NamedTuple):
    """Each is shaped like that argument: counts of shared weights are summed over the batch."""

    terms: Tensor
    rules: Any  # a tensor, or rules of the kind given that hold counts in place of log weights
    root: Tensor


class SemiringResult(NamedTuple):
    """A semiring's sum over the derivations, and its gradients, all from one pass."""

    total: Tensor
    span_marginals: Tensor
    label_marginals: Tensor
    expected_counts: ExpectedCounts


def _remembered(query: Callable[[Any], Result]) -> Callable[[Any], Result]:
    """Compute a query once without a graph, and once with one: neither can serve as the other."""

    @functools.wraps(query)
    def remembered(self: "ParseDistribution") -> Any:
        key = self._key(query.__name__)
        if key not in self._answers:
            with self._arithmetic():
                self._answers[key] = query(self)
        answer = self._answers[key]
        # A loss is often scaled in place, which must not reach the queries that build on it.
        return answer.clone() if isinstance(answer, Tensor) and answer.ndim == 1 else answer

    return remembered


class ParseDistribution(Distribution):
    """The derivations of B sentences of up to n tokens, under a weighted grammar of S symbols.

    All scores are log weights, and none is normalised. Spans are fenceposts `(i, j)`.

    Args:
        terms: `[B, n, T]`. The last T symbols emit tokens.
        rules: `[N, S, S]`, `[B, N, S, S]`, `LowRankRules` or `SparseRules`. The first N symbols
            rewrite to pairs.
        root: `[N]` or `[B, N]`, or with S in place of N.
        lengths: `[B]`. Whatever lies past a sentence's length is ignored.
        brackets: For each sentence, the spans that no constituent may cross.
        mask: bool `[B, n+1, n+1]`, True where a span is allowed.
        span_scores: `[B, n+1, n+1]` or `[B, n+1, n+1, S]`, added for each constituent.
        validate_args: Taken as by any distribution. Shapes are always checked.

    >>> one_symbol = torch.zeros(1, 4, 1), torch.zeros(1, 1, 1), torch.zeros(1)
    >>> ParseDistribution(*one_symbol).count.tolist()
    [5.0]
    >>> ParseDistribution(*one_symbol, brackets=[[(0, 2)]]).span_marginals[0, 2, 4]
    tensor(0.5000)
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.dependent

    def __init__(
        self,
        terms: Tensor,
        rules: Tensor | Rules,
        root: Tensor,
        lengths: Lengths | None = None,
        *,
        brackets: Brackets | None = None,
        mask: Tensor | None = None,
        span_scores: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        batch, longest, _ = require_scores("terms", terms, "[B, n, T]", 3).shape
        chart_shape, device = (batch, longest + 1, longest + 1), terms.device
        self.terms, self.rules, self.root, self.span_scores = terms, rules, root, span_scores
        checked_rules = self._grammar()[1]
        symbols, shared = checked_rules.symbols, not checked_rules.per_sentence
        host_lengths = arguments.checked_lengths(lengths, batch, longest)
        if span_scores is not None:
            arguments.require_span_scores(span_scores, chart_shape, symbols)
            arguments.require_device("span_scores", span_scores, device)
        with torch.inference_mode(False):  # Backward could not keep tensors made under it.
            self.lengths = torch.tensor(host_lengths, device=device)
            if mask is not None:
                mask = arguments.checked_mask(mask, chart_shape).to(device, copy=True)
        spans = nested_spans([()] * batch if brackets is None else brackets, host_lengths)
        self._forest = Forest(host_lengths, self.lengths, longest, spans, mask, symbols, shared)
        self._answers: dict[tuple[str, bool, bool], Any] = {}
        super().__init__(torch.Size([batch]), validate_args=False)

    def __repr__(self) -> str:
        rules = self._weights.rules
        sizes = f"nonterminals={rules.nonterminals}, symbols={rules.symbols}"
        return f"{type(self).__name__}(lengths={self._forest.host_lengths}, {sizes})"

    @property
    @_remembered
    def log_partition(self) -> Tensor:
        """`[B]`: log Z, the summed weight of all derivations; -inf where there is none."""
        return self._forest.log_partition(self._weights)

    @property
    @_remembered
    def max(self) -> Tensor:
        """`[B]`: the log weight of the best derivation."""
        best = self.score(self.argmax)
        return best.masked_fill(self._forest.holds_nan(self._weights), torch.nan)

    @property
    @_remembered
    def inside(self) -> Tensor:
        """`[B, n+1, n+1, S]`: log weight of a symbol's subtrees, its own span score included."""
        rows, row_of_span = decoding.inside_chart(self._forest, self._weights)
        return rows.to(self._weights.terms.dtype)[row_of_span]

    @property
    @_remembered
    def outside(self) -> Tensor:
        """`[B, n+1, n+1, S]`: `log ∂Z/∂inside`, -inf where a span is not valid. It has no graph."""
        return log_outside(self._forest, self._weights)

    @property
    @_remembered
    def span_marginals(self) -> Tensor:
        """`[B, n+1, n+1]`: the probability that a span is a constituent."""
        return self._gradients(self._weights.with_span_axis(1), slice(-1, None))[0].sum(-1)

    @property
    @_remembered
    def label_marginals(self) -> Tensor:
        """`[B, n+1, n+1, S]`: the probability that a span is a constituent with that symbol."""
        weights = self._weights.with_span_axis(self._forest.symbols)
        return self._gradients(weights, slice(-1, None))[0]

    @property
    @_remembered
    def expected_counts(self) -> ExpectedCounts:
        """How often a derivation is expected to use each term, rule and root symbol."""
        by = slice(2 + len(self._weights.rules.tensors))
        return self._as_counts(self._gradients(self._weights, by))

    @property
    @_remembered
    def log_count(self) -> Tensor:
        """`[B]`, float64: the logarithm of the number of derivations."""
        with torch.no_grad():
            weights = self._weights._replace(rules=self._weights.rules.as_products())
            return self._forest.log_partition(expectations.uniform(weights))

    @property
    def count(self) -> Tensor:
        """`[B]`, float64: the number of derivations, to 13 significant digits or more."""
        return self.log_count.exp().round()

    @property
    @_remembered
    def argmax(self) -> Derivations:
        """The best derivation of each sentence (Viterbi)."""
        return self.topk(1)[0]

    @property
    def mode(self) -> Derivations:  # type: ignore[override]
        return self.argmax

    @property
    @_remembered
    def mbr(self) -> Derivations:
        """The tree with the most expected correct spans, each under its likeliest symbol."""
        with torch.no_grad():
            marginals, forest = self.label_marginals, self._forest
            return decoding.minimum_risk(
                marginals.sum(-1), marginals.argmax(-1), forest.host_lengths, forest.brackets
            )

    def topk(self, k: int) -> Derivations:
        """`[k, B]`: the best derivations, best first. `found` is False past the last one."""
        with self._arithmetic():
            return decoding.best(self._forest, self._weights, arguments.checked_count("k", k))

    def sample(  # type: ignore[override]
        self, sample_shape: Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Derivations:
        """`[*sample_shape, B]`: exact, independent draws."""
        sizes = sample_shape if isinstance(sample_shape, Sequence) else [sample_shape]
        shape = torch.Size(arguments.checked_count("sample_shape", size) for size in sizes)
        with self._arithmetic():
            nodes = decoding.samples(self._forest, self._weights, shape.numel(), generator).nodes
        return Derivations(nodes.reshape(*shape, *nodes.shape[1:]))

    def score(self, derivations: AnyDerivations) -> Tensor:
        """`[..., B]`: the log weight of `Derivations`, or of lists of `(i, j, symbol)`."""
        if not isinstance(derivations, Derivations):
            derivations = Derivations.from_spans(derivations, self.lengths.device)
        with self._arithmetic():
            return decoding.weight_of(self._forest, self._weights, derivations)

    def log_prob(self, value: AnyDerivations) -> Tensor:  # type: ignore[override]
        """`[..., B]`: -inf for a derivation that is missing or impossible."""
        score = self.score(value)
        return (score - self.log_partition).masked_fill(score == -torch.inf, -torch.inf)

    def bracket_loss(self, brackets: Brackets | None, *, mask: Tensor | None = None) -> Tensor:
        """`[B]`: minus the log-probability that a derivation respects `brackets` and `mask`.

        Where none does it is infinite, with a zero gradient.
        """
        ours = self._forest
        if ours.mask is not None or any(ours.brackets):
            theirs = (
                ours.allowed if mask is None else arguments.checked_mask(mask, ours.chart_shape)
            )
            mask = ours.allowed & theirs.to(self.lengths.device)
        within = ParseDistribution(
            *(self.terms, self.rules, self.root, ours.host_lengths),
            brackets=brackets,
            mask=mask,
            span_scores=self.span_scores,
        ).log_partition
        return (self.log_partition - within).masked_fill(within == -torch.inf, torch.inf)

    def entropy(self) -> Tensor:
        """`[B]`, in nats; zero for an impossible sentence."""
        return self.cross_entropy(self)

    def cross_entropy(self, other: "ParseDistribution") -> Tensor:
        """`[B]`: `-E log other`, in nats; infinite where `other` forbids one of our derivations."""
        return self._cross_entropy(other).to(self._weights.terms.dtype)

    def kl(self, other: "ParseDistribution") -> Tensor:
        """`[B]`: KL(self ‖ other), in nats. `torch.distributions.kl_divergence` calls this."""
        divergence = self._cross_entropy(other) - self._cross_entropy(self)
        return divergence.to(self._weights.terms.dtype)

    def with_semiring(self, semiring: Any) -> SemiringResult:
        """Run one of torch-struct's semiring classes, such as sparsemax or a Gumbel relaxation."""
        total_of = functools.partial(TorchStructSemiring(semiring).total, self._forest)
        with self._arithmetic():
            weights = self._weights.with_span_axis(self._forest.symbols)
            total, (*counts, labels) = total_and_gradients(total_of, weights)
        return SemiringResult(total, labels.sum(-1), labels, self._as_counts(counts))

    def _grammar(self) -> tuple[Tensor, Rules, Tensor]:
        return arguments.checked_grammar(self.terms, self.rules, self.root, len(self.terms))

    @property
    def _weights(self) -> Weights:
        """Made anew for each query, so that a graph is recorded whenever that query wants one."""
        terms, rules, root = self._grammar()
        if self.span_scores is None:
            return Weights(terms, rules, root, None)
        spans = self.span_scores if self.span_scores.ndim == 4 else self.span_scores.unsqueeze(-1)
        dtype = torch.promote_types(terms.dtype, spans.dtype)
        return Weights(terms, rules, root, spans).map(lambda part: part.to(dtype))

    def _arithmetic(self) -> Any:
        return plain_arithmetic(self.terms.device)

    def _key(self, query: str) -> tuple[str, bool, bool]:
        return query, torch.is_grad_enabled(), torch.is_inference_mode_enabled()

    def _gradients(self, weights: Weights, by: slice) -> list[Tensor]:
        log_z, gradients = total_and_gradients(self._forest.log_partition, weights, by)
        if not wants_graph(weights):
            self._answers.setdefault(self._key("log_partition"), log_z)
        return gradients

    def _as_counts(self, gradients: Sequence[Tensor]) -> ExpectedCounts:
        terms, *factors, root = gradients
        rules = self._weights.rules.with_tensors(factors)
        counts = rules.weights if isinstance(rules, DenseRules) else rules
        return ExpectedCounts(terms, counts, root[..., : self.root.shape[-1]])

    def _cross_entropy(self, other: "ParseDistribution") -> Tensor:
        if not isinstance(other, ParseDistribution) or self._layout() != other._layout():
            raise ChartError(
                f"other is {other!r}: expected the lengths, padding and symbols of {self!r}."
            )
        with self._arithmetic():
            return expectations.cross_entropy(
                self._forest, self._weights, other._forest, other._weights
            )

    def _layout(self) -> tuple[Any, ...]:
        rules = self._weights.rules
        return self._forest.host_lengths, self.terms.shape, rules.nonterminals, rules.symbols


@register_kl(ParseDistribution, ParseDistribution)
def _kl_divergence(p: ParseDistribution, q: ParseDistribution) -> Tensor:
    return p.kl(q)
