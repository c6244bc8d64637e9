"""`Distribution.expand`: repeat one sentence over a batch, or add axes in front of the batch."""

import copy
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints, kl_divergence, register_kl

from grammar_torch.chart.inputs.arguments import checked_shape
from grammar_torch.chart.inputs.derivations import Derivations
from grammar_torch.chart.interop.query_cache import CachingDistribution
from grammar_torch.errors import ChartError
from grammar_torch.runtime.nesting import TensorHolder, map_tensors

# The methods that give one number for each sentence.
_TOTALS = "score", "bracket_loss", "loss", "margin_loss", "entropy", "cross_entropy", "kl"


class Expandable(CachingDistribution):
    """A distribution whose `batch_shape` is `[B]`."""

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Any:
        """Return the distribution with a `batch_shape` of `[..., B]`. A B of 1 may grow too.

        Axes in front of B hold equal copies, which are sampled independently. With such axes the
        queries are the attributes, `sample`, `rsample`, and the methods that give a number for each
        sentence.
        """
        shape = _checked_expansion(self.batch_shape, batch_shape)
        flat = self if shape[-1:] == self.batch_shape else self._repeated(shape[-1])
        return Expanded(flat, shape[:-1]) if len(shape) > 1 else flat

    def _repeated(self, sentences: int) -> Self:
        """Return a copy whose one sentence is repeated. A subclass updates its own attributes."""
        twin = copy.copy(self)
        Distribution.__init__(twin, torch.Size([sentences]), self.event_shape, validate_args=False)
        return twin


class Expanded(TensorHolder, Distribution):
    """Equal copies of a batch. Each answer is computed once, but samples are independent."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.dependent

    def __init__(self, base: Any, copies: torch.Size) -> None:
        self.base, self.copies = base, copies
        super().__init__(copies + base.batch_shape, base.event_shape, validate_args=False)

    def __repr__(self) -> str:
        return f"{self.base!r}.expand({list(self.batch_shape)})"

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Any:
        return self.base.expand(_checked_expansion(self.batch_shape, batch_shape))

    def sample(self, sample_shape: Any = (), **options: Any) -> Any:
        return self.base.sample(
            checked_shape("sample_shape", sample_shape) + self.copies, **options
        )

    def rsample(self, sample_shape: Any = (), **options: Any) -> Any:
        shape = checked_shape("sample_shape", sample_shape) + self.copies
        return self.base.rsample(shape, **options)

    def log_prob(self, value: Any) -> Tensor:
        return self._broadcast(self.base.log_prob, value)

    @property
    def entropy(self) -> Any:
        return self.__getattr__("entropy")  # A method of ours, and a property of the peers'.

    @property
    def mode(self) -> Any:
        return self.argmax

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "base":
            raise AttributeError(name)
        member = getattr(self.base, name)
        if isinstance(member, Tensor | Derivations | tuple):
            return self._copied(member)
        if name in _TOTALS:
            return functools.partial(self._broadcast, member)
        raise AttributeError(f"An expanded distribution has no {name}: ask its `base` instead.")

    def _copied(self, answer: Any) -> Any:
        return map_tensors(lambda tensor: tensor.expand(*self.copies, *tensor.shape), answer)

    def _broadcast(self, method: Any, *given: Any, **options: Any) -> Tensor:
        totals = method(
            *(each.base if isinstance(each, Expanded) else each for each in given), **options
        )
        return totals.expand(torch.broadcast_shapes(totals.shape, self.batch_shape))


@register_kl(Expanded, Expanded)
def _kl_divergence(p: Expanded, q: Expanded) -> Tensor:
    shape = torch.broadcast_shapes(p.batch_shape, q.batch_shape)
    return kl_divergence(p.base, q.base).expand(shape)


def _checked_expansion(old: torch.Size, new: Sequence[int]) -> torch.Size:
    shape = checked_shape("batch_shape", new) if tuple(new) != old else old
    pairs = zip(reversed(old), reversed(shape), strict=False)
    if len(shape) < len(old) or any(before not in (1, after) for before, after in pairs):
        raise ChartError(f"batch_shape is {list(shape)}: expected one that {list(old)} expands to.")
    return shape
