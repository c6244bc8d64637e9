"""Log space for a recurrence that multiplies by the same large matrices at every step."""

from functools import cached_property

import torch
from torch import Tensor

from grammar_torch.chart.numerics import log_math, products
from grammar_torch.chart.semirings import Log

# Up to this many summands, an `exp` for each costs less than shifting and checking does.
_FEW_SUMMANDS = 2**14


class Factor:
    """The right side of a product `[..., inner, columns]`, exponentiated at most once."""

    def __init__(self, logs: Tensor) -> None:
        self.logs = logs

    @cached_property
    def shift(self) -> Tensor:
        return log_math.shift(self.logs.detach().amax(-2, keepdim=True))

    @cached_property
    def weights(self) -> Tensor:
        return (self.logs - self.shift).exp()

    @cached_property
    def present(self) -> Tensor:
        return (self.logs > -torch.inf).float()


class CheckedLog(Log):
    """Multiplies in real numbers, and redoes in true log space any product that underflowed."""

    def matmul(self, a: Tensor, b: Tensor | Factor) -> Tensor:
        logs = b.logs if isinstance(b, Factor) else b
        if a.numel() * logs.shape[-1] <= _FEW_SUMMANDS:
            return super().matmul(a, logs)
        if not isinstance(b, Factor):
            # Over the splits of a span one side grows as the other shrinks, so level them first.
            level = b.detach().amax(-1, keepdim=True)
            a, b = a + level.mT, Factor(b - log_math.shift(level))
        shift = log_math.shift(a.detach().amax(-1, keepdim=True))
        product = products.matmul((a - shift).exp(), b.weights)
        small = product < log_math.smallest_exact(product.dtype)
        if small.any() and (small & ((a > -torch.inf).float() @ b.present > 0)).any():
            return super().matmul(a, b.logs)
        return log_math.log(product) + shift + b.shift
