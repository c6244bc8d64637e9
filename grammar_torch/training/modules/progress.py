"""How far training has come, and the loss of the pass under way."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, Trainer
from torch import Tensor

from grammar_torch.training.data.loader import Batch


def loss_totals(scores: Tensor, batch: Batch) -> Tensor:
    """[nats, tokens] of the sentences that have a derivation, and the number that have none."""
    values = scores.detach().cpu().double().numpy()  # On so few numbers, numpy is the quicker.
    derived = values != -math.inf
    totals = [-values[derived].sum(), batch.lengths[derived].sum(), (~derived).sum()]
    return torch.from_numpy(np.array(totals))


def bits_per_token(nats: float, tokens: float) -> float:
    return nats / tokens / math.log(2) if tokens else math.inf


@dataclass
class Progress:
    """How far training has come. It is the same in every process, and is part of a checkpoint."""

    iteration: int = 0  # Whole passes.
    step: int = 0  # Batches of the pass under way.
    updates: int = 0  # Batches of all passes.
    totals: list[float] = field(default_factory=lambda: [0.0, 0.0, 0.0])  # The pass's `tally`.
    loss: float | None = None  # Bits per token over the last whole pass.
    no_derivation: int = 0  # Sentences left out of that loss.
    converged: bool = False


class StepCounter(Callback):
    """Lightning saves a checkpoint after other callbacks, but before the module's own hooks."""

    def on_train_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Batch, batch_idx: int
    ) -> None:
        module.progress.step += 1
        module.progress.updates += 1
        if trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches:
            self._end_epoch(trainer, module)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        # A pass that was told to stop counts as a whole one. One that ran out of steps can go on.
        if module.progress.step and trainer.should_stop:
            self._end_epoch(trainer, module)

    def _end_epoch(self, trainer: Trainer, module: Any) -> None:
        module.finish_epoch()
        module.progress.iteration += 1
        trainer.should_stop |= module.progress.converged
