"""Cache the answer of a query for as long as the scores stay the same."""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from grammar_torch.runtime.nesting import TensorHolder, map_tensors, tensors_in, without_broadcast
from grammar_torch.runtime.synchronisation import deferred_checks
from grammar_torch.runtime.torch_internals import version

Result = TypeVar("Result")
Key = tuple[str, bool, bool]
_BITS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


class CachingDistribution(TensorHolder, Distribution):
    """A distribution whose every answer is for its scores as they are now.

    A version counter misses writes through `.data` or NumPy, and inference tensors have none, so
    only a copy of the scores can show that an answer still holds. A training step asks each query
    once, and should not pay for that copy, so an answer is cached only when it is asked for again.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.dependent

    def __init__(self, batch_shape: torch.Size, event_shape: Sequence[int] = ()) -> None:
        super().__init__(batch_shape, torch.Size(event_shape), validate_args=False)
        self._cache = _Cache()

    def __getstate__(self) -> dict[str, Any]:
        """Give a copy an empty cache, since the answers belong to the original's autograd graph."""
        return vars(self) | {"_cache": _Cache()}

    def _scores(self) -> Sequence[Tensor]:
        """Return the caller's tensors that the answers depend on."""
        raise NotImplementedError

    def _keep(self, query: str, answer: object) -> None:
        """Cache the answer to `query`, which another query computed along the way."""
        if not deferred_checks():
            self._cache.invalidate_unless(self._scores())
            self._cache.keep(_key(query), answer)


def cached(query: Callable[[Any], Result]) -> Callable[[Any], Result]:
    """Cache the answer of a repeated query, and return copies that the caller may change."""

    @functools.wraps(query)
    def look_up(self: CachingDistribution) -> Result:
        if deferred_checks():  # Comparing the scores would wait, and the answer is unchecked.
            return query(self)
        key, cache = _key(query.__name__), self._cache
        if key not in cache.answers:
            cache.answers[key] = None
            answer = query(self)
            # A loss is often scaled in place, and backward may need it as it was.
            return map_tensors(Tensor.clone, answer) if getattr(answer, "ndim", 0) == 1 else answer
        cache.invalidate_unless(self._scores())
        if cache.answers[key] is None:
            cache.keep(key, query(self))
        return map_tensors(Tensor.clone, cache.answers[key])

    return look_up


def _key(query: str) -> Key:
    """Key the cache by the autograd mode too, since that decides whether an answer has a graph."""
    return query, torch.is_grad_enabled(), torch.is_inference_mode_enabled()


class _Cache:
    def __init__(self) -> None:
        self.answers: dict[Key, Any] = {}  # None for a query that has been asked only once.
        self._stamps: list[Any] = []
        self._copies: list[Tensor] = []

    def keep(self, key: Key, answer: object) -> None:
        """Cache `answer` until a backward pass reaches it, and so frees its graph."""
        self.answers[key], reference = answer, weakref.ref(self)

        def forget(_: Tensor) -> None:
            if cache := reference():
                cache.answers[key] = None

        for tensor in tensors_in(answer):
            if tensor.requires_grad:
                tensor.register_hook(forget)

    def invalidate_unless(self, scores: Sequence[Tensor]) -> None:
        """Forget every answer unless `scores` are what they were at the last call."""
        stamps = [(id(t), t.shape, t.dtype, t.device, t.requires_grad, version(t)) for t in scores]
        # Compare the scores as integers, so that a NaN in the padding equals itself.
        bits = [without_broadcast(t).view(_BITS[t.element_size()]) for t in scores]
        if stamps != self._stamps or not all(map(torch.equal, bits, self._copies)):
            self.answers.update(dict.fromkeys(self.answers))
            self._stamps, self._copies = stamps, [tensor.clone() for tensor in bits]
