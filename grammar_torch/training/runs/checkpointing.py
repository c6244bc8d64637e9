"""The callback that checkpoints a stage, and carries an optimiser from Trainer to Trainer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pytorch_lightning import Callback, Trainer

from grammar_torch.training.restarts.restart import Restart
from grammar_torch.training.runs.callbacks import Clock
from grammar_torch.training.runs.journal import Journal


@dataclass(eq=False, repr=False)
class Checkpoints(Callback):
    """Carries a restart's optimiser state between Trainers, and checkpoints `state()` when due."""

    restart: Restart
    journal: Journal
    clock: Clock
    state: Callable[[], dict[str, Any]]

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if self.restart.optimizer:
            optimizer = trainer.optimizers[0]
            optimizer.load_state_dict(optimizer.state_dict() | {"state": self.restart.optimizer})

    def on_train_batch_start(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if module.progress.step:
            self.on_train_epoch_end(trainer, module)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if self.journal.checkpoint_is_due():
            self.clock.pause()
            self.on_train_end(trainer, module)
            self.journal.checkpoint(self.state)
            self.clock.resume()

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.restart.optimizer = trainer.optimizers[0].state_dict()["state"]
