"""Log Z under low-rank rules, and its gradients.

`sweeps.py` goes through the levels. The gradients by the factors wait for one large product each.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart.backends.cpu.factored.levels import Levels, Steps, variant_of
from grammar_torch.chart.backends.cpu.factored.sweeps import sweep_down, sweep_up
from grammar_torch.chart.backends.cpu.tensors import gradient_unit, large_empty
from grammar_torch.chart.backends.protocol import Estimate, Gradients
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.numerics import log_math
from grammar_torch.chart.numerics.products import matmul
from grammar_torch.kernels.cpu.jobs import ROW_BYTES


class _Saved(NamedTuple):
    """What the outside pass needs. The fields from `words` on are those of `LevelJob`."""

    head: Any  # [N, R] or None. It and `sides` are real numbers of at most 1.
    sides: Tensor  # [S, 2R]: left and right
    root_shares: Tensor  # [B, S]: the posterior of the root symbol
    words: Tensor
    labels: Tensor | None
    cells: Tensor
    joined: Any
    children: Tensor
    scales: Tensor
    split_scales: Tensor
    norms: Tensor

    def steps(self, levels: Levels, **others: Tensor | int | None) -> Steps:
        tables = dict(zip(self._fields[3:], self[3:], strict=True))
        rank = self.sides.shape[1] // 2
        sizes = {"nonterminals": self.cells.shape[1], "rank": rank, "rank_row": rank}
        return Steps(variant_of("levels", self.sides.dtype), levels, **tables, **sizes, **others)


def inside(levels: Levels, weights: Weights) -> Estimate[Tensor]:
    """Return log Z `[B]`, with its underflow bound and all that `outside` needs."""
    terms, rules, *_ = weights
    size, rank, n_words = rules.nonterminals, rules.stored_width, levels.word_count
    if len(rules.tensors) == 3:  # Unused ranks make every row start at a whole vector.
        rank += -rank % (ROW_BYTES // terms.element_size())
    levels.require_memory(size + 3 * rank, 4 * rules.symbols * rank + 2 * size * rank, terms)
    head, sides, rule_scale = _real_factors(rules.tensors, rank)
    split_loss = _split_loss(head, sides)
    word_scores, labels, span_scales = levels.word_scores(weights), None, None
    words, word_scales = log_math.scaled(word_scores, 1)
    if (cell_scores := levels.cell_scores(weights)) is not None:
        labels, span_scales = log_math.scaled(cell_scores, 1)
        labels, span_scales = labels if labels.shape[1] > 1 else None, span_scales.double()

    def fill(rounds_up: bool) -> tuple[Tensor, _Saved, Tensor]:
        n_cells, n_nodes = levels.cell_count, levels.firsts[-1]
        cells, children = large_empty(terms, n_cells, size), large_empty(terms, n_nodes, 2 * rank)
        joined = None if head is None else large_empty(terms, n_cells, rank)
        scales, *of_cells = (split_loss.new_empty(count) for count in (n_nodes, n_cells, n_cells))
        underflows = terms.new_zeros(n_cells, dtype=torch.bool)
        chart = _Saved(
            head, sides, scales, words, labels, cells, joined, children, scales, *of_cells
        )
        steps = chart.steps(
            levels,
            span_scales=span_scales,
            split_loss=split_loss,
            rounds_up=rounds_up,
            underflows=underflows,
        )
        scales[:n_words] = word_scales.flatten()
        children[:n_words] = matmul(words, sides[-words.shape[1] :])
        sweep_up(levels, steps, head, sides[:size], joined, cells, children)
        whole = levels.whole_sentences(
            weights, word_scores, lambda at: cells[at].double().log_() + scales[at + n_words, None]
        )
        total = whole.logsumexp(1)
        shares = whole.sub_(log_math.shift(total)[:, None]).exp_()
        log_z = total.add_(levels.lengths - 1, alpha=rule_scale)
        return log_z, chart._replace(root_shares=shares), underflows.any()

    log_z, chart, is_suspect = fill(False)
    return Estimate(log_z, bool(is_suspect), lambda: fill(True)[0], chart)


def outside(
    levels: Levels, weights: Weights, saved: Any, grad_output: Tensor, wanted: Sequence[bool]
) -> Gradients:
    """Return the gradient of `Σ_b grad_output[b] · log Z[b]` for each `wanted` tensor."""
    is_headless, spans = len(weights.rules.tensors) == 2, weights.spans
    wants = [wanted[0], *[False] * is_headless, *wanted[1:], *[False] * (spans is None)]
    labels = 0 if spans is None else spans.shape[-1]
    operator = torch.ops.grammar_torch.factored_outside.default
    found = list(operator(grad_output, wants, labels, weights.rules.stored_width, *levels, *saved))
    if is_headless:
        del found[1]
    return [
        gradient.sum_to_size(like.shape) if want else None
        for gradient, like, want in zip(found, weights.tensors, wanted, strict=False)
    ]


def _outside(
    grad_output: Tensor, wanted: list[bool], labels: int, used: int, *rest: Any
) -> tuple[Tensor, ...]:
    """Return the gradients by terms, head, left, right, root and spans. Unwanted ones are empty.

    `labels` is the size of the span scores' last axis, and `used` is the rank without its padding.
    """
    levels, chart = Levels(*rest[:5]), _Saved(*rest[5:])
    head, sides, words, cells = chart.head, chart.sides, chart.words, chart.cells
    (n_words, emitters), size, rank = words.shape, cells.shape[1], sides.shape[1] // 2
    levels.require_memory(2 * size + 3 * rank, 3 * sides.numel(), words)
    unit = gradient_unit(float(grad_output.abs().max()))
    by_root = chart.root_shares * (grad_output / unit)[:, None]
    short, word_roots, long, cell_roots = levels.roots()
    seeds = cells.new_zeros(len(by_root), size)
    seeds[long] = (by_root[long, :size] / cells[cell_roots]).to(cells.dtype)

    by_children, by_parents = (large_empty(cells, *like.shape) for like in (chart.children, cells))
    by_joined = by_parents if head is None else large_empty(cells, *chart.joined.shape)
    marginals = torch.empty_like(cells) if wanted[5] else None
    steps = chart.steps(
        levels,
        child_gradients=by_children,
        joined_gradients=by_joined,
        parent_gradients=by_parents,
        root_gradients=seeds,
        marginals=marginals,
    )
    sweep_down(levels, steps, head, sides[:size], by_joined, by_parents, by_children)

    found: list[Tensor | None] = [None] * 6
    if wanted[0] or wanted[5]:
        by_words = matmul(by_children[:n_words], sides[-emitters:].T)
        by_words.masked_fill_(words == 0, 0).mul_(words)
        by_words.index_add_(0, word_roots, by_root[short, -emitters:].to(words.dtype))
        found[0], found[5] = _by_position(levels, by_words, marginals, labels)
    if wanted[1]:
        found[1] = head[:, :used] * _summed_products(by_parents, chart.joined)[:, :used]
    if wanted[2] or wanted[3]:
        of_cells = _summed_products(cells, by_children[n_words:])
        of_words = _summed_products(words, by_children[:n_words])
        found[2], found[3] = (
            _counts(sides[:, side], of_cells[:, side], of_words[:, side])
            for side in (slice(used), slice(rank, rank + used))
        )
    found[4] = by_root.to(words.dtype)
    return tuple(
        words.new_empty(0) if part is None else part if unit == 1 else part.mul_(unit)
        for part in found
    )


def _real_factors(factors: Sequence[Tensor], rank: int) -> tuple[Tensor | None, Tensor, float]:
    """Return `_Saved.head` and `_Saved.sides`, and the log of what each rule was divided by."""
    *heads, left, _ = factors
    (symbols, used), total = left.shape, 0.0
    heads = [left.new_empty(len(head), rank) for head in heads]
    sides = large_empty(left, symbols, 2, rank)
    for factor, target in zip(factors, [*heads, *sides.unbind(1)], strict=True):
        shift = float(factor.max())
        shift = shift if math.isfinite(shift) else 0.0
        torch.sub(factor, shift, out=target[:, :used]).exp_()
        target[:, used:], total = 0, total + shift
    return heads[0] if heads else None, sides.flatten(1), total


def _split_loss(head: Tensor | None, sides: Tensor) -> Tensor:
    """Return a float64 bound on what underflow can take from one parent, for one split.

    An operation loses less than the smallest normal float. An entry of `children` takes 4S of them,
    and is at most the largest sum G of a column. The rest follows from the two later products.
    """
    largest = max(1.0, float(sides.sum(0).max()))
    heads, rank = (1.0, 0) if head is None else (max(1.0, float(head.sum(1).max())), head.shape[1])
    loss = 16 * torch.finfo(sides.dtype).tiny * largest * (len(sides) * heads + rank * largest)
    return sides.new_tensor([loss], dtype=torch.float64)


def _summed_products(a: Tensor, b: Tensor) -> Tensor:
    """Return `aᵀ b`. The product copies its first factor, which should be the narrower one."""
    return matmul(a.T, b) if a.shape[1] <= b.shape[1] else matmul(b.T, a).T


def _counts(factor: Tensor, of_cells: Tensor, of_words: Tensor) -> Tensor:
    """Return the gradient by the log of `factor`, from those by its first and its last rows."""
    counts, first = large_empty(factor, *factor.shape), len(factor) - len(of_words)
    torch.mul(factor[first:], of_words, out=counts[first:])
    counts[:first] = 0
    counts[: len(of_cells)].addcmul_(factor[: len(of_cells)], of_cells)
    return counts


def _by_position(
    levels: Levels, of_words: Tensor, of_cells: Tensor | None, labels: int
) -> tuple[Tensor, Tensor | None]:
    """Lay the nodes' marginals out as terms and, if `of_cells` is given, as span scores."""
    (batch, size, _), (n_words, emitters) = levels.node_of_span.shape, of_words.shape
    by_term = of_words.new_zeros(batch, size - 1, emitters)
    by_term[levels.places(slice(n_words))[:2]] = of_words
    if of_cells is None:
        return by_term, None
    if labels == 1:
        of_words, of_cells = of_words.sum(1, keepdim=True), of_cells.sum(1, keepdim=True)
    by_span, spans = large_empty(of_words, batch * size**2, labels).zero_(), levels.span_of_node
    by_span[spans[:n_words], -of_words.shape[1] :] = of_words
    by_span[spans[n_words:], : of_cells.shape[1]] = of_cells
    return by_term, by_span.view(batch, size, size, labels)


# As an operator, the outside pass can be looped over by a vectorised Jacobian.
_library = torch.library.Library("grammar_torch", "FRAGMENT")
_library.define(
    "factored_outside(Tensor grad_output, bool[] wanted, int labels, int used, "
    "Tensor node_of_span, Tensor span_of_node, Tensor band_order, Tensor lengths, int[] firsts, "
    f"{', '.join(f'Tensor? {name}' for name in _Saved._fields)}) -> ({', '.join(['Tensor'] * 6)})"
)
_library.impl("factored_outside", _outside, "CPU")
