"""`ParseDistribution`: every query about the derivations of a batch of sentences."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import register_kl

from grammar_torch.chart.backends import passes
from grammar_torch.chart.batch import (
    ExpectedCounts,
    ScoredBatch,
    for_decoding,
    log_partition,
    query,
    random_query,
)
from grammar_torch.chart.definition.outside import log_outside
from grammar_torch.chart.inputs import arguments
from grammar_torch.chart.inputs.derivations import Derivations
from grammar_torch.chart.inputs.forest import Weights
from grammar_torch.chart.inputs.gradients import total_and_gradients, wants_graph
from grammar_torch.chart.interop.query_cache import remembered
from grammar_torch.chart.queries import decoding, expectations, given_trees
from grammar_torch.chart.queries.given_trees import AnyDerivations, log_share
from grammar_torch.chart.queries.labels import warn_of_ignored_symbols, with_symbols
from grammar_torch.chart.queries.other_semirings import total_under
from grammar_torch.chart.schedule.brackets import Brackets, listed_brackets
from grammar_torch.errors import ChartError


class SemiringResult(NamedTuple):
    """A semiring's sum over the derivations, and its gradients, all from one pass."""

    total: Tensor
    span_marginals: Tensor
    label_marginals: Tensor
    expected_counts: ExpectedCounts


class ParseDistribution(ScoredBatch):
    """The derivations of B sentences of up to n tokens, under a weighted grammar of S symbols.

    All scores are log weights, and none is normalised. Spans are fenceposts `(i, j)`. A batch
    axis of 1 is broadcast. Each query answers for the scores as they are when it is asked.

    Args:
        terms: `[B, n, T]`. The last T symbols emit tokens.
        rules: `[N, S, S]`, `[B, N, S, S]`, `LowRankRules` or `SparseRules`. The first N symbols
            rewrite to pairs.
        root: `[N]` or `[B, N]`, or with S in place of N.
        lengths: `[B]`. Whatever lies past a sentence's length is ignored.
        brackets: For each sentence, the spans that no constituent may cross.
        mask: bool `[B, n+1, n+1]`, True where a span is allowed.
        span_scores: `[B, n+1, n+1]` or `[B, n+1, n+1, S]`, added for each constituent.
        empty_label: The symbol of the spans that only binarise a tree of any arity.
        validate_args: Taken as by any distribution. Shapes are always checked.

    >>> one_symbol = torch.zeros(1, 4, 1), torch.zeros(1, 1, 1), torch.zeros(1)
    >>> ParseDistribution(*one_symbol).count.tolist()
    [5.0]
    >>> ParseDistribution(*one_symbol, brackets=[[(0, 2)]]).span_marginals[0, 2, 4]
    tensor(0.5000)
    """

    @property
    @query
    @remembered
    def log_partition(self) -> Tensor:
        """`[B]`: log Z, the summed weight of all derivations; -inf where there is none."""
        return log_partition(self._forest, self._weights)

    @property
    @query
    @remembered
    def max(self) -> Tensor:
        """`[B]`: the log weight of the best derivation."""
        weights = self._weights
        forest, plain = for_decoding(self._forest, weights)
        best = decoding.weight_of(self._forest, weights, decoding.best(forest, plain, 1)[0])
        if plain.spans is not None:  # A sum shows a NaN far sooner than a search does.
            plain = plain._replace(spans=plain.spans.sum(-1, keepdim=True))
        return best.masked_fill(forest.holds_nan(plain), torch.nan)

    @property
    @query
    @remembered
    def inside(self) -> Tensor:
        """`[B, n+1, n+1, S]`: log weight of a symbol's subtrees, its own span score included."""
        weights = self._weights
        rows, row_of_span = decoding.inside_chart(self._forest, weights)
        return rows.to(weights.terms.dtype)[row_of_span]

    @property
    @query
    @remembered
    def outside(self) -> Tensor:
        """`[B, n+1, n+1, S]`: `log ∂Z/∂inside`, -inf where a span is not valid. It has no graph."""
        return log_outside(*self._for_decoding())

    @property
    @query
    @remembered
    def span_marginals(self) -> Tensor:
        """`[B, n+1, n+1]`: the probability that a span is a constituent."""
        return self._marginals(1).sum(-1)

    @property
    @query
    @remembered
    def label_marginals(self) -> Tensor:
        """`[B, n+1, n+1, S]`: the probability that a span is a constituent with that symbol."""
        return self._marginals(self._forest.symbols)

    @property
    @query
    @remembered
    def expected_counts(self) -> ExpectedCounts:
        """How often a derivation is expected to use each term, rule and root symbol."""
        weights = self._weights
        return self._as_counts(self._gradients(weights, slice(2 + len(weights.rules.tensors))))

    @property
    @query
    @remembered
    def log_count(self) -> Tensor:
        """`[B]`, float64: the logarithm of the number of derivations."""
        with torch.no_grad():
            forest, weights = self._for_decoding()
            weights = weights._replace(rules=weights.rules.as_products())
            return passes.log_partition(forest, expectations.uniform(weights))

    @property
    def count(self) -> Tensor:
        """`[B]`, float64: the number of derivations, to 13 significant digits or more."""
        return self.log_count.exp().round()

    @property
    @query
    @remembered
    def argmax(self) -> Derivations:
        """The best derivation of each sentence (Viterbi)."""
        return self._best(1)[0]

    @property
    def mode(self) -> Derivations:  # type: ignore[override]
        return self.argmax

    @property
    @query
    @remembered
    def mbr(self) -> Derivations:
        """The tree with the most expected correct spans, each under its likeliest symbol."""
        with torch.no_grad():
            forest = self._forest
            marginals = self._marginals(forest.symbols)
            trees = decoding.minimum_risk(
                marginals.sum(-1), marginals.argmax(-1), forest.host_lengths, forest.brackets
            )
        return Derivations(trees.nodes, self.empty_label)

    @query
    def topk(self, k: int) -> Derivations:
        """`[k, B]`: the best derivations, best first. `found` is False past the last one."""
        return self._best(arguments.checked_count("k", k))

    @random_query
    def sample(  # type: ignore[override]
        self, sample_shape: Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Derivations:
        """`[*sample_shape, B]`: exact, independent draws."""
        shape = arguments.checked_shape("sample_shape", sample_shape)
        nodes = decoding.samples(*self._for_decoding(), shape.numel(), generator).nodes
        return Derivations(nodes.reshape(*shape, *nodes.shape[1:]), self.empty_label)

    @query
    def straight_through(self, derivations: Derivations | None = None) -> Tensor:
        """`[..., B, n+1, n+1, S]`: one-hot trees, with the gradient of `label_marginals`.

        The trees are `argmax`, unless others are given, as from `sample`.
        """
        trees = self.argmax if derivations is None else derivations
        return given_trees.straight_through(trees, self.label_marginals)

    @query
    def score(self, derivations: AnyDerivations) -> Tensor:
        """`[..., B]`: the log weight of `Derivations`, or of lists of `(i, j, symbol)`.

        With an `empty_label`, a tree has any arity, and its binarisations are summed.
        """
        forest, weights = self._forest, self._weights
        if not self.batch_shape[0]:
            leading = derivations.shape[:-1] if isinstance(derivations, Derivations) else ()
            return self.log_partition.expand(*leading, 0)
        if isinstance(derivations, Derivations) and derivations.shape[-1:] == (1,):
            shape = *derivations.shape[:-1], *self.batch_shape, -1, -1
            derivations = Derivations(derivations.nodes.expand(shape))
        if self.empty_label is not None:
            return given_trees.summed_weight(forest, weights, derivations, self.empty_label)
        if not isinstance(derivations, Derivations):
            derivations = Derivations.from_spans(derivations, self.terms.device)
        return decoding.weight_of(forest, weights, derivations)

    @query
    def log_prob(self, value: AnyDerivations) -> Tensor:  # type: ignore[override]
        """`[..., B]`: `score` less log Z; -inf for a tree that is missing or impossible."""
        return log_share(self.score(value), self.log_partition)

    @query
    def bracket_loss(
        self, brackets: Brackets | None, *, mask: Tensor | None = None, labelled: bool = False
    ) -> Tensor:
        """`[B]`: minus the log-probability that a derivation respects `brackets` and `mask`.

        If `labelled`, a bracket `(i, j, symbol)` must be a constituent with that symbol; None is
        any but the `empty_label`. Where no derivation fits, the loss is inf and its gradient zero.
        """
        forest, weights, batch = self._forest, self._weights, self.batch_shape[0]
        listed = listed_brackets([()] * batch if brackets is None else brackets, batch)
        if not batch:
            return self.log_partition
        within = given_trees.restricted(forest, listed, mask)
        if labelled:
            weights = with_symbols(weights, listed, self.empty_label, whole_tree=False)
        else:
            warn_of_ignored_symbols(listed)
        return 0 - log_share(log_partition(within, weights), self.log_partition)

    @query
    def entropy(self) -> Tensor:
        """`[B]`, in nats; zero for an impossible sentence."""
        return self.cross_entropy(self)

    @query
    def cross_entropy(self, other: "ParseDistribution") -> Tensor:
        """`[B]`: `-E log other`, in nats; infinite where `other` forbids one of our derivations."""
        return self._cross_entropy(other).to(self._dtype)

    @query
    def kl(self, other: "ParseDistribution") -> Tensor:
        """`[B]`: KL(self ‖ other), in nats. `torch.distributions.kl_divergence` calls this."""
        return (self._cross_entropy(other) - self._cross_entropy(self)).to(self._dtype)

    @random_query
    def with_semiring(self, semiring: Any) -> SemiringResult:
        """Run a `Semiring` of ours, or one of torch-struct's classes, such as sparsemax."""
        total_of = functools.partial(total_under(semiring), self._forest)
        weights = self._weights.with_span_axis(self._forest.symbols)
        total, (*counts, labels) = total_and_gradients(total_of, weights)
        total, labels = total[..., : self.batch_shape[0]], labels[: self.batch_shape[0]]
        return SemiringResult(total, labels.sum(-1), labels, self._as_counts(counts))

    @property
    def _dtype(self) -> torch.dtype:
        return arguments.summing_dtype(self._scores())

    def _best(self, count: int) -> Derivations:
        return Derivations(decoding.best(*self._for_decoding(), count).nodes, self.empty_label)

    def _marginals(self, span_axis: int) -> Tensor:
        weights = self._weights
        if not wants_graph(weights):
            weights = self._for_decoding()[1]
        return self._gradients(weights.with_span_axis(span_axis), slice(-1, None))[0]

    def _gradients(self, weights: Weights, by: slice) -> list[Tensor]:
        total_of = functools.partial(passes.log_partition, self._forest)
        log_z, gradients = total_and_gradients(total_of, weights, by)
        if not wants_graph(weights):
            self._keep("log_partition", log_z)
        return gradients

    def _cross_entropy(self, other: "ParseDistribution") -> Tensor:
        if not isinstance(other, ParseDistribution) or self._layout() != other._layout():
            raise ChartError(
                f"other is {other!r}: expected the lengths, padding and symbols of {self!r}."
            )
        return expectations.cross_entropy(
            self._forest, self._weights, other._forest, other._weights
        )

    def _layout(self) -> tuple[Any, ...]:
        rules, lengths = arguments.as_rules(self.rules), self._forest.host_lengths
        return self.batch_shape, lengths, self.terms.shape[1:], rules.nonterminals, rules.symbols


@register_kl(ParseDistribution, ParseDistribution)
def _kl_divergence(p: ParseDistribution, q: ParseDistribution) -> Tensor:
    return p.kl(q)
