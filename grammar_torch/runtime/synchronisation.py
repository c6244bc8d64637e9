"""Steps in which the host never waits for the device, as a CUDA graph requires."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass
class DeferredChecks:
    """What the chart would have asked the device during a `without_sync` block."""

    exact: bool
    failed: Tensor | bool = False
    """On the device: whether a result of the block may be wrong, and must be computed again."""

    def note(self, failures: Tensor) -> None:
        """Set `failed` if any of these flags is set, without waiting for the device."""
        self.failed = failures.any() | self.failed

    def as_tensor(self) -> Tensor:
        """Return `failed` as a tensor, even if nothing has been noted."""
        return torch.tensor(False, device="cpu") if isinstance(self.failed, bool) else self.failed


_deferred: ContextVar[DeferredChecks | None] = ContextVar("deferred_checks", default=None)


@contextmanager
def without_sync(*, exact: bool = False) -> Iterator[DeferredChecks]:
    """Let the chart read nothing back from the device. The caller must then read `failed`.

    That flag is set if underflow or an extreme score could have changed a result, or if a length on
    the device is out of range.

    Args:
        exact: Run the sums in true log space, which is slower and cannot underflow.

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
    """Return the checks of the enclosing `without_sync` block, if there is one."""
    return _deferred.get()


def must_raise(failures: Tensor) -> bool:
    """Return whether any flag is set. Under `without_sync`, record the flags and return False."""
    if deferred := deferred_checks():
        deferred.note(failures)
    return not deferred and bool(failures.any())
