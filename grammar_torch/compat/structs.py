"""torch-struct's two interfaces: a distribution, and an algorithm that is given a semiring."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
import torch_struct
from torch import Tensor

from grammar_torch.chart import Derivations, ParseDistribution
from grammar_torch.chart.extending import (
    Brackets,
    GumbelCRF,
    Lengths,
    cached,
    log_math,
    opaque,
    opaque_and_random,
    sealed,
)
from grammar_torch.compat.adapter import Adapter
from grammar_torch.errors import ChartError
from grammar_torch.runtime.nesting import map_tensors
from grammar_torch.runtime.torch_internals import is_transforming


class StructDistribution(Adapter):
    """torch-struct's `StructDistribution`. A subclass lays out its trees and its marginals."""

    struct: ClassVar[type["Struct"]]

    def __init__(
        self,
        distribution: ParseDistribution,
        event_shape: Sequence[int],
        given: tuple[Any, Lengths | None, Brackets | None],
    ) -> None:
        super().__init__(distribution, event_shape)
        self.log_potentials, self.lengths, self.brackets = given

    @property
    def partition(self) -> Tensor:
        """`[B]`: log Z, under torch-struct's name for it."""
        return self.distribution.log_partition

    @property
    def count(self) -> Tensor:
        """`[B]`: the number of derivations."""
        return self.distribution.count

    @property
    @opaque
    @cached
    def marginals(self) -> Any:
        """The expected count of each part, in the layout of the potentials."""
        return self._marginals()

    @property
    @opaque
    @cached
    def argmax(self) -> Any:
        """The Viterbi tree's parts, as counts in the layout of `marginals`."""
        return self._best()

    @property
    def mode(self) -> Any:
        return self.argmax

    @opaque
    def kmax(self, k: int) -> Tensor:
        """Return the log weights of the k best derivations, `[k, B]`.

        Past a sentence's last derivation the weight is -inf, and `topk` gives no spans.
        """
        return self.distribution.score(self.distribution.topk(k))

    @opaque
    def topk(self, k: int) -> Any:
        """Return the k best derivations as counts like `argmax`, with a first axis for k."""
        return self._ranked(self._one_hot(self.distribution.topk(k)))

    @opaque_and_random
    def sample(self, sample_shape: Sequence[int] = ()) -> Any:
        """Draw derivations as counts like `argmax`, with `sample_shape` in front."""
        return self._one_hot(self.distribution.sample(sample_shape))

    def gumbel_crf(self, temperature: float = 1.0) -> Any:
        """Draw one derivation, whose gradient is the straight-through one at `temperature`.

        Each span and sentence has its own noise. In torch-struct they all share theirs.
        """
        return self.marginals_under(GumbelCRF(temperature))

    @opaque_and_random
    def marginals_under(self, semiring: Any) -> Any:
        """Return the gradients of the sum in `semiring`, in the layout of `marginals`."""
        return self._gradients(semiring)

    def to_event(self, sequence: Any, extra: Any, lengths: Lengths | None = None) -> Any:
        """Convert one-hot span charts to counts of parts, by `struct.to_parts`."""
        return self.struct.to_parts(sequence, extra, self.lengths if lengths is None else lengths)

    def from_event(self, event: Any) -> Any:
        """Convert counts of parts to one-hot span charts, by `struct.from_parts`."""
        return self.struct.from_parts(event)

    def _struct(self, sr: Any = None) -> "Struct":
        brackets = self.brackets
        if brackets is not None and not is_transforming():  # The caller's lists may have changed.
            brackets = self.distribution._forest.brackets[: self.batch_shape[0]]
        return self.struct(sr or torch_struct.LogSemiring, brackets=brackets)

    def _best(self) -> Any:
        return self._one_hot(self.distribution.argmax)

    def _ranked(self, events: Any) -> Any:
        return events

    def _marginals(self) -> Any:
        raise NotImplementedError

    def _gradients(self, semiring: Any) -> Any:
        raise NotImplementedError

    def _one_hot(self, derivations: Derivations) -> Any:
        raise NotImplementedError


class Struct:
    """torch-struct's algorithm object. Its exact semirings take our fast passes, and others not."""

    def __init__(
        self, semiring: Any = torch_struct.LogSemiring, *, brackets: Brackets | None = None
    ) -> None:
        self.semiring, self.brackets = semiring, brackets

    @sealed
    def sum(
        self,
        logpotentials: Any,
        lengths: Lengths | None = None,
        _raw: bool = False,
        *,
        brackets: Brackets | None = None,
    ) -> Tensor:
        """Return the semiring's sum over each sentence's trees, `[B]`.

        The arguments are those of the distribution. `_raw` puts the semiring's own axis first.

        `StdSemiring` takes weights of zero or more, and has no `marginals`. A semiring of your own
        runs in float64, without the fast passes. torch-struct's `logpartition` is not offered,
        since it returns torch-struct's own tables.
        """
        semiring, brackets = self.semiring, self.brackets if brackets is None else brackets
        if semiring in (torch_struct.KLDivergenceSemiring, torch_struct.CrossEntropySemiring):
            p, q = (self._distribution(each, lengths, brackets) for each in logpotentials)
            total = p.kl(q) if semiring is torch_struct.KLDivergenceSemiring else p.cross_entropy(q)
            return torch.stack([p.partition, q.partition, total]) if _raw else total
        if semiring is torch_struct.StdSemiring:  # Its potentials are weights, not logarithms.
            logpotentials = map_tensors(log_math.log, logpotentials)
        trees = self._distribution(logpotentials, lengths, brackets)
        if semiring is torch_struct.EntropySemiring:
            return torch.stack([trees.partition, trees.entropy]) if _raw else trees.entropy
        if _is_k_best(semiring):
            return trees.kmax(semiring.size()) if _raw else trees.max
        if semiring is torch_struct.MaxSemiring:
            total = trees.max
        elif semiring is torch_struct.LogSemiring:
            total = trees.partition
        elif semiring is torch_struct.StdSemiring:
            total = trees.partition.exp()
        else:
            total = trees.distribution.with_semiring(semiring).total
        return total.unsqueeze(0) if _raw else total

    @sealed
    def _marginals(self, given: Any, lengths: Any, brackets: Brackets | None, raw: bool) -> Any:
        semiring = self.semiring
        if semiring is torch_struct.StdSemiring:
            raise ChartError(
                "StdSemiring has no marginals here: take the gradient of `sum`, or give "
                "LogSemiring the logarithms of the potentials."
            )
        trees = self._distribution(given, lengths, self.brackets if brackets is None else brackets)
        if _is_k_best(semiring) and raw:
            return trees.topk(semiring.size())
        if _is_k_best(semiring) or semiring is torch_struct.MaxSemiring:
            events = trees.argmax
        elif semiring in (torch_struct.LogSemiring, torch_struct.EntropySemiring):
            events = trees.marginals
        elif semiring is torch_struct.SampledSemiring:
            events = trees.sample()
        else:
            events = trees.marginals_under(semiring)
        return trees._ranked(map_tensors(lambda part: part[None], events)) if raw else events

    @staticmethod
    def to_parts(spans: Tensor, extra: Any, lengths: Lengths | None = None) -> Any:
        """Return `spans` as they are, since the parts of a span CRF are its spans."""
        return spans

    @staticmethod
    def from_parts(spans: Any) -> tuple[Tensor, Any]:
        """Return `spans` as they are, and None for torch-struct's `extra`."""
        return spans, None

    def _distribution(
        self, potentials: Any, lengths: Lengths | None, brackets: Brackets | None
    ) -> StructDistribution:
        raise NotImplementedError


def _is_k_best(semiring: Any) -> bool:
    """torch-struct makes a new class for each k."""
    names = getattr(semiring, "__module__", ""), getattr(semiring, "__name__", "")
    return names == (torch_struct.KMaxSemiring.__module__, "KMaxSemiring")
