"""Choosing a run's devices, and preserving the caller's random state and current GPU."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import torch

from grammar_torch.errors import ConfigError
from grammar_torch.runtime.devices import available_accelerator, choose_device, count_devices
from grammar_torch.training.settings import Settings

logger = logging.getLogger(__name__)


class Placement(NamedTuple):
    """The `accelerator` and `devices` arguments of a Trainer."""

    accelerator: str
    devices: int | list[int]

    @classmethod
    def of(cls, settings: Settings, processes: int) -> "Placement":
        """Return the placement that `settings` ask for, with `processes` processes on this machine.

        A device index is the first of a range: `cuda:1` with two processes uses GPUs 1 and 2.
        """
        name, is_double = settings.device or settings.accelerator, settings.precision[:2] == "64"
        if name == "auto":
            kind = available_accelerator() or "cpu"
            is_usable = count_devices(kind) >= processes and not (kind == "mps" and is_double)
            return cls(kind if is_usable else "cpu", processes)
        if name == "tpu":  # A Lightning accelerator, but not a torch device type.
            return cls(name, processes)
        device = choose_device(name)
        if device.type == "mps" and is_double:
            raise ConfigError("mps has no float64. Drop precision, or set device to cpu.")
        if device.index is None:
            return cls(device.type, processes)
        numbers = list(range(device.index, device.index + processes))
        choose_device(f"{device.type}:{numbers[-1]}")
        return cls(device.type, numbers)


def log_device(device: torch.device, processes: int) -> None:
    """Log the training device and number of processes, and mention a GPU that is left idle."""
    name = f"{device} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else device
    message = f"Training on {name}" + (f", the first of {processes} processes" * (processes > 1))
    if device.type == "cpu" and (idle := available_accelerator()):
        message += f". This machine's GPU is idle: to use it, give --device {idle}"
    logger.info(f"{message}.")


@contextmanager
def keeping_caller_state(placement: Placement) -> Iterator[None]:
    """Restore torch's random state and the current GPU on exit, since a run changes both."""
    with ExitStack() as stack:
        stack.callback(torch.set_rng_state, torch.get_rng_state())
        if placement.accelerator == "cuda":
            stack.callback(torch.cuda.set_rng_state_all, torch.cuda.get_rng_state_all())
            stack.callback(torch.cuda.set_device, torch.cuda.current_device())
        elif placement.accelerator == "mps":
            stack.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())
        yield
