"""Answers that are kept for as long as the scores behind them stay as they were."""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from grammar_torch.runtime.nesting import TensorHolder, map_tensors, tensors_in
from grammar_torch.runtime.synchronisation import deferred_checks

Result = TypeVar("Result")
Key = tuple[str, bool, bool]
_BITS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


class Remembering(TensorHolder, Distribution):
    """A distribution whose every answer is for its scores as they are now.

    A version counter misses writes through `.data` or NumPy, and inference tensors have none, so
    only a copy of the scores can show that an answer still holds. A training step asks each query
    once, and should not pay for that copy: an answer is kept only when it is asked for again.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.dependent

    def __init__(self, batch_shape: torch.Size, event_shape: Sequence[int] = ()) -> None:
        super().__init__(batch_shape, torch.Size(event_shape), validate_args=False)
        self._memory = _Memory()

    def __getstate__(self) -> dict[str, Any]:
        """A copy starts afresh: kept answers belong to the graph of the original's scores."""
        return vars(self) | {"_memory": _Memory()}

    def _scores(self) -> Sequence[Tensor]:
        """The caller's tensors that the answers depend on."""
        raise NotImplementedError

    def _keep(self, query: str, answer: object) -> None:
        """Keep what another query found on its way."""
        if not deferred_checks():
            self._memory.hold_to(self._scores())
            self._memory.keep(_key(query), answer)


def remembered(query: Callable[[Any], Result]) -> Callable[[Any], Result]:
    """Keep the answer of a repeated query, and hand out copies that the caller may change."""

    @functools.wraps(query)
    def recall(self: Remembering) -> Result:
        if deferred_checks():  # Comparing the scores would wait, and the answer is unchecked.
            return query(self)
        key, memory = _key(query.__name__), self._memory
        if key not in memory.answers:
            memory.answers[key] = None
            answer = query(self)
            # A loss is often scaled in place, and backward may need it as it was.
            return map_tensors(Tensor.clone, answer) if getattr(answer, "ndim", 0) == 1 else answer
        memory.hold_to(self._scores())
        if memory.answers[key] is None:
            memory.keep(key, query(self))
        return map_tensors(Tensor.clone, memory.answers[key])

    return recall


def _key(query: str) -> Key:
    """An answer with a graph and one without cannot serve as each other."""
    return query, torch.is_grad_enabled(), torch.is_inference_mode_enabled()


class _Memory:
    def __init__(self) -> None:
        self.answers: dict[Key, Any] = {}  # None where only asked for.
        self._stamps: list[Any] = []
        self._copies: list[Tensor] = []

    def keep(self, key: Key, answer: object) -> None:
        """Until a backward pass reaches it, which frees its graph."""
        self.answers[key], reference = answer, weakref.ref(self)

        def forget(_: Tensor) -> None:
            if memory := reference():
                memory.answers[key] = None

        for tensor in tensors_in(answer):
            if tensor.requires_grad:
                tensor.register_hook(forget)

    def hold_to(self, scores: Sequence[Tensor]) -> None:
        """Forget every answer unless `scores` are what they were at the last call."""
        stamps = [
            (id(t), t.shape, t.dtype, t.device, t.requires_grad, t.is_inference() or t._version)
            for t in scores
        ]
        bits = [_bits(tensor) for tensor in scores]
        if stamps != self._stamps or not all(map(torch.equal, bits, self._copies)):
            self.answers.update(dict.fromkeys(self.answers))
            self._stamps, self._copies = stamps, [tensor.clone() for tensor in bits]


def _bits(tensor: Tensor) -> Tensor:
    """As integers, so that a NaN in the padding equals itself; an expanded axis only once."""
    once = tuple(slice(None) if stride else slice(1) for stride in tensor.stride())
    return tensor.detach()[once].view(_BITS[tensor.element_size()])
