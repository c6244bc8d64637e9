"""Scores so far from zero that rounding would erase the differences between derivations.

A probability is a difference of log weights, so its error is about `eps · |log Z|`. A query whose
scores or total pass the limit of their dtype is therefore redone in the widest float, without the
offsets that all derivations share. If it passes the limit even then, it is refused. A finite mask
such as -1e18 changes neither log Z nor the best tree so long as some derivation avoids it. Only
among the k best trees that do use the mask may rounding decide the order.

Scores in the padding are never checked. A retry raises any finite score below -1e301 to that value.
On a device without float64, the limit stays that of float32.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart.inputs.forest import AnyForest, Forest
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.numerics.retry import Attempt, retry_underflow
from grammar_torch.errors import ExtremeScoreError
from grammar_torch.runtime.devices import widest_float
from grammar_torch.runtime.nesting import without_broadcast
from grammar_torch.runtime.synchronisation import deferred_checks, must_raise

# At these sizes the gap between neighbouring floats is 2⁻⁷ and 2⁻¹⁶.
_LIMITS = {torch.float32: 2.0**16, torch.float64: 2.0**36}
# An offset above this does no harm, and is left alone.
_SUBTRACT_BELOW = -(2.0**10)
# Sums of scores below this could overflow to -inf, and pass for sentences with no derivation.
_FLOORS = {dtype: torch.finfo(dtype).min / 2**24 for dtype in _LIMITS}


def may_be_extreme(weights: Weights, totals: Tensor, peaks: Tensor | None = None) -> Tensor | bool:
    """Screen cheaply for `is_extreme`. If the scalar is false, every score is in range.

    Without a back end's `peaks` it scans the weights, padding and all. A NaN there would hide the
    maximum, and so counts as extreme.
    """
    limit, scanned = _LIMITS[weights.terms.dtype], weights.tensors if peaks is None else [peaks]
    tensors = [without_broadcast(tensor) for tensor in scanned if tensor.numel()]
    if type(totals).__name__ == "FakeTensor" or (type(totals) is Tensor and totals.is_meta):
        return False  # These have shapes but no values.
    if totals.is_cpu and type(totals) is Tensor:  # NumPy takes a third of the time.
        arrays = abs(totals.numpy()), *(tensor.numpy(force=True) for tensor in tensors)
        return not all(array.max() <= limit for array in arrays)
    maxima = torch.linalg.vector_norm(totals, torch.inf), *map(torch.max, tensors)
    return ~(torch.stack(maxima).max() <= limit)


def is_extreme(forest: AnyForest, weights: Weights, totals: Tensor) -> Tensor:
    """Flag each sentence whose total `[B]` is past the limit. One high score flags them all."""
    dtype, (lowest, highest) = weights.terms.dtype, _ranges(forest, weights)
    overflowed = totals.isneginf() & (lowest.min() < _FLOORS[dtype])
    return _is_out_of_range(totals, dtype) | overflowed | (highest.max() > _LIMITS[dtype])


def within_range(
    forest: Forest, weights: Weights, query: Callable[[Weights], tuple[Any, ...]]
) -> Any:
    """Answer a query that no shared offset changes, such as a tree, an entropy or a probability.

    Args:
        forest: The sentences.
        weights: Their log weights.
        query: Gives its answer for some weights, and log Z or the Viterbi score `[B]` under them.
            A back end's `peaks` may follow.
    """

    def as_given(_: object) -> Attempt[Any]:
        answer, totals, *peaks = query(weights)
        is_suspect = may_be_extreme(weights, totals.detach(), *peaks)
        return Attempt(answer, is_suspect, lambda: is_extreme(forest, weights, totals).any())

    def without_offsets(_: object) -> Any:
        answer, totals, *_peaks = query(centred(forest, weights)[0])
        require_in_range(totals)
        return answer

    return retry_underflow([as_given], without_offsets)


def require_in_range(totals: Tensor) -> None:
    """Raise if any of these log weights is too far from zero to take differences of."""
    if must_raise(is_out := _is_out_of_range(totals, widest_float(totals.device))):
        raise ExtremeScoreError(
            f"A sentence's best derivations score about {totals[is_out].tolist()[0]:.3g}, where "
            "rounding erases the differences between them. Write a mask as -inf, not as a large "
            "negative number, and keep the other scores nearer to zero."
        )


def require_bounded(forest: AnyForest, weights: Weights, most: float = torch.inf) -> None:
    """Raise if a score in use is above the limit of the widest float, or above `most`."""
    is_screened = most == torch.inf and not deferred_checks()
    if is_screened and not may_be_extreme(weights, weights.root.new_zeros(1)):
        return
    limit = min(most, _LIMITS[widest_float(weights.terms.device)])
    if must_raise((peaks := _ranges(forest, weights)[1]) > limit):
        names = ["terms", *["rules"] * len(weights.rules.tensors), "root", "span_scores"]
        raise ExtremeScoreError(
            f"{names[int(peaks.argmax())]} holds {float(peaks.max()):.3g}: expected log weights of "
            f"at most {limit:.3g}, beyond which rounding hides the other scores. To force a "
            "choice, give -inf to its rivals instead."
        )


def centred(forest: AnyForest, weights: Weights) -> tuple[Weights, Tensor]:
    """Widen the weights, and subtract the very negative offsets that all derivations share.

    A derivation of n tokens uses one root symbol, one symbol of each token, n - 1 rules, each span
    of one token, the whole span, and n - 2 other spans. Each of these groups has its own offset.

    Returns:
        The new weights, and the total offset `[B]` of each sentence's derivations.
    """
    require_bounded(forest, weights)
    widest = widest_float(weights.terms.device)
    terms, rules, root, spans = weights = forest.without_padding(weights.to(widest))
    lengths, by_token, by_root = forest.lengths.to(root.device), _offset(terms, 1), _offset(root, 1)
    by_rule = [_offset(tensor, rules.axes) for tensor in rules.tensors]
    offsets = [by_token, *by_rule, by_root]
    total = forest.sum_over_tokens(by_token[..., 0]) + by_root.flatten()
    total += sum((lengths - 1) * offset.flatten() for offset in by_rule)
    if spans is not None:
        fenceposts = torch.arange(spans.shape[1], device=spans.device)
        width = (fenceposts - fenceposts[:, None]).unsqueeze(-1)
        is_certain = (width == 1) | (width == lengths.view(-1, 1, 1, 1))
        own = _offset(spans, 1).where(is_certain, 0.0)
        shared = _offset(spans.masked_fill(is_certain, -torch.inf), 3)
        offsets.append(own.where(is_certain, shared))
        total += own.sum((1, 2, 3)) + (lengths - 2) * shared.flatten()
    tensors = [tensor - offset for tensor, offset in zip(weights.tensors, offsets, strict=True)]
    tensors = [
        tensor.where(tensor.isinf(), tensor.clamp_min(_FLOORS[widest])) for tensor in tensors
    ]
    return Weights.from_tensors(tensors, rules), total


def guard_gradient(log_z: Tensor) -> Tensor:
    """Return `log_z [B]`, whose backward now raises for a sentence that is out of range.

    The value itself is right to rounding, and a caller may use it to leave that sentence out.
    """
    totals = log_z.detach()
    if log_z.requires_grad and must_raise(_is_out_of_range(totals, totals.dtype)):
        log_z.register_hook(lambda grad_output: require_in_range(totals.where(grad_output != 0, 0)))
    return log_z


def _ranges(forest: AnyForest, weights: Weights) -> Tensor:
    """Return the lowest and highest score in use in each of `weights.tensors`, as `[2, tensors]`.

    NaN and -inf count as 0.
    """
    spans = None if weights.spans is None else without_broadcast(weights.spans)
    ranges = []
    for scores in forest.without_padding(weights._replace(spans=spans)).tensors:
        scores = without_broadcast(scores) if scores.numel() else scores.new_zeros(())
        ranges.append(torch.stack(scores.nan_to_num(0.0, torch.inf, 0.0).aminmax()))
    return torch.stack(ranges, 1)


def _offset(scores: Tensor, axes: int) -> Tensor:
    """Return the maximum over the last `axes` where it is very negative, and 0 elsewhere."""
    if not scores.numel():
        return scores.new_zeros(1)
    largest = scores.detach().amax(tuple(range(-axes, 0)), keepdim=True).nan_to_num(neginf=0.0)
    return largest.where(largest < _SUBTRACT_BELOW, 0.0)


def _is_out_of_range(totals: Tensor, dtype: torch.dtype) -> Tensor:
    return totals.detach().nan_to_num(neginf=0.0).abs_() > _LIMITS[dtype]
