"""`ParseDistribution`: every query about the derivations of a batch of sentences."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import register_kl

from grammar_torch.chart.backends import extremes, passes
from grammar_torch.chart.batch import ExpectedCounts, ScoredBatch, query, random_query
from grammar_torch.chart.definition.outside import log_outside
from grammar_torch.chart.inputs import arguments
from grammar_torch.chart.inputs.derivations import Derivations
from grammar_torch.chart.inputs.gradients import is_differentiated, total_and_gradients
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.interop.expanded_rules import as_shared, log_partition
from grammar_torch.chart.interop.query_cache import cached
from grammar_torch.chart.queries import decoding, expectations, given_trees, relaxed
from grammar_torch.chart.queries.given_trees import AnyDerivations, log_share
from grammar_torch.chart.queries.labels import warn_of_ignored_symbols, with_symbols
from grammar_torch.chart.queries.other_semirings import total_under
from grammar_torch.chart.rules import SpanRules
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
    Lengths, brackets and masks are read once, when the distribution is made. An attribute is cached
    from the second time that it is read, and a method is computed afresh each time.

    A NumPy array may stand for a tensor, and is copied. An empty batch gives empty answers.
    `copy.deepcopy` and `pickle` work whenever they work on the tensors.

    `torch.func` works with `grad`, `jacrev`, `jacfwd` and `vmap` in any combination, and each
    derivative runs the query again. `vmap` may also run over lengths and bracket tensors. It runs
    the query once for each entry, and needs its `randomness` argument for `sample`, `rsample` and
    `with_semiring`. The sums refuse plain forward-mode autograd.

    A program from `torch.export` computes log Z in true log space, and gives NaN for scores that
    are too extreme. Its backward raises torch's error that `zeta` has no derivative, because the
    gradients would otherwise be zero.

    Args:
        terms: `[B, n, T]`. The last T symbols emit tokens.
        rules: `[N, S, S]`, `[B, N, S, S]`, `LowRankRules` or `SparseRules`. The first N symbols
            rewrite to pairs. One table that is `expand`ed over the batch is used without a copy.
            A hook, `retain_grad` or `autograd.grad` on the expanded tensor still gets each
            sentence's own gradient, which costs the torch path a second pass.
        root: `[N]` or `[B, N]`, or with S in place of N.
        lengths: `[B]`. Whatever lies past a sentence's length is ignored.
        brackets: For each sentence, the spans that no constituent may cross. They must not cross
            each other. A tensor `[B, K, 2]` or `[B, K, 3]`, padded with -1, also works. The third
            item is a symbol, which only `bracket_loss` uses.
        mask: bool `[B, n+1, n+1]`, True where a span is allowed, even a span of one token.
        span_scores: `[B, n+1, n+1]` or `[B, n+1, n+1, S]`, added for each constituent, even a
            constituent of one token.
        empty_label: The symbol of the spans that only binarise a tree of any arity, and of the
            tokens that are no phrase by themselves.
        validate_args: Taken as by any distribution. Shapes are always checked.

    >>> one_symbol = torch.zeros(1, 4, 1), torch.zeros(1, 1, 1), torch.zeros(1)
    >>> ParseDistribution(*one_symbol).count.tolist()
    [5.0]
    >>> ParseDistribution(*one_symbol, brackets=[[(0, 2)]]).span_marginals[0, 2, 4]
    tensor(0.5000)
    """

    has_rsample = True

    @property
    @query
    @cached
    def log_partition(self) -> Tensor:
        """`[B]`: log Z, the summed weight of all derivations; -inf where there is none."""
        return log_partition(self._forest, self._weights)

    @property
    @query
    @cached
    def max(self) -> Tensor:
        """`[B]`: the log weight of the best derivation, its Viterbi score."""
        weights = self._weights
        forest, plain = self._forest, as_shared(weights.map(Tensor.detach))
        best = decoding.weight_of(forest, weights, decoding.best(forest, plain, 1)[0])
        if plain.spans is not None:  # Summing the labels finds a NaN faster than `isnan` does.
            plain = plain._replace(spans=plain.spans.sum(-1, keepdim=True))
        return best.masked_fill(forest.holds_nan(plain), torch.nan)

    @property
    @query
    @cached
    def inside(self) -> Tensor:
        """`[B, n+1, n+1, S]`: the log inside scores, which include each span's own score."""
        weights = self._weights
        extremes.require_bounded(self._forest, weights)
        rows, row_of_span = passes.log_chart(self._forest, weights)
        return rows.to(weights.terms.dtype)[row_of_span]

    @property
    @query
    @cached
    def outside(self) -> Tensor:
        """`[B, n+1, n+1, S]`: `log ∂Z/∂inside`, -inf where a span is not valid. It has no graph."""
        forest, weights = self._for_decoding()
        extremes.require_bounded(forest, weights)
        return log_outside(forest, weights)

    @property
    @query
    @cached
    def span_marginals(self) -> Tensor:
        """`[B, n+1, n+1]`: the probability that a span is a constituent."""
        return self._marginals(1).sum(-1)

    @property
    @query
    @cached
    def label_marginals(self) -> Tensor:
        """`[B, n+1, n+1, S]`: the probability that a span is a constituent with that symbol."""
        return self._marginals(self._n_symbols)

    @property
    @query
    @cached
    def expected_counts(self) -> ExpectedCounts:
        """How often a derivation is expected to use each term, rule and root symbol."""
        weights = self._weights
        return self._as_counts(self._gradients(weights, slice(2 + len(weights.rules.tensors))))

    @property
    @query
    @cached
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
    @cached
    def argmax(self) -> Derivations:
        """`[B]`: the best derivation of each sentence, its Viterbi tree."""
        return self._best(1)[0]

    @property
    def mode(self) -> Derivations:  # type: ignore[override]
        return self.argmax

    @property
    @query
    @cached
    def mbr(self) -> Derivations:
        """`[B]`: the tree with the most expected correct spans, each under its likeliest symbol.

        This is minimum Bayes risk decoding (Goodman 1996). The grammar may be unable to derive the
        resulting tree.
        """
        with torch.no_grad():
            forest = self._forest
            marginals = self._marginals(self._n_symbols)
            trees = decoding.minimum_risk(
                marginals.sum(-1), marginals, forest.host_lengths, forest.brackets
            )
        return Derivations(trees.nodes, self.empty_label)

    @query
    def topk(self, k: int) -> Derivations:
        """Return the k best derivations `[k, B]`, best first. `found` is False past the last."""
        return self._best(arguments.checked_count("k", k))

    @random_query
    def sample(  # type: ignore[override]
        self, sample_shape: Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Derivations:
        """Draw exact, independent derivations `[*sample_shape, B]`, with torch's `generator`."""
        shape = arguments.checked_shape("sample_shape", sample_shape)
        nodes = decoding.samples(*self._for_decoding(), shape.numel(), generator).nodes
        return Derivations(nodes.reshape(*shape, *nodes.shape[1:]), self.empty_label)

    @random_query
    def rsample(
        self,
        sample_shape: Sequence[int] = (),
        *,
        temperature: float | Tensor = 1.0,
        hard: bool = False,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Draw differentiable trees `[*sample_shape, B, n+1, n+1, S]`, by perturb-and-parse.

        Each span's score under each symbol gets Gumbel noise. The draw is the `label_marginals` of
        the noisy scores over `temperature`. Unlike `sample`, it follows the distribution only
        approximately. Low-rank rules are multiplied out for a hard draw, and for any temperature
        but 1.

        Args:
            sample_shape: The axes of independent draws.
            temperature: The lower it is, the nearer a draw comes to one tree. It may be learned.
            hard: Return the best noisy tree in ones and zeros, with the relaxed draw's gradient.
            generator: The source of the noise. The default is torch's own.
        """
        shape, weights = arguments.checked_shape("sample_shape", sample_shape), self._weights
        draws = [
            relaxed.relaxed_sample(self._forest, weights, temperature, hard, generator)
            for _ in range(shape.numel())
        ]
        charts = (torch.stack(draws) if shape else draws[0][None])[:, : self.batch_shape[0]]
        return charts.reshape(*shape, *charts.shape[1:])

    @query
    def straight_through(self, derivations: Derivations | None = None) -> Tensor:
        """Return one-hot trees `[..., B, n+1, n+1, S]`, with the gradient of `label_marginals`.

        Args:
            derivations: `[..., B]`, as from `sample`. The default is `argmax`.
        """
        trees = self.argmax if derivations is None else derivations
        return given_trees.straight_through(trees, self.label_marginals)

    @query
    def score(self, derivations: AnyDerivations) -> Tensor:
        """Return the log weight of each derivation, `[..., B]`.

        Args:
            derivations: `Derivations [..., B]`, or a list of `(i, j, symbol)` for each sentence.
                With an `empty_label` a tree may have any arity, and its binarisations are summed.
                Every span that the tree does not list is then empty, even the whole sentence.
        """
        return self._score(derivations, self._weights)

    def _score(self, derivations: AnyDerivations, weights: Weights) -> Tensor:
        forest = self._forest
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
        """Return `score(value)` minus log Z, `[..., B]`. A missing or impossible tree has -inf."""
        return self._log_probability(functools.partial(self._score, value))

    @query
    def bracket_loss(
        self, brackets: Brackets | None, *, mask: Tensor | None = None, labelled: bool = False
    ) -> Tensor:
        """Return minus the log probability that a derivation respects `brackets` and `mask`.

        Args:
            brackets: For each sentence, the spans that no constituent may cross.
            mask: bool `[B, n+1, n+1]`, True where a span is allowed.
            labelled: Whether a bracket `(i, j, symbol)` must be a constituent with that symbol. A
                symbol of None, or -1 in a tensor, stands for any but the `empty_label`. A span
                without a bracket may bear any symbol.

        Returns:
            `[B]`. Where no derivation fits, the loss is inf and its gradient is zero.
        """
        batch = self.batch_shape[0]
        listed = listed_brackets([()] * batch if brackets is None else brackets, batch)
        if not batch:
            return self.log_partition
        within = given_trees.restricted(self._forest, listed, mask)
        if not labelled:
            warn_of_ignored_symbols(listed)

        def weigh(weights: Weights) -> Tensor:
            if labelled:
                weights = with_symbols(weights, listed, self.empty_label, whole_tree=False)
            return log_partition(within, weights)

        return 0 - self._log_probability(weigh)

    @query
    def entropy(self) -> Tensor:
        """Return the entropy `[B]` in nats. It is zero for a sentence with no derivation."""
        return self.cross_entropy(self)

    @query
    def cross_entropy(self, other: "ParseDistribution") -> Tensor:
        """Return `-E log other` in nats, `[B]`. It is inf if `other` forbids one of our trees."""
        return self._cross_entropy(other).to(self._dtype)

    @query
    def kl(self, other: "ParseDistribution") -> Tensor:
        """Return KL(self ‖ other) in nats, `[B]`. torch's `kl_divergence` calls this."""
        return (self._cross_entropy(other) - self._cross_entropy(self)).to(self._dtype)

    @random_query
    def with_semiring(self, semiring: Any) -> SemiringResult:
        """Run the inside pass over a `Semiring`, or over one of torch-struct's semiring classes.

        Most semirings cannot take -inf. They therefore run in float64 with -1e9 in its place, on
        rules that are multiplied out. Scores that could reach that value are refused.

        >>> from torch_struct import SparseMaxSemiring
        >>> one_symbol = torch.zeros(1, 4, 1), torch.zeros(1, 1, 1), torch.zeros(1)
        >>> ParseDistribution(*one_symbol).with_semiring(SparseMaxSemiring).span_marginals.shape
        torch.Size([1, 5, 5])
        """
        total_of = functools.partial(total_under(semiring), self._forest)
        weights = self._weights.with_span_axis(self._n_symbols)
        total, (*counts, labels) = total_and_gradients(total_of, weights)
        total, labels = total[..., : self.batch_shape[0]], labels[: self.batch_shape[0]]
        return SemiringResult(total, labels.sum(-1), labels, self._as_counts(counts))

    @property
    def _dtype(self) -> torch.dtype:
        return arguments.summing_dtype(self._scores())

    @property
    def _n_symbols(self) -> int:
        return arguments.as_rules(self.rules).symbols

    def _log_probability(self, weigh: Callable[[Weights], Tensor]) -> Tensor:
        """Return `weigh(weights)` minus log Z, where `weigh` gives the log weight of some trees."""
        forest, given = self._forest, self._weights

        def share(weights: Weights) -> tuple[Tensor, Tensor]:
            part = weigh(weights)
            whole = self.log_partition if weights is given else log_partition(forest, weights)
            return log_share(part, whole), whole

        if not self.batch_shape[0]:
            return share(given)[0]
        return extremes.within_range(forest, given, share).to(given.terms.dtype)

    def _best(self, count: int) -> Derivations:
        return Derivations(decoding.best(*self._for_decoding(), count).nodes, self.empty_label)

    def _marginals(self, span_axis: int) -> Tensor:
        weights = self._weights
        if not is_differentiated(weights):
            weights = self._for_decoding()[1]
        return self._gradients(weights.with_span_axis(span_axis), slice(-1, None))[0]

    def _gradients(self, weights: Weights, by: slice) -> list[Tensor]:
        total_of = functools.partial(passes.log_partition, self._forest)
        log_z, gradients = total_and_gradients(total_of, weights, by)
        # Caching copies the scores, which for a span CRF takes as long as log Z does.
        if not (is_differentiated(weights) or isinstance(weights.rules, SpanRules)):
            self._keep("log_partition", log_z)
        return gradients

    def _cross_entropy(self, other: "ParseDistribution") -> Tensor:
        if not isinstance(other, ParseDistribution) or self._layout() != other._layout():
            raise ChartError(
                f"other is {other!r}: expected the lengths, padding and symbols of {self!r}."
            )
        if other is self:
            return expectations.entropy(self._forest, self._weights)
        return expectations.cross_entropy(
            self._forest, self._weights, other._forest, other._weights
        )

    def _layout(self) -> tuple[Any, ...]:
        rules, lengths = arguments.as_rules(self.rules), self._forest.host_lengths
        return self.batch_shape, lengths, self.terms.shape[1:], rules.nonterminals, rules.symbols


def constrained(
    trees: ParseDistribution, brackets: Brackets | None = None, span_scores: Tensor | None = None
) -> ParseDistribution:
    """Return `trees` under further `brackets`, and with further `span_scores` added."""
    if brackets is None and span_scores is None:
        return trees
    twin = copy.copy(trees)
    if brackets is not None:
        listed = listed_brackets(brackets, trees.batch_shape[0])
        twin._forest = twin._restrictions = given_trees.restricted(trees._forest, listed)
    if span_scores is not None:
        added = arguments.checked_span_scores(span_scores, trees.terms, trees._n_symbols)
        if (own := trees.span_scores) is not None:
            if own.ndim != added.ndim:
                own, added = (part if part.ndim == 4 else part[..., None] for part in (own, added))
            added = own + added
        twin.span_scores = added
    return twin


def kept_log_partition(trees: ParseDistribution) -> Tensor:
    """Return `trees.log_partition`, and cache it so that asking again needs no second pass."""
    trees._keep("log_partition", log_z := trees.log_partition)
    return log_z


@register_kl(ParseDistribution, ParseDistribution)
def _kl_divergence(p: ParseDistribution, q: ParseDistribution) -> Tensor:
    return p.kl(q)
