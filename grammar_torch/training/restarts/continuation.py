"""Making each of a restart's Trainers go on exactly where the one before it stopped."""

import copy
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, Trainer
from torch import Tensor
from torch.optim import Optimizer

from grammar_torch.errors import warn
from grammar_torch.training.restarts.restart import Restart

_DATA = bool, int, float, str, set, frozenset, Tensor, np.ndarray, np.generic, type(None)
# In a snapshot, these keys stand for an object's own state, and for what is made anew each time.
_STATE, _FRESH = "$state", "$fresh"
# These options of an optimiser follow the device, which may change on resuming.
_OF_THE_DEVICE = ("fused", "foreach", "capturable")


def trainer_state(trainer: Trainer) -> dict[str, Any]:
    """Return what `Continuation` gives to the next Trainer, as data that a checkpoint can hold."""
    configs, metrics = trainer.lr_scheduler_configs, trainer.callback_metrics
    return {
        "optimizers": [_snapshot(each.state_dict()) for each in trainer.optimizers],
        "schedulers": [_snapshot(each.scheduler.state_dict()) for each in configs],
        # A scheduler sees the latest value, which may be from an earlier pass.
        "monitored": {c.monitor: metrics[c.monitor] for c in configs if c.monitor in metrics},
        "precision": trainer.precision_plugin.state_dict(),
        "global_step": trainer.global_step,
    }


@dataclass(eq=False, repr=False)
class Continuation(Callback):
    """Gives a new Trainer the optimisers, schedulers and counters of `restart`.

    The counters are `current_epoch`, `global_step` and `batch_idx`, on which the frequency of a
    scheduler and a user's own module depend. `iterations` is the length of the whole stage.
    """

    restart: Restart
    iterations: int

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        # `configure_optimizers` may ask for `max_epochs` or `estimated_stepping_batches`. It must
        # get those of the whole stage, whichever part of it this Trainer has.
        loop, progress = trainer.fit_loop, module.progress
        self._until, self._step = progress.iteration + (loop.max_epochs or 0), progress.step
        loop.max_epochs, progress.step = self.iterations, 0

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        loop, progress = trainer.fit_loop, module.progress
        loop.max_epochs, progress.step = self._until, self._step
        _set(loop.epoch_progress.current, progress.iteration)
        _set(loop.epoch_progress.total, progress.iteration)
        steps = loop.epoch_loop.manual_optimization.optim_step_progress
        if module.automatic_optimization:
            steps = loop.epoch_loop.automatic_optimization.optim_progress.optimizer.step
        _set(steps.total, self.restart.trainer.get("global_step", progress.updates))
        if progress.step:
            loop._combined_loader = None  # Such an estimate has loaded the whole pass.
            batches: Any = loop.epoch_loop.batch_progress

            def skip_done_batches() -> None:
                del batches.reset_on_run
                batches.reset_on_run()
                _set(batches.current, progress.step)

            # No hook runs between this reset and the first batch.
            batches.reset_on_run = skip_done_batches

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        state, configs = self.restart.trainer, trainer.lr_scheduler_configs
        module.logs_metrics |= any(each.monitor for each in configs)
        for optimizer, saved in zip(trainer.optimizers, state.get("optimizers", ()), strict=False):
            _load_optimizer(optimizer, saved)
        for config, saved in zip(configs, state.get("schedulers", ()), strict=False):
            _restored({_STATE: saved}, config.scheduler)
        trainer.callback_metrics.update(state.get("monitored", {}))
        if state.get("precision"):
            trainer.precision_plugin.load_state_dict(state["precision"])

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.restart.trainer = trainer_state(trainer)


def _set(tracker: Any, count: int) -> None:
    """Set every counter of one of Lightning's progress trackers."""
    vars(tracker).update(dict.fromkeys(vars(tracker), count))


def _load_optimizer(optimizer: Optimizer, saved: dict[str, Any]) -> None:
    fresh = optimizer.state_dict()
    state = fresh | _restored(saved, fresh)
    if groups := fresh.get("param_groups"):
        # A callback may have added groups to the earlier Trainer's optimiser.
        state["param_groups"] = [
            old | {name: new[name] for name in _OF_THE_DEVICE if name in new}
            for old, new in zip(state["param_groups"], groups, strict=False)
        ]
    optimizer.load_state_dict(state)


def _snapshot(value: Any) -> Any:
    """Return a state dict without its functions, or its references to the Trainer's objects."""
    if isinstance(value, _DATA):
        return value
    if isinstance(value, dict):
        return {key: _snapshot(item) for key, item in value.items()}
    if isinstance(value, list | tuple | deque):
        return (tuple if isinstance(value, tuple) else list)(map(_snapshot, value))
    if not (callable(value) or isinstance(value, Optimizer | Trainer | torch.dtype | torch.device)):
        if hasattr(value, "state_dict"):  # A scheduler may hold another.
            return {_STATE: _snapshot(value.state_dict())}
        warn(
            f"The optimiser or scheduler holds a {type(value).__name__}, which starts afresh in "
            "each round and on resuming. If it changes, have state_dict return it as numbers.",
            stacklevel=1,
        )
    return {_FRESH: True}


def _restored(saved: Any, fresh: Any) -> Any:
    """Undo `_snapshot`. Classes and functions come from `fresh`, the same part of a new object."""
    if isinstance(saved, dict) and _STATE in saved:
        fresh.load_state_dict(_restored(saved[_STATE], fresh.state_dict()))
    if isinstance(saved, dict) and saved.keys() & {_STATE, _FRESH}:
        return fresh
    if isinstance(saved, dict):
        known = fresh if isinstance(fresh, dict) else {}
        made = copy.copy(known)  # It may be a Counter or a defaultdict.
        made.clear()
        for key, item in saved.items():
            made[key] = _restored(item, known.get(key))
        return made
    if isinstance(saved, list | tuple):
        twins = iter(fresh if isinstance(fresh, list | tuple | deque) else ())
        items = [_restored(item, next(twins, None)) for item in saved]
        return deque(items, fresh.maxlen) if isinstance(fresh, deque) else type(saved)(items)
    return saved
