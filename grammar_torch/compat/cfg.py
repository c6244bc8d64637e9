"""torch-struct's `SentCFG`, and that of its `infer_pos_tag` fork."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import torch
import torch_struct
from torch import Tensor

from grammar_torch.chart import Derivations, ParseDistribution
from grammar_torch.chart.extending import Brackets, Lengths, Weights, opaque, pick, summing_dtype
from grammar_torch.chart.semirings import Log
from grammar_torch.compat.adapter import checked_event, products, scattered
from grammar_torch.compat.structs import Struct, StructDistribution
from grammar_torch.errors import ChartError
from grammar_torch.runtime.eager import eager


class Parts(NamedTuple):
    """Counts of the parts of a derivation, in torch-struct's order and shapes."""

    terms: Tensor  # [..., B, n, T]
    rules: Tensor  # [..., B, N, S, S]
    root: Tensor  # [..., B, N]
    spans: Tensor  # [..., B, n, n, N], indexed by width - 2 and then by start


class CKY(Struct):
    """The algorithm of `SentCFG`, in any semiring.

    `SparseMaxSemiring` is not associative, and we sum in another order than torch-struct does, so
    it gives other values here.
    """

    def marginals(
        self,
        scores: Sequence[Tensor],
        lengths: Lengths | None = None,
        _autograd: bool = True,
        _raw: bool = False,
        *,
        brackets: Brackets | None = None,
    ) -> Parts:
        """Return the gradients of `sum` as `Parts`, for `scores = (terms, rules, root)`."""
        return self._marginals(scores, lengths, brackets, _raw)

    def score(self, potentials: Sequence[Tensor], parts: Sequence[Tensor]) -> Tensor:
        """Return the log weight `[..., B]` of the counts `parts` under `potentials`."""
        triples = zip(potentials[:3], parts[:3], (2, 3, 1), strict=True)
        terms, rules, root = (products(w, n).flatten(-axes).sum(-1) for w, n, axes in triples)
        return terms + rules + root

    @staticmethod
    def to_parts(spans: Tensor, extra: Any, lengths: Lengths | None = None) -> Any:
        """Return the terms, rules and root of one-hot trees `[B, n, n, S]` with inclusive ends."""
        lengths = [spans.shape[1]] * len(spans) if lengths is None else lengths
        return torch_struct.CKY.to_parts(spans, extra, lengths)

    @staticmethod
    def from_parts(chart: Sequence[Tensor]) -> tuple[Tensor, tuple[int, int]]:
        """Convert `argmax` to one-hot trees `[B, n, n, S]` with inclusive ends, and `(N, T)`.

        Unlike torch-struct's, it also takes the four parts that `argmax` gives.
        """
        if len(chart) == 3:
            return torch_struct.CKY.from_parts(chart)
        return _with_inclusive_ends(chart[0], chart[3])

    to_networkx = staticmethod(torch_struct.CKY.to_networkx)

    def _distribution(
        self, potentials: Sequence[Tensor], lengths: Lengths | None, brackets: Brackets | None
    ) -> "SentCFG":
        return SentCFG(potentials, lengths, brackets=brackets)


class _OnlyInTheFork(ChartError, AttributeError):
    """An AttributeError too, so that `hasattr` still tells the two classes apart."""


class SentCFG(StructDistribution):
    """Takes `(terms [B, n, T], rules [B, N, N+T, N+T], root [B, N])`, `lengths` and `brackets`.

    `distribution` is the `ParseDistribution` underneath, for its further queries. A sentence of one
    token has no derivation, unless `root` covers all N + T symbols: its `partition` is -inf.

    `sample`, `log_prob`, `kl`, `cross_entropy` and `count` raise in torch-struct, and work here.
    `count` is in float64.
    """

    struct: ClassVar[type[CKY]] = CKY
    _narrowest: ClassVar[int] = 2  # The width of the spans in the first row of `Parts.spans`.

    @eager
    def __init__(
        self,
        log_potentials: Sequence[Tensor],
        lengths: Lengths | None = None,
        validate_args: bool | None = None,
        *,
        brackets: Brackets | None = None,
    ) -> None:
        is_three = isinstance(log_potentials, Sequence) and len(log_potentials) == 3
        if not is_three or not all(hasattr(part, "ndim") for part in log_potentials):
            raise ChartError("log_potentials: expected the three tensors (terms, rules, root).")
        terms, rules, root = log_potentials
        trees = ParseDistribution(terms, rules, root, lengths, brackets=brackets)
        super().__init__(trees, terms.shape[1:], (log_potentials, lengths, brackets))

    @property
    def inside_im(self) -> tuple[Tensor, Tensor]:
        """Only `WordSpanSentCFG` has it. Asking here raises an error that says so."""
        raise _OnlyInTheFork(
            "inside_im belongs to the infer_pos_tag fork of torch-struct, whose spans are laid "
            "out one row lower. Import grammar_torch.compat.WordSpanSentCFG as SentCFG."
        )

    @opaque
    def log_prob(self, value: Sequence[Tensor]) -> Tensor:  # type: ignore[override]
        """Return the log probability `[..., B]` of parts such as `argmax` or `sample` give."""
        weights, crossing = self._scores(), self._spans()[1]
        if not isinstance(value, Sequence) or len(value) < 3 + (self.brackets is not None):
            raise ChartError("value: expected the parts (terms, rules, root, spans) of a tree.")
        counts = [
            checked_event(f"value[{at}]", value[at], len(crossing), weights[at].shape[-axes:])
            for at, axes in enumerate((2, 3, 1))
        ]
        impossible = ~counts[2].bool().any(-1)
        if self.brackets is not None:
            crossed = value[3] * _by_width(crossing.unsqueeze(-1), self._narrowest)
            impossible = impossible | crossed.bool().flatten(-3).any(-1)

        def weigh(scores: Weights) -> Tensor:
            terms, rules, root = scores.tensors
            parts = terms[: len(crossing)], rules, root[..., : counts[2].shape[-1]]
            return CKY().score(parts, counts).masked_fill(impossible, -torch.inf)

        return self.distribution._log_probability(weigh)

    def _ranked(self, events: Parts) -> Parts:
        """As in torch-struct, only the spans have an axis for k; the rest are summed over it."""
        terms, rules, root, spans = events
        return Parts(terms.sum(0), rules.sum(0), root.sum(0), spans)

    def _marginals(self) -> Parts:
        return self._gradients(Log())

    def _gradients(self, semiring: Any) -> Parts:
        trees, (terms, rules, root) = self.distribution, self._scores()
        batch = self.batch_shape[0]
        given = (terms, 2), (rules, 3), (root, 1)
        if any(part.ndim > axes and len(part) != batch for part, axes in given):
            # Each sentence is to have counts of its own, which a broadcast axis would sum.
            terms, rules, root = (
                part.expand(batch, *part.shape[1:]) if part.ndim > axes else part
                for part, axes in given
            )
            trees = ParseDistribution(terms, rules, root, trees.lengths, mask=trees.allowed)
        result = trees.with_semiring(semiring)
        return Parts(*result.expected_counts, self._laid_out(result.label_marginals))

    def _laid_out(self, chart: Tensor) -> Tensor:
        """Convert a chart `[B, n+1, n+1, S]` to the layout of `Parts.spans`."""
        return _by_width(chart[..., : self._sizes()[0]], 2)

    def _sizes(self) -> tuple[int, int, int]:
        """Return N, T and S."""
        terms, rules, _ = self._scores()
        return rules.shape[-3], terms.shape[-1], rules.shape[-1]

    def _one_hot(self, derivations: Derivations, span_values: Tensor | None = None) -> Parts:
        terms, rules, root = self._scores()
        nonterminals, emitters, symbols = self._sizes()
        longest, dtype = terms.shape[1], terms.dtype
        start, end, _ = derivations.nodes.unbind(-1)
        symbol, left, right, is_phrase = derivations.rules()
        width, emitter = end - start, symbol - (symbols - emitters)
        labels = nonterminals if self._narrowest == 2 else max(nonterminals, emitters)
        spans = (width >= self._narrowest).to(dtype) if span_values is None else span_values
        place = width - self._narrowest, start, symbol.where(is_phrase, emitter)
        return Parts(
            scattered((start, emitter), (width == 1).to(dtype), terms.shape[1:]),
            scattered((symbol, left, right), is_phrase.to(dtype), rules.shape[-3:]),
            scattered((symbol[..., :1],), (width[..., :1] > 0).to(dtype), root.shape[-1:]),
            scattered(place, spans, (longest, longest, labels)),
        )


class _WordSpanCKY(CKY):
    @staticmethod
    def from_parts(chart: Sequence[Tensor]) -> tuple[Tensor, tuple[int, int]]:
        terms, _, root, spans = chart
        return _with_inclusive_ends(terms, spans[:, 1:, :, : root.shape[-1]])

    def _distribution(
        self, potentials: Sequence[Tensor], lengths: Lengths | None, brackets: Brackets | None
    ) -> "WordSpanSentCFG":
        return WordSpanSentCFG(potentials, lengths, brackets=brackets)


class WordSpanSentCFG(SentCFG):
    """`SentCFG` as in torch-struct's `infer_pos_tag` fork, which also gives the words' symbols.

    The spans are `[B, n, n, max(N, T)]`, and row w holds those of w + 1 tokens. In `argmax` and
    `marginals`, each entry is the span's count times its inside log score. An inside score of
    exactly zero becomes the least negative normal float, so that no span goes missing. In `sample`,
    `topk` and `gumbel_crf`, the spans hold plain counts.
    """

    struct = _WordSpanCKY
    _narrowest = 1

    @property
    @opaque
    def inside_im(self) -> tuple[Tensor, Tensor]:
        """log Z, and label marginals `[B, n(n-1)/2, N]` of spans of two or more tokens.

        The spans come by width, and then by start.
        """
        found = self.distribution.with_semiring(Log())
        longest, device = self.event_shape[0], found.total.device
        above_two, end = torch.triu_indices(longest - 1, longest - 1, device=device)
        return found.total, found.label_marginals[:, end - above_two, end + 2, : self._sizes()[0]]

    def _marginals(self) -> Parts:
        parts = super()._marginals()
        inside = self._laid_out(self.distribution.inside).where(parts.spans != 0, 0.0)
        return parts._replace(spans=_never_zero(parts.spans * inside, parts.spans != 0))

    def _best(self) -> Parts:
        best, (terms, rules, _) = self.distribution.argmax, self._scores()
        nonterminals, emitters, symbols = self._sizes()
        start, end, _ = best.nodes.clamp_min(0).unbind(-1)
        symbol, left, right, is_phrase = best.rules()
        as_word = pick(terms, 2, start, (symbol - (symbols - emitters)).clamp_min(0))
        as_phrase = pick(rules, 3, symbol.clamp_max(nonterminals - 1), left, right)
        own = as_phrase.where(is_phrase, as_word).where(end > start, 0.0)
        own = own.to(summing_dtype([own]))
        # The inside score of a node of the best tree is the weight of the subtree under it.
        under = (start[..., None] <= start[:, None]) & (end[:, None] <= end[..., None])
        return self._one_hot(best, _never_zero((under * own[:, None]).sum(-1), end > start))

    def _laid_out(self, chart: Tensor) -> Tensor:
        nonterminals, emitters, _ = self._sizes()
        spans, pad = _by_width(chart, 1), torch.nn.functional.pad
        words = pad(spans[:, :1, :, -emitters:], (0, max(nonterminals - emitters, 0)))
        phrases = pad(spans[:, 1:, :, :nonterminals], (0, max(emitters - nonterminals, 0)))
        return torch.cat([words, phrases], 1)


def _never_zero(values: Tensor, used: Tensor) -> Tensor:
    """Callers read trees from the entries that are not zero, which a score of zero would hide."""
    return values - torch.finfo(values.dtype).tiny * (used & (values == 0)).to(values.dtype)


def _by_width(chart: Tensor, narrowest: int) -> Tensor:
    """A chart `[B, n+1, n+1, S]` as `[B, n, n, S]`, by width from `narrowest`, then by start."""
    longest = chart.shape[1] - 1
    start = torch.arange(longest, device=chart.device)
    end = start + start[:, None] + narrowest
    return chart[:, start, end.clamp_max(longest)].masked_fill((end > longest).unsqueeze(-1), 0)


def _with_inclusive_ends(terms: Tensor, spans: Tensor) -> tuple[Tensor, tuple[int, int]]:
    """`[B, n, n, N + T]` by first and last token, from `terms` and the spans by width - 2."""
    (batch, longest, emitters), nonterminals = terms.shape, spans.shape[-1]
    chart = spans.new_zeros(batch, longest, longest, nonterminals + emitters)
    first, last = torch.triu_indices(longest, longest, 1, device=spans.device)
    chart[:, first, last, :nonterminals] = spans[:, last - first - 1, first]
    chart.diagonal(0, 1, 2)[:, nonterminals:] = terms.mT
    return chart, (nonterminals, emitters)
