"""One stage: restarts train side by side, and at intervals only the likeliest third go on."""

import logging
import math
import sys
import time
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from tqdm import tqdm

from grammar_torch.training.batches import Batch, Loader
from grammar_torch.training.candidate import Candidate
from grammar_torch.training.data import CorpusDataModule
from grammar_torch.training.folder import Row
from grammar_torch.training.journal import Journal, summary
from grammar_torch.training.settings import Stage
from grammar_torch.training.starts import merged_grammar
from grammar_torch.training.trainers import Trainers, fit, interrupt_on_sigterm

logger = logging.getLogger(__name__)

NOTE_SECONDS = 15  # Between lines of progress, where there is no terminal for a bar.


def rounds(restarts: int, iterations: int, every: int) -> Iterator[tuple[int, int]]:
    """For each round, how many restarts take part and the iteration that they train up to."""
    reached = 0
    while reached < iterations:
        reached = min(iterations, reached + every) if restarts > 1 else iterations
        yield restarts, reached
        restarts = math.ceil(restarts / 3)


class Tournament(Callback):
    """Trains `candidates`, as a callback of each one's Trainer, and records every iteration.

    The restarts in `merged` get their weights only when their turn comes. That takes a while, and
    by then the random starts have given Ctrl-C a grammar to keep.
    """

    def __init__(
        self,
        number: int,
        stage: Stage,
        data: CorpusDataModule,
        candidates: list[Candidate],
        trainers: Trainers,
        journal: Journal,
        merged: range = range(0),
    ) -> None:
        self.merged = merged
        self.whole = Batch(data.examples, stage.bracket_penalty)
        self.number, self.stage, self.data = number, stage, data
        self.candidates, self.trainers, self.journal = candidates, trainers, journal
        self.settings, self.team = trainers.settings, trainers.team
        self.restarts = len(candidates)
        self.current = candidates[0]
        self.began = self.lap = time.perf_counter()
        self.next_note = self.began + NOTE_SECONDS
        self.out_of_time = False
        self.latest: Row = {}

    def play(self) -> None:
        """Run the rounds. After `restore`, those already played find nothing to do."""
        schedule = list(
            rounds(self.restarts, self.stage.iterations or 0, self.settings.trial_iterations)
        )
        starts = [0, *(until for _, until in schedule)]
        total = sum(
            size * (until - at) for (size, until), at in zip(schedule, starts, strict=False)
        )
        shown = self.settings.progress and self.team.leads and _is_watched()
        with tqdm(
            total=total,
            desc=self.stage.method,
            disable=not shown,
            leave=False,
            miniters=0,
        ) as self.bar:
            for (size, until), start in zip(schedule, starts, strict=False):
                if size < len(self.candidates):
                    self.candidates = sorted(self.candidates, key=Candidate.rank)[:size]
                for candidate in self.candidates:
                    counted = self.bar.n + until - start
                    self._train(candidate, until)
                    self.bar.update(counted - self.bar.n)
                if self.out_of_time:
                    break
        self.journal.checkpoint(self.state)

    def leader(self) -> Candidate:
        return min(self.candidates, key=Candidate.rank)

    def final_row(self) -> Row | None:
        """The row of the grammar that the stage hands on, with H(W) and validation filled in."""
        winner = self.leader()
        row = self.journal.find(self.number, winner.restart, winner.kept_iteration)
        winner.result()
        reported = self.team.decide(
            lambda: row is None or row.keys() & {"valid_loss", "text_cross_entropy"}
        )
        if not reported:
            report = self._report(winner)
            self.journal.amend(row, report)
        return row

    def state(self) -> dict[str, Any]:
        return {
            "stage": self.number,
            "restarts": self.restarts,
            "seconds": time.perf_counter() - self.began,
            "candidates": [candidate.state() for candidate in self.candidates],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.restarts = state["restarts"]
        self.began -= state["seconds"]
        for candidate, stored in zip(self.candidates, state["candidates"], strict=True):
            candidate.restore(stored)
        self._check_clock()

    def _train(self, candidate: Candidate, until: int) -> None:
        self.current = candidate
        if candidate.iteration < until and not (candidate.stopped or self.out_of_time):
            if candidate.restart in self.merged and not candidate.module.progress.updates:
                self._merge(candidate)
            candidate.module.logs_metrics = bool(self.settings.loggers or self.settings.callbacks)
            exact = self.stage.method != "gradient"
            trainer = self.trainers.create(until - candidate.iteration, [self], exact)
            fit(trainer, candidate.module, self.data)
            candidate.stopped |= trainer.should_stop and not self.out_of_time

    def _merge(self, candidate: Candidate) -> None:
        make = partial(
            merged_grammar, self.settings, self.whole, candidate.grammar, candidate.restart
        )
        candidate.grammar.load_state_dict(self.team.decide(lambda: make().state_dict()))

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        interrupt_on_sigterm()  # Lightning has just put its own handler in.
        if self.current.optimizer:
            optimizer = trainer.optimizers[0]
            optimizer.load_state_dict(optimizer.state_dict() | {"state": self.current.optimizer})
        self.lap = math.nan

    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        if math.isnan(self.lap):  # Scheduling and EM's first counts belong to no iteration.
            self.lap = time.perf_counter()

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, index: int) -> None:
        if module.progress.step:
            self._checkpoint_if_due(trainer)
        if self.stage.method == "gradient":
            # Dropout and latent vectors then draw the same after a resume.
            place = (self.settings.seed, self.number, self.current.restart, self.team.rank)
            on_cpu = module.device.type == "cpu"  # Then the caller's GPU generators are left alone.
            seed = torch.default_generator.manual_seed if on_cpu else torch.manual_seed
            seed(hash((*place, module.progress.updates)))

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self._check_clock()
        trainer.should_stop |= self.out_of_time
        if self.stage.method != "em":
            self.bar.set_description(
                f"{self.stage.method}, batch {self.current.module.progress.step + 1}", refresh=False
            )
            self.bar.update(0)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        candidate, now = self.current, time.perf_counter()
        row: Row = {"stage": self.number, "restart": candidate.restart}
        row |= {"iteration": candidate.iteration, "seconds": now - self.lap, **module.metrics()}
        self.lap = now
        patience = self.stage.patience if self.data.corpora[1] is not None else None
        due = candidate.iteration % (self.stage.report_every or 1) == 0
        if (due and (patience or candidate is self.candidates[0])) or (
            patience and self._ends(trainer)
        ):
            row |= self._off_the_clock(lambda: self._report(candidate))
        if patience and self.stage.monitor in row:
            sign = -1 if self.stage.monitor == "valid_accuracy" else 1
            candidate.judge(sign * row[self.stage.monitor], patience)
        elif candidate.kept_score is None:
            candidate.keep()
        candidate.stopped |= module.progress.converged
        trainer.should_stop |= candidate.stopped
        self.journal.add(row)
        module.publish(
            {name: row[name] for name in row.keys() - module.metrics().keys()}
            | {"step": len(self.journal.rows)}
        )
        self._show(row)
        self._checkpoint_if_due(trainer)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.current.optimizer = trainer.optimizers[0].state_dict()["state"]

    def _ends(self, trainer: Trainer) -> bool:
        return trainer.should_stop or self.current.iteration == self.stage.iterations

    @cached_property
    def _report_loaders(self) -> tuple[Loader, Loader]:
        return self.data.report_loaders(self.stage.report_spans)

    def _report(self, candidate: Candidate) -> Row:
        return candidate.module.measure(*self._report_loaders)

    def _show(self, row: Row) -> None:
        if not self.bar.disable:
            self.latest |= row
            self.bar.set_postfix_str(
                f"restart {row['restart']}: {summary(self.latest)}", refresh=False
            )
            self.bar.update()
        elif self.settings.progress and time.perf_counter() >= self.next_note:
            self.next_note = time.perf_counter() + NOTE_SECONDS
            logger.info(f"Restart {row['restart']}, iteration {row['iteration']}: {summary(row)}")

    def _check_clock(self) -> None:
        if limit := self.stage.time_limit:
            self.out_of_time = self.team.decide(lambda: time.perf_counter() - self.began >= limit)

    def _checkpoint_if_due(self, trainer: Trainer) -> None:
        if self.journal.checkpoint_is_due():
            self.on_train_end(trainer, self.current.module)
            self._off_the_clock(lambda: self.journal.checkpoint(self.state))

    def _off_the_clock(self, work: Callable[[], Any]) -> Any:
        """Reports and checkpoints are no part of an iteration's `seconds`."""
        start = time.perf_counter()
        result = work()
        self.lap += time.perf_counter() - start
        return result


def _is_watched() -> bool:
    """On a terminal, or in a running notebook: having imported its kernel is not enough."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return sys.stderr.isatty() or hasattr(shell, "kernel")
