"""The counters and running loss of a training module, and the callback that advances them."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, Trainer
from torch import Tensor

from grammar_torch.training.data.loader import Batch


def loss_totals(scores: Tensor, batch: Batch) -> Tensor:
    """Sum the log-likelihoods `scores`, `[batch]`, into a float64 CPU tensor `[3]`.

    Returns:
        The loss in nats and the number of tokens, over the sentences with a derivation, and then
        the number of sentences without one.
    """
    values = scores.detach().cpu().double().numpy()  # NumPy is faster on such small arrays.
    derived = values != -math.inf
    totals = [-values[derived].sum(), batch.lengths[derived].sum(), (~derived).sum()]
    return torch.from_numpy(np.array(totals))


def bits_per_token(nats: float, tokens: float) -> float:
    """Convert a total loss in nats to bits per token. Without tokens, return infinity."""
    return nats / tokens / math.log(2) if tokens else math.inf


def added(totals: dict[str, float], more: dict[str, float]) -> dict[str, float]:
    """Return the sums of two sets of named totals."""
    return totals | {name: totals.get(name, 0.0) + value for name, value in more.items()}


@dataclass
class Progress:
    """The state of training, identical on all ranks. The field names are checkpoint keys."""

    iteration: int = 0  # Completed epochs.
    step: int = 0  # Completed steps of the current epoch.
    updates: int = 0  # Completed steps of all epochs.
    totals: list[float] = field(default_factory=lambda: [0.0, 0.0, 0.0])  # Summed `loss_totals`.
    loss: float | None = None  # Of the last completed epoch.
    no_derivation: int = 0  # Sentences left out of that loss.
    converged: bool = False
    parts: dict[str, float] = field(default_factory=dict)  # This epoch's sums of named losses.
    sentences: float = 0.0  # The number of sentences in those sums.
    figures: dict[str, float] = field(default_factory=dict)  # The last epoch's, besides `loss`.


class StepCounter(Callback):
    """A callback that advances the module's `Progress`.

    Lightning saves a checkpoint after the other callbacks but before the module's own hooks, so a
    hook of the module would update the counters too late.
    """

    def on_train_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Batch, batch_idx: int
    ) -> None:
        module.finish_step(outputs, batch)
        module.progress.step += 1
        module.progress.updates += 1
        if trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches:
            self._end_epoch(trainer, module)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        # An epoch ended by `should_stop` counts as complete. One cut off by `max_steps` can resume.
        if module.progress.step and trainer.should_stop:
            self._end_epoch(trainer, module)

    def _end_epoch(self, trainer: Trainer, module: Any) -> None:
        module.finish_epoch()
        module.progress.iteration += 1
        trainer.should_stop |= module.progress.converged
