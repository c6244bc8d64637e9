"""A stage's progress: a bar in a terminal or notebook, and periodic log messages elsewhere."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pytorch_lightning import Callback, Trainer
from tqdm import tqdm

from grammar_torch.chart.toolkit import seconds_waited
from grammar_torch.display.metrics import Row, summary
from grammar_torch.runtime.progress import NOTE_SECONDS, is_watched
from grammar_torch.training.data.loader import Batch
from grammar_torch.training.modules.em import EMModule
from grammar_torch.training.modules.estimation import expected_counts
from grammar_torch.training.restarts.merged_start import MERGING_COST, MERGING_ITERATIONS
from grammar_torch.training.restarts.tournament import Tournament
from grammar_torch.training.runs.callbacks import Clock
from grammar_torch.training.runs.journal import Journal
from grammar_torch.training.runs.messages import duration

logger = logging.getLogger(__name__)

# The first message is logged as soon as the speed is known. The interval then starts at this value
# and doubles, up to NOTE_SECONDS.
FIRST_PAUSE_SECONDS = 2.0
# Full EM has one step per iteration, so its first estimate would come late. Above this many tokens,
# one sentence in SAMPLE_EVERY is timed first.
LONG_PASS_TOKENS, SAMPLE_EVERY = 100_000, 100


class ProgressDisplay(Callback):
    """Shows the latest metrics, and the time left at the speed measured so far.

    Args:
        journal: Supplies the metrics.
        tournament: Supplies the number of iterations left.
        merged: The numbers of the merged starts, whose construction adds to the time left.
        clock: Supplies the stage's time limit.
        enabled: If False, nothing is shown.
    """

    def __init__(
        self, journal: Journal, tournament: Tournament, merged: range, clock: Clock, enabled: bool
    ) -> None:
        self.journal, self.tournament, self.clock = journal, tournament, clock
        self.method = tournament.current.module.method
        shown, total = enabled and is_watched(), tournament.total_iterations()
        self.bar = tqdm(total=total, desc=self.method, disable=not shown, leave=False, miniters=0)
        self._latest: Row = {}
        self._next_log = 0.0 if enabled and not shown else math.inf
        self._pause = FIRST_PAUSE_SECONDS
        pending = [r for r in tournament.restarts if r.restart in merged and not r.iteration]
        self._merging_left = len(pending) * MERGING_ITERATIONS
        # The speed is `_passes` iterations since `_began`, which excludes one-off set-up costs.
        self._began, self._passes = math.nan, 0.0
        self._is_warm = False

    @contextmanager
    def advancing(self, iterations: int) -> Iterator[None]:
        """Advance the bar by `iterations` in total over the block, even if training stops early."""
        target = self.bar.n + iterations
        yield
        self.bar.update(target - self.bar.n)

    def on_merging_iteration(self, restart: int, symbols: int, loss: float) -> None:
        """Show one EM iteration, at `symbols` symbols, of building the merged start `restart`."""
        self._merging_left = max(0, self._merging_left - 1)
        self._passes += MERGING_COST
        self.bar.set_postfix_str(f"restart {restart}: merging, {symbols} symbols", refresh=False)
        self.bar.update(0)
        if _now() >= self._next_log and not math.isnan(self._began):
            metrics = summary({"cross_entropy": loss}, "plain")
            self._log(f"Start {restart}, with {symbols} symbols before merging: {metrics}")

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        # The sample is timed on the chart, which a treebank grammar's E step does without.
        if self.method == "em" and self._next_log == 0 and isinstance(module, EMModule):
            (corpus,) = trainer.train_dataloader.batches  # type: ignore[union-attr]
            if corpus.lengths.sum() > LONG_PASS_TOKENS:
                seconds = _sampled_seconds(module, corpus) / trainer.world_size
                self._log(f"Judging by a sample, a pass takes {duration(seconds)}", seconds)

    def on_train_epoch_start(self, *_: Any) -> None:
        if math.isnan(self._began):
            self._began, self._passes = _now(), 0.0

    def on_train_batch_end(
        self, trainer: Trainer, module: Any, _: Any, batch: Batch, *__: Any
    ) -> None:
        steps = batch.n_batches * batch.repeats
        if steps > 1 and not self._is_warm:  # The first batch includes set-up costs.
            self._began, self._is_warm = _now(), True
            return
        self._passes += 1 / steps
        step = module.progress.step
        if self.method != "em" and step:
            self.bar.set_description(f"{self.method}, batch {step}", refresh=False)
            self.bar.update(0)
            if _now() >= self._next_log:
                place = f"Start {self.tournament.current.restart}, pass {module.position()[0] + 1}"
                self._log(f"{place}, batch {step:,} of {steps:,}", done=step / steps)

    def on_train_epoch_end(self, *_: Any) -> None:
        row = self.journal.rows[-1]
        if not self.bar.disable:
            self._latest |= row
            self.bar.set_postfix_str(
                f"restart {row['restart']}: {summary(self._latest)}", refresh=False
            )
            self.bar.update()
        elif _now() >= self._next_log and self._passes:
            self._log(f"Start {row['restart']}, pass {row['iteration']}: {summary(row, 'plain')}")

    def _log(self, message: str, per_pass: float | None = None, done: float = 0.0) -> None:
        """Log `message` with the estimated time left.

        Args:
            message: The text before the estimate.
            per_pass: The seconds per iteration. By default, the mean so far.
            done: The completed fraction of the current iteration.
        """
        now = _now()
        passes = self.tournament.iterations_left() + MERGING_COST * self._merging_left - done
        seconds = passes * ((now - self._began) / self._passes if per_pass is None else per_pass)
        if self.clock.limit:
            seconds = min(seconds, self.clock.limit - self.clock.elapsed())
        logger.info(f"{message}. Time left in this stage: {duration(seconds)}.")
        self._next_log, self._pause = now + self._pause, min(2 * self._pause, NOTE_SECONDS)


def _now() -> float:
    """Return the time in seconds, excluding kernel compilation, which would distort estimates."""
    return time.perf_counter() - seconds_waited()


def _sampled_seconds(module: Any, corpus: Batch) -> float:
    """Estimate the seconds of one E step over `corpus`, from a sample stratified by length."""
    chosen = corpus.lengths.argsort()[SAMPLE_EVERY // 2 :: SAMPLE_EVERY].tolist() or [0]
    sample = Batch([corpus.examples[at] for at in chosen], corpus.penalty)
    expected_counts(module.grammar, sample)  # Warm up the schedules and kernels.
    start = _now()
    expected_counts(module.grammar, sample)
    return (_now() - start) * len(corpus.examples) / len(chosen)
