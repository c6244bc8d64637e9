"""The Lightning callbacks that a stage attaches to each of its Trainers."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer

from grammar_torch.display.metrics import Row
from grammar_torch.errors import warn
from grammar_torch.grammar import Grammar
from grammar_torch.training.launch.processes import Processes
from grammar_torch.training.restarts.restart import Restart
from grammar_torch.training.runs.journal import Journal
from grammar_torch.training.settings import AGREEMENT, Stage


def as_cost(figure: str, value: float) -> float:
    """Return the `value` of a validation `figure`, with the sign that makes lower better."""
    return -value if figure.endswith(("accuracy", "f1", AGREEMENT)) else value


class Clock(Callback):
    """Times each iteration, and stops the stage after `limit` seconds."""

    def __init__(self, limit: float | None, processes: Processes) -> None:
        self.limit, self.processes = limit, processes
        self.began = self._lap = self._paused = time.perf_counter()
        self.out_of_time = False

    def elapsed(self) -> float:
        return time.perf_counter() - self.began

    def check(self) -> None:
        """Update `out_of_time` by the clock of rank 0, so that all ranks stop at the same step."""
        if limit := self.limit:
            self.out_of_time = self.processes.on_rank_zero(lambda: self.elapsed() >= limit)

    def lap(self) -> float:
        """Return the duration in seconds of the iteration that just ended, and start the next."""
        started, self._lap = self._lap, time.perf_counter()
        return self._lap - started

    def pause(self) -> None:
        """Exclude the time until `resume` from the iteration, as for validation and checkpoints."""
        self._paused = time.perf_counter()

    def resume(self) -> None:
        self._lap += time.perf_counter() - self._paused

    def on_train_start(self, *_: Any) -> None:
        self._lap = math.nan

    def on_train_epoch_start(self, *_: Any) -> None:
        if math.isnan(self._lap):  # Exclude chart scheduling and EM's initial E step.
            self._lap = time.perf_counter()

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self.check()
        trainer.should_stop |= self.out_of_time

    def on_validation_start(self, *_: Any) -> None:
        self.pause()

    def on_validation_end(self, *_: Any) -> None:
        self.resume()


# No repr, since each Trainer formats its callbacks for a debug log, which would print every tensor.
@dataclass(eq=False, repr=False)
class Reseeder(Callback):
    """Seeds torch before each step, so that dropout draws the same masks after a resume.

    The seed is a hash of the step's number and `keys`: the run's seed, stage, restart and rank.
    """

    keys: tuple[int, ...]

    def on_train_batch_start(self, trainer: Trainer, module: Any, *_: Any) -> None:
        on_cpu = module.device.type == "cpu"  # A CPU run must not reseed the caller's GPUs.
        seed = torch.default_generator.manual_seed if on_cpu else torch.manual_seed
        seed(hash((*self.keys, module.progress.updates)))


@dataclass(eq=False, repr=False)
class Validation(Callback):
    """Enables Lightning's validation loop every `stage.report_every` iterations.

    Lightning's own interval counts the epochs of one Trainer, but a restart spans several Trainers.
    Reports follow restart 0 in the first round, and then the leader of the round before.

    Args:
        stage: The stage's settings.
        is_reported: Whether this is the one restart that is validated for progress reports. A
            restart with a plateau scheduler is validated in any case, as that may read the figures.
        stops_early: Whether early stopping is on. Then every restart is validated, also after its
            last iteration.
    """

    stage: Stage
    is_reported: bool
    stops_early: bool
    _iteration: int = 0

    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        module.held_out, self._iteration = {}, module.progress.iteration + 1

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        due = self._iteration % (self.stage.report_every or 1) == 0
        ends = trainer.should_stop or self._iteration == self.stage.iterations
        on_plateau = any(each.reduce_on_plateau for each in trainer.lr_scheduler_configs)
        wanted = (due or ends) if self.stops_early else (due and (self.is_reported or on_plateau))
        trainer.limit_val_batches = 1.0 if wanted else 0


@dataclass(eq=False, repr=False)
class Recorder(Callback):
    """After each iteration, records its metrics, keeps the weights, and applies early stopping.

    `number` is the number of the stage. If `agreement` is given, it measures every iteration, and
    the weights that agree best are kept, with or without patience.
    """

    restart: Restart
    number: int
    stage: Stage
    stops_early: bool
    journal: Journal
    clock: Clock
    agreement: Callable[[Grammar], float] | None = None

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        restart, stage = self.restart, self.stage
        keys: Row = {"stage": self.number, "restart": restart.restart}
        keys |= {"iteration": restart.iteration, "seconds": self.clock.lap()}
        if self.agreement:
            self.clock.pause()
            module.held_out[AGREEMENT] = self.agreement(restart.grammar)
            self.clock.resume()
        row = keys | module.metrics() | module.held_out
        score = as_cost(stage.monitor, row.get(stage.monitor, math.nan))
        if self.agreement:
            restart.check_early_stopping(score, stage.patience or math.inf)
            restart.agreement = -(restart.kept_score or 0)
        elif self.stops_early and stage.patience and not math.isnan(score):
            restart.check_early_stopping(score, stage.patience)
        elif restart.kept_score is None:
            if self.stops_early and "valid_loss" in row:
                warn(f"Validation gave no {stage.monitor} for patience. Monitor valid_loss.", 1)
            restart.keep_weights()
        restart.stopped |= module.progress.converged
        trainer.should_stop |= restart.stopped
        self.journal.add(row)
        module.log_epoch(keys | module.held_out)
