"""The callback that checkpoints a stage, at moments from which it can go on exactly."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pytorch_lightning import Callback, Trainer

from grammar_torch.training.modules.base import GrammarModule
from grammar_torch.training.restarts.continuation import trainer_state
from grammar_torch.training.restarts.restart import Restart
from grammar_torch.training.runs.callbacks import Clock
from grammar_torch.training.runs.journal import Journal


@dataclass(eq=False, repr=False)
class Checkpoints(Callback):
    """Checkpoints `state()` between two steps of `restart`, whenever the journal wants it."""

    restart: Restart
    journal: Journal
    clock: Clock
    state: Callable[[], dict[str, Any]]
    _is_put_off: bool = False

    def on_train_batch_start(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if module.progress.step:
            self._write_if_due(trainer)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        # Lightning has yet to call the module's own hook, and to step a scheduler on a plateau.
        has_hook = type(module).on_train_epoch_end is not GrammarModule.on_train_epoch_end
        self._is_put_off = has_hook or any(
            c.reduce_on_plateau for c in trainer.lr_scheduler_configs
        )
        if not self._is_put_off:
            self._write_if_due(trainer)

    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        if self._is_put_off:
            self._write_if_due(trainer)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.on_train_epoch_start(trainer, module)

    def _write_if_due(self, trainer: Trainer) -> None:
        if self.journal.checkpoint_is_due():
            self.clock.pause()
            self.restart.trainer = trainer_state(trainer)
            self.journal.checkpoint(self.state)
            self.clock.resume()
