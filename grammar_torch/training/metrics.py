"""The scores of parses as `torchmetrics` metrics, which add up over batches and processes."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from grammar_torch.corpus.corpus import SentenceLike
from grammar_torch.evaluation import EvalbParams, unlabelled_f1
from grammar_torch.evaluation.evalb_scoring import valid_counts
from grammar_torch.files.storage import PathLike

# A sentence's F1 is summed in these units. Integers add exactly, and no cast rounds them.
_UNIT = 2**32


class _Percentage(Metric):
    """The ratio of two sums of integers."""

    is_differentiable, higher_is_better, full_state_update = False, True, False
    part: Tensor
    whole: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for name in "part", "whole":
            self.add_state(name, torch.tensor(0), dist_reduce_fx="sum")

    def compute(self) -> Tensor:
        """Return the percentage over all that `update` was given, or 0 if that was nothing."""
        return 100 * (self.part / self.whole.clamp_min(1))


class LabelledF1(_Percentage):
    """The labelled bracket F1 of `evalb`, as a `torchmetrics` metric.

    Args:
        params: An `EvalbParams` or a `.prm` file. The default scores as COLLINS.prm does.
        **options: Those of any `torchmetrics.Metric`.
    """

    def __init__(self, params: EvalbParams | PathLike | None = None, **options: Any) -> None:
        super().__init__(**options)
        params = params or EvalbParams()
        self.params = params if isinstance(params, EvalbParams) else EvalbParams.read(params)

    def update(self, parses: Iterable[SentenceLike | None], gold: Iterable[SentenceLike]) -> None:
        """Count a batch. As in every metric, the predictions come first."""
        counts = valid_counts(gold, parses, self.params)
        self.part += 2 * sum(each.matched for each in counts)
        self.whole += sum(each.gold + each.test for each in counts)


class SentenceF1(_Percentage):
    """The unlabelled sentence F1 of `unlabelled_f1`, as a `torchmetrics` metric.

    Args:
        **options: Those of any `torchmetrics.Metric`.
    """

    def update(self, parses: Iterable[SentenceLike | None], gold: Iterable[SentenceLike]) -> None:
        """Count a batch. As in every metric, the predictions come first."""
        counts = unlabelled_f1(gold, parses)
        self.part += round(counts.f1_sum * _UNIT)
        self.whole += counts.sentences * _UNIT
