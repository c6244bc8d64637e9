"""Steps in which the host never waits for the device, as a CUDA graph requires."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from torch import Tensor


@dataclass
class DeferredChecks:
    """What the chart would have asked the device during a `without_sync` block."""

    exact: bool
    failed: Tensor | bool = False
    """On the device: whether a result of the block may be wrong, and must be computed again."""

    def note(self, failures: Tensor) -> None:
        self.failed = failures.any() | self.failed


_deferred: ContextVar[DeferredChecks | None] = ContextVar("deferred_checks", default=None)


@contextmanager
def without_sync(*, exact: bool = False) -> Iterator[DeferredChecks]:
    """Let the chart read nothing back from the device. The caller must then read `failed`.

    It is set where underflow could have changed a result, or a length on the device is out of
    range. With `exact`, sums run in true log space, which is slower and cannot underflow.

    >>> import torch, grammar_torch as gt
    >>> with without_sync() as checks:
    ...     weights = torch.zeros(1, 3, 1), torch.zeros(1, 1, 1), torch.zeros(1)
    ...     log_z = gt.ParseDistribution(*weights).log_partition
    >>> bool(checks.failed)
    False
    """
    checks = DeferredChecks(exact)
    token = _deferred.set(checks)
    try:
        yield checks
    finally:
        _deferred.reset(token)


def deferred_checks() -> DeferredChecks | None:
    """Those of the enclosing `without_sync` block, if there is one."""
    return _deferred.get()
