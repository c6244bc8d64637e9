"""One stage of a run: training its restarts round by round, and scoring the winner."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from pytorch_lightning import Callback

from grammar_torch.display.metrics import Row
from grammar_torch.grammar import Grammar
from grammar_torch.training.data.datamodule import ReportingDataModule
from grammar_torch.training.data.loader import Batch
from grammar_torch.training.data.selection import warn_of_idle_patience
from grammar_torch.training.launch.trainers import TrainerFactory, lightning_errors
from grammar_torch.training.modules.chain import Chain
from grammar_torch.training.modules.progress import StepCounter
from grammar_torch.training.restarts.agreement import Agreement
from grammar_torch.training.restarts.collapse import CollapseCheck
from grammar_torch.training.restarts.continuation import Continuation
from grammar_torch.training.restarts.restart import Restart
from grammar_torch.training.restarts.starts import merged_grammar
from grammar_torch.training.restarts.tournament import Tournament
from grammar_torch.training.runs.callbacks import Clock, Recorder, Reseeder, Validation
from grammar_torch.training.runs.checkpointing import Checkpoints
from grammar_torch.training.runs.journal import Journal
from grammar_torch.training.runs.progress_display import ProgressDisplay
from grammar_torch.training.settings import AGREEMENT, Stage

T = TypeVar("T")


class StageRun:
    """The training of one stage, with a new Trainer for each restart in each round.

    Args:
        number: The stage's number, from 1.
        stage: Its resolved settings.
        data: Its data module.
        restarts: The restarts to train.
        trainers: Creates the Trainers.
        journal: Records the metrics and writes the checkpoints.
        merged: The numbers of the merged starts. Building one is slow, so it is put off until its
            first round. By then the random starts have given Ctrl-C a grammar to save.
    """

    def __init__(
        self,
        number: int,
        stage: Stage,
        data: ReportingDataModule,
        restarts: list[Restart],
        trainers: TrainerFactory,
        journal: Journal,
        merged: range,
    ) -> None:
        self.number, self.stage, self.data, self.merged = number, stage, data, merged
        self.trainers, self.journal = trainers, journal
        self.settings, self.processes = trainers.settings, trainers.processes
        self.tournament = Tournament(
            restarts, stage.iterations or 0, self.settings.trial_iterations
        )
        # A plateau scheduler reads the logged metrics, and so may a user's module.
        readers = self.settings.loggers, self.settings.callbacks, stage.scheduler, stage.module
        for restart in restarts:
            restart.module.logs_metrics, restart.module.logs_validation = any(readers), False
        self.clock = Clock(stage.time_limit, self.processes)
        self._user_callbacks = trainers.user_callbacks([each.restart for each in restarts])
        self._whole_corpus = Batch(data.examples, stage.bracket_penalty)
        # Brackets may legitimately call for one-sided branching.
        is_exempt = self.settings.allow_collapse or self._whole_corpus.has_brackets
        self._collapse = CollapseCheck(() if is_exempt else data.examples)
        self._agreement = None
        if stage.monitor == AGREEMENT:
            self._agreement = Agreement(data.examples, stage.focus)
        if number == 1:
            warn_of_idle_patience(self.settings.schedule(), data.corpora[1], data.preprocessing)

    def train(self) -> None:
        """Train all rounds and write a checkpoint. After `restore`, skip completed rounds."""
        if self.processes.is_rank_zero:
            self.trainers.logs.log_settings(self.settings)
        enabled = self.settings.progress and self.processes.is_rank_zero
        display = ProgressDisplay(self.journal, self.tournament, self.merged, self.clock, enabled)
        with display.bar:
            for restart, iterations in self.tournament.turns():
                with display.advancing(len(iterations)):
                    self._train_restart(restart, iterations.stop, display)
                if self.clock.out_of_time:
                    break
        self.journal.checkpoint(self.state)
        self.mark_winner()

    def mark_winner(self) -> None:
        """Record which restart leads. The metrics cannot tell, since a collapse lowers the loss."""
        if self.tournament.n_initial > 1:
            self.journal.mark_winner(self.number, self.tournament.leader().restart)

    def final_row(self) -> Row | None:
        """Load the winner's kept weights, and return their row of metrics, or None if untrained.

        H(W) and the validation metrics are computed now if that iteration was not reported.
        """
        winner = self.tournament.leader()
        row = self.journal.find(self.number, winner.restart, winner.kept_iteration)
        winner.kept_grammar()
        reported = self.processes.on_rank_zero(
            lambda: row is None or row.keys() & {"valid_loss", "text_cross_entropy"}
        )
        if not reported and self.stage.report_spans:
            winner.module.held_out, winner.module.logs_validation = {}, True
            trainer = self.trainers.create(0, self._user_callbacks[winner.restart](), no_amp=True)
            trainer.limit_val_batches = 1.0
            with lightning_errors():
                trainer.validate(winner.module, datamodule=self.data, verbose=False)
            self.journal.amend(row, winner.module.held_out)
        return row

    def collapsed_side(self, grammar: Grammar) -> str | None:
        """Return "left" or "right" if `grammar` has collapsed and may not, and else None."""
        return self._on_rank_zero(self._collapse.side, grammar)

    def state(self) -> dict[str, Any]:
        """Return the state to checkpoint, which `restore` reads back."""
        own = {"stage": self.number, "seconds": self.clock.elapsed()}
        return own | {"steps": self.trainers.logs.steps} | self.tournament.state()

    def restore(self, state: dict[str, Any]) -> None:
        self.tournament.restore(state)
        self.trainers.logs.steps = state.get("steps", state["rows"])  # 0.2.0 logged by the row.
        self.clock.began -= state["seconds"]
        self.clock.check()

    def _on_rank_zero(self, measure: Callable[[Grammar], T], grammar: Grammar) -> T:
        return self.processes.on_rank_zero(lambda: measure(grammar))

    def _train_restart(self, restart: Restart, until: int, display: ProgressDisplay) -> None:
        """Train `restart` up to iteration `until`, unless it has stopped or time is up."""
        if restart.iteration >= until or restart.stopped or self.clock.out_of_time:
            return
        module = restart.module
        if restart.restart in self.merged and not module.progress.updates:
            self._build_merged_start(restart, display)
        no_amp = self.stage.method != "gradient"
        trainer = self.trainers.create(
            until - restart.iteration, self._callbacks(restart, display), no_amp
        )
        with lightning_errors():
            trainer.fit(module, datamodule=self.data)
        restart.stopped |= trainer.should_stop and not self.clock.out_of_time
        if len(self.tournament.restarts) > 1:
            restart.collapsed = self.collapsed_side(restart.grammar) is not None

    def _callbacks(self, restart: Restart, display: ProgressDisplay) -> list[Callback]:
        """Return the callbacks for `restart`, in order: each relies on the earlier ones."""
        stage, journal, clock = self.stage, self.journal, self.clock
        agreement = partial(self._on_rank_zero, self._agreement.of) if self._agreement else None
        stops_early = bool(stage.patience and not agreement) and self.data.corpora[1] is not None
        keys = (self.settings.seed, self.number, restart.restart, self.processes.rank)
        own = Chain(
            Continuation(restart, self.tournament.iterations),
            StepCounter(),
            clock,
            Recorder(restart, self.number, stage, stops_early, journal, clock, agreement),
            display,
            Checkpoints(restart, journal, clock, self.state),
            *([Reseeder(keys)] if stage.method == "gradient" else []),
        )
        return [
            own,
            *self._user_callbacks[restart.restart](),
            Validation(stage, restart is self.tournament.restarts[0], stops_early),
        ]

    def _build_merged_start(self, restart: Restart, display: ProgressDisplay) -> None:
        """Build the merged start on rank 0, and load its weights into `restart` on every rank."""
        number, passes = restart.restart, []

        def record(symbols: int, loss: float) -> None:
            passes.append((symbols, loss))
            display.on_merging_iteration(number, symbols, loss)

        def make() -> dict[str, Any]:
            made = merged_grammar(
                self.settings, self._whole_corpus, restart.grammar, number, record
            )
            self.journal.add_merging(number, passes)
            return made.state_dict()

        restart.grammar.load_state_dict(self.processes.on_rank_zero(make))
