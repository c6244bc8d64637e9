"""Check a caller's arguments once, and turn them into a forest and weights for each query."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self, cast

import numpy as np
import torch
from torch import Tensor

from grammar_torch.chart.inputs import arguments
from grammar_torch.chart.inputs.derivations import Derivations
from grammar_torch.chart.inputs.forest import Forest
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.interop import expanded_rules
from grammar_torch.chart.interop.expanded import Expandable
from grammar_torch.chart.interop.transforms import opaque
from grammar_torch.chart.queries.labels import warn_of_ignored_symbols
from grammar_torch.chart.rules import DenseRules, Rules
from grammar_torch.chart.schedule.brackets import Brackets, Lengths, listed_brackets, nested_spans
from grammar_torch.chart.schedule.lengths import lengths_on, unread_lengths
from grammar_torch.runtime.devices import plain_arithmetic
from grammar_torch.runtime.eager import Function, eager
from grammar_torch.runtime.nesting import map_tensors
from grammar_torch.runtime.torch_internals import is_transforming


class ExpectedCounts(NamedTuple):
    """Expected counts in the shapes of the arguments. Shared weights sum over the batch."""

    terms: Tensor
    rules: Any  # A tensor, or rules of the kind given that hold counts in place of log weights.
    root: Tensor


def query(method: Function, *, random: bool = False) -> Function:
    """Make a method of `ScoredBatch` work under autocast, `torch.compile` and `torch.func`."""

    @functools.wraps(method)
    def ask(self: "ScoredBatch", *given: Any, **options: Any) -> Any:
        with plain_arithmetic(self.terms.device):
            answer = method(self, *given, **options)
        return answer if self.batch_shape[0] else _without_stand_in(answer)

    return opaque(cast(Function, ask), random=random)


random_query = functools.partial(query, random=True)


def _without_stand_in(answer: Any) -> Any:
    if isinstance(answer, Derivations):
        return replace(answer, nodes=answer.nodes[..., :0, :, :])
    return answer[:0] if isinstance(answer, Tensor) and answer.numel() else answer


class ScoredBatch(Expandable):
    """The base of `ParseDistribution`, which holds and checks its arguments.

    No pass takes an empty batch, so one sentence that has no derivation stands in for it.
    """

    @eager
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
        empty_label: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self.terms = arguments.checked_scores("terms", terms, "[B, n, T]", 3, axes=2)
        self.rules, self.root = arguments.checked_rules(self.terms, rules, root)
        kind = arguments.as_rules(self.rules)
        self.empty_label = arguments.checked_symbol("empty_label", empty_label, kind.symbols)
        batched = [("terms", self.terms), *arguments.per_sentence(kind, self.root)]
        self.span_scores = span_scores
        if span_scores is not None:
            self.span_scores = arguments.checked_span_scores(span_scores, self.terms, kind.symbols)
            batched.append(("span_scores", self.span_scores))
        if isinstance(mask, Tensor | np.ndarray) and mask.ndim == 3:
            batched.append(("mask", mask))
        batch = arguments.common_batch(batched)
        if batch == 1:
            batch = max(arguments.count_entries(each) or 1 for each in (lengths, brackets))
        super().__init__(torch.Size([batch]))
        self._restrictions: Any = lengths, brackets, mask, batch
        if is_transforming():  # The tensors may have no values yet, so each query reads them.
            self._restrictions = map_tensors(lambda tensor: tensor, self._restrictions)
        else:
            self._restrictions = self._forest

    def __repr__(self) -> str:
        rules, forest = arguments.as_rules(self.rules), vars(self).get("_forest")
        lengths = forest.host_lengths[: self.batch_shape[0]] if forest else "..."
        sizes = f"nonterminals={rules.nonterminals}, symbols={rules.symbols}"
        return f"{type(self).__name__}(lengths={lengths}, {sizes})"

    @property
    @query
    def lengths(self) -> Tensor:
        """`[B]`: the number of tokens in each sentence."""
        return self._forest.lengths.clone()

    @property
    @query
    def allowed(self) -> Tensor:
        """`[B, n+1, n+1]`: True at the spans that the lengths, brackets and mask leave."""
        return self._forest.allowed.clone()

    @functools.cached_property
    def _forest(self) -> Forest:
        forest, sentences = self._restrictions, self.batch_shape[0]
        with torch.inference_mode(False):  # Autograd cannot save tensors made in that mode.
            if not isinstance(forest, Forest):
                forest = self._checked_forest(*forest)
            if len(forest.host_lengths) >= sentences:
                return forest
            return replace(  # One sentence has been expanded.
                forest,
                host_lengths=list(forest.host_lengths) * sentences,
                lengths=forest.lengths.repeat(sentences),
                brackets=forest.brackets * sentences,
                mask=None if forest.mask is None else forest.mask.repeat(sentences, 1, 1),
            )

    def _checked_forest(self, given: Any, brackets: Any, mask: Any, batch: int) -> Forest:
        longest, device = self.terms.shape[1], self.terms.device
        lengths: Any = unread_lengths(given, batch, longest, device)
        lengths = lengths or arguments.checked_lengths(given, batch, longest)
        spans: list[Any] = [[]] * batch
        if brackets is not None:
            brackets = listed_brackets(brackets, batch)
            warn_of_ignored_symbols(brackets)
            spans = nested_spans(brackets, lengths)
        if mask is not None:
            mask = arguments.checked_mask(mask, (batch, longest + 1, longest + 1))
            mask = mask.to(device, copy=True)
        if not batch:
            lengths, spans = [longest], [[]]
            mask = torch.zeros(1, longest + 1, longest + 1, dtype=torch.bool, device=device)
        return Forest(lengths, lengths_on(device, given, lengths), longest, spans, mask)

    @property
    def _weights(self) -> Weights:
        """The scores as they are now, in one dtype, and broadcast as a pass needs them."""
        rules, spans = arguments.as_rules(self.rules), self._span_weights()
        weights = Weights(self.terms, rules, self.root, spans)
        tensors = weights.tensors
        dtype = arguments.summing_dtype(tensors)
        if any(tensor.dtype != dtype for tensor in tensors):
            weights = weights.to(dtype)
        terms, rules, root, spans = weights
        batch = self.batch_shape[0] or 1
        if any(tensor.ndim > rules.axes and len(tensor) <= 1 for tensor in rules.tensors):
            rules = rules.map(lambda tensor: _shared(tensor, rules.axes))
        root = arguments.over_all_symbols(_shared(root, 1), rules.symbols)
        spans = None if spans is None else _for_each(spans, batch)
        return Weights(_for_each(terms, batch), rules, root, spans)

    def _span_weights(self) -> Tensor | None:
        spans = self.span_scores
        return spans if spans is None or spans.ndim == 4 else spans.unsqueeze(-1)

    def _scores(self) -> Sequence[Tensor]:
        rules = arguments.as_rules(self.rules)
        return Weights(self.terms, rules, self.root, self.span_scores).tensors

    def _repeated(self, sentences: int) -> Self:
        twin = super()._repeated(sentences)
        vars(twin).pop("_forest", None)
        return twin

    def _for_decoding(self) -> tuple[Forest, Weights]:
        """Detach the weights and collapse batch-expanded rules, for decoding."""
        with torch.no_grad():
            return self._forest, expanded_rules.as_shared(self._weights.map(Tensor.detach))

    def _as_counts(self, gradients: Sequence[Tensor]) -> ExpectedCounts:
        """Reshape the gradients for the terms, rules and root of `_weights` as they were given."""
        kind = arguments.as_rules(self.rules)
        *others, root = gradients
        given = self.terms, *kind.tensors, self.root
        terms, *factors, root = map(
            _shaped_like, [*others, root[..., : self.root.shape[-1]]], given
        )
        rules = kind.with_tensors(factors)
        return ExpectedCounts(
            terms, rules.weights if isinstance(rules, DenseRules) else rules, root
        )


def _shared(tensor: Tensor, axes: int) -> Tensor:
    """Remove a batch axis of length one or zero. Without it the tensor has `axes` axes."""
    if tensor.ndim == axes or len(tensor) > 1:
        return tensor
    return tensor.squeeze(0) if len(tensor) else tensor.sum(0)


def _for_each(tensor: Tensor, batch: int) -> Tensor:
    if len(tensor) == batch:
        return tensor
    return _shared(tensor, tensor.ndim - 1).expand(batch, *tensor.shape[1:])


def _shaped_like(gradient: Tensor, given: Tensor) -> Tensor:
    if gradient.ndim < given.ndim:
        gradient = gradient.unsqueeze(0)
    return gradient.sum_to_size(given.shape) if len(given) else gradient[:0]
