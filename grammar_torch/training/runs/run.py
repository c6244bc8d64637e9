"""`Run` and `induce`, which train the stages in order. `grammar-torch train` calls `Run`."""

import copy
import logging
import os
from collections.abc import Sequence
from functools import partial
from typing import Any

from grammar_torch.chart import use_kernels
from grammar_torch.chart.toolkit import recording
from grammar_torch.corpus import Corpus
from grammar_torch.display.metrics import History, Row, summary
from grammar_torch.errors import (
    ConfigError,
    ExtremeScoreError,
    GrammarTorchError,
    ModelFileError,
    TrainingError,
    warn,
)
from grammar_torch.files.storage import PathLike
from grammar_torch.grammar import Grammar, load_grammar
from grammar_torch.runtime.devices import Device
from grammar_torch.training.launch.processes import Processes, run_distributed
from grammar_torch.training.launch.trainers import TrainerFactory, quietly
from grammar_torch.training.restarts.restart import Restart
from grammar_torch.training.restarts.starts import count_starts
from grammar_torch.training.runs import messages
from grammar_torch.training.runs.announcement import announce
from grammar_torch.training.runs.calibrator import Calibrator, learned_sentences
from grammar_torch.training.runs.checkpoint import read_checkpoint
from grammar_torch.training.runs.folder import RunFolder
from grammar_torch.training.runs.identity import Identity
from grammar_torch.training.runs.inputs import RunInputs, Source
from grammar_torch.training.runs.journal import Journal
from grammar_torch.training.runs.messages import plural
from grammar_torch.training.runs.preflight import check_starts_fit, check_steps_fit
from grammar_torch.training.runs.resuming import require_same_run
from grammar_torch.training.runs.stage_run import StageRun
from grammar_torch.training.runs.trust import require_named_code
from grammar_torch.training.settings import Settings

logger = logging.getLogger(__name__)

_CORPORA = ("corpus", "valid")


def induce(
    corpus: Source = None, nonterminals: int | None = None, seed: int | None = None, **options: Any
) -> Grammar:
    """Learn a grammar from a corpus: by default a `PCFG`, by EM with many restarts.

    Ctrl-C returns the best grammar so far, with a warning. SIGTERM writes that grammar to `out`,
    and exits. Torch's random state and current GPU are left as they were.

    Args:
        corpus: A corpus, or anything that `read_corpus` takes.
        nonterminals: The number of symbols.
        seed: Seeds the initial weights and the order of batches.
        options: The keyword arguments of `Run`, which include every field of `Settings`.

    Returns:
        The trained grammar, on the CPU and in evaluation mode.

    >>> from grammar_torch import palindromes
    >>> grammar = induce(palindromes(20), nonterminals=5, restarts=2, iterations=3, max_length=8)
    >>> grammar.parse("a b b a".split()).leaves()
    ['a', 'b', 'b', 'a']
    """
    named: dict[str, Any] = {"nonterminals": nonterminals, "seed": seed}
    run = Run(
        corpus, **{name: value for name, value in named.items() if value is not None}, **options
    )
    try:
        return run.fit()
    except KeyboardInterrupt:
        if run.grammar is None:
            raise
        warn("Interrupted: this is the best grammar so far.")
        return run.grammar


class Run:
    """A training run. The constructor checks the inputs, and `fit` sets `grammar` and `history`.

    `history` has the rows of metrics.csv, and `result` is the row of the final grammar. The
    iterations that built the merged starts are in `history.merging`.

    Besides files and settings, `teacher` takes a grammar, an `Ensemble`, a `TextPrior`, a corpus of
    trees, or a list of these. A teacher that is given as settings inherits this run's settings,
    except for `seed`, `teacher`, `init`, loggers, callbacks and the `sizes` of another kind of
    grammar.

    Args:
        corpus: A corpus, or anything that `read_corpus` takes.
        valid: Held-out sentences, in the same forms.
        init: A grammar to refine, which is copied, or its file.
        config: A YAML file of settings, or the name of a shipped config such as `raw-text`.
        out: A folder for the grammar, configuration, metrics, curves and checkpoint. Without it,
            nothing is written.
        resume: Continue from the checkpoint in `out`, by default with the configuration saved
            there. Your own code that it names must be given again, or its module be listed in
            `GRAMMAR_TORCH_PLUGINS`.
        overwrite: Replace the run in `out`. Its grammar stays until the new one is written.
        settings: Fields of `Settings`, which override those in `config`.
    """

    def __init__(
        self,
        corpus: Source = None,
        *,
        valid: Source = None,
        init: Grammar | PathLike | None = None,
        config: PathLike | None = None,
        out: PathLike | None = None,
        resume: bool = False,
        overwrite: bool = False,
        **settings: Any,
    ) -> None:
        self.folder = None if out is None else RunFolder(out)
        self.resume, self.overwrite = resume, overwrite
        if resume and self.folder is None:
            raise ConfigError("resume needs the folder of the run. Give out.")
        if self.folder and resume and config is None:
            config = self._saved_config(self.folder, settings)
        if self.folder and "RANK" not in os.environ:  # Under torchrun, rank 0 checks later.
            self.folder.check(resume, overwrite)
        resumed_config = self.folder.saved_config() if self.folder and resume else None
        self.inputs = RunInputs(config, settings, corpus, valid, init, resumed_config)
        self.settings = self.inputs.settings
        if not (self.folder and resume and self.folder.checkpoint.exists()):
            self.inputs.refuse_very_long()
        if self.folder:
            self.inputs.require_saveable()
        self.teacher_runs = {
            number: self._teacher_run(number, own)
            for number, own in self.settings.teachers_to_train().items()
        }
        self.processes = Processes()
        self.grammar: Grammar | None = None
        self.history = History()  # The rows of metrics.csv.
        self.result: Row = {}  # The row of `history` that belongs to `grammar`.
        self._current_stage: StageRun | None = None
        self._identity: Identity | None = None

    def fit(self) -> Grammar:
        """Train all stages and return the grammar.

        On Ctrl-C (KeyboardInterrupt), SIGTERM (SystemExit) or divergence (TrainingError), the best
        grammar so far is stored in `self.grammar` and in `out` before the exception propagates.
        """
        return run_distributed(self._fit, self.settings.devices, resumable=self.folder is not None)

    def _fit(self, processes: Processes) -> Grammar:
        self.processes = processes
        processes.require_same(lambda: self._identify().on_every_rank(processes.is_spawned))
        stored, previous, taught = processes.on_rank_zero(self._load_checkpoint)
        self._train_teachers(taught, stored)
        root = self.folder.path if self.folder else None
        trainers = TrainerFactory(self.settings, processes, root)
        kernels = use_kernels(self.settings.kernels)
        with kernels, quietly(processes), trainers.on_devices(), recording():
            try:
                grammar = self._run_stages(trainers, stored, previous)
            except (KeyboardInterrupt, TrainingError, ExtremeScoreError) as error:
                stage = self._current_stage
                if stage and (self.history or stage.tournament.current.module.progress.updates):
                    stage.mark_winner()
                    best = stage.tournament.leader().kept_grammar()
                    self._finish(best, "The best grammar so far is in")
                if isinstance(error, ExtremeScoreError):
                    message = f"Training has diverged, so lower the learning rate. {error}"
                    raise TrainingError(message) from error
                raise
            self._finish(grammar, "The grammar is in")
        self._calibrate(grammar, trainers.gpu)
        return grammar

    def _calibrate(self, grammar: Grammar, device: Device | None) -> None:
        """Calibrate `grammar` and save it again. It is saved first, so an interrupt spares it."""
        calibrator = Calibrator(self.inputs, self.processes, device, self._train_fold)
        with use_kernels(self.settings.kernels):
            grammar._calibration = calibrator.calibration(grammar)
        if grammar._calibration and self.folder and self.processes.is_rank_zero:
            with self.folder.writing(self.folder.grammar) as path:
                grammar.save(path)

    def _train_fold(self, corpus: Corpus, changes: dict[str, Any]) -> Grammar:
        own = {name: value for name, value in vars(self.settings).items() if name not in _CORPORA}
        own |= {"loggers": (), "callbacks": (), **changes}
        return _InnerRun(corpus, valid=self.inputs.valid, **own)._fit(self.processes)

    def _saved_config(self, folder: RunFolder, settings: dict[str, Any]) -> PathLike | None:
        if config := folder.saved_config():
            require_named_code(config, settings, folder.path)
        return config

    def _identify(self) -> Identity:
        """Return the run's identity. Without a folder or a second process, none is computed."""
        if self._identity is None:
            teachers = {number: run._identify() for number, run in self.teacher_runs.items()}
            self._identity = Identity(self.inputs, teachers)
        return self._identity

    def _teacher_run(self, number: int, settings: Settings) -> "Run":
        """Return the run that trains teacher `number` on the same corpora, in a subfolder."""
        own = {name: value for name, value in vars(settings).items() if name not in _CORPORA}
        out = self.folder.teacher(number) if self.folder else None
        own |= {"out": out, "resume": self.resume, "overwrite": self.overwrite}
        try:
            return _InnerRun(self.inputs.corpus, valid=self.inputs.valid, **own)
        except GrammarTorchError as error:
            raise type(error)(f"teacher {number}: {error}") from error

    def _reserve(self) -> None:
        """Claim this run's and its teachers' folders, so that `resume` cannot find an older run."""
        if self.folder:
            self.folder.reserve(self.settings, self.overwrite)
        for run in self.teacher_runs.values():
            run._reserve()

    def _train_teachers(self, taught: dict[int, Grammar], stored: dict[str, Any] | None) -> None:
        """Train the teachers but for those in `taught`, from which the checkpoint has learned."""
        if self.teacher_runs and not stored:
            self.processes.on_rank_zero(self._reserve)
        for number, run in self.teacher_runs.items():
            if number not in taught and self.processes.is_rank_zero:
                logger.info(f"Teacher {number} of {len(self.settings.teacher)} is trained first.")
            grammar = taught[number] if number in taught else run._fit(self.processes)
            self.inputs.teachers[number] = grammar
            if self._identity:
                self._identity.add_teacher(number, grammar)
        if self.folder and stored and self.teacher_runs.keys() - taught.keys():
            folder = self.folder
            self.processes.on_rank_zero(lambda: require_same_run(self._identify(), stored, folder))

    def _run_stages(
        self, trainers: TrainerFactory, stored: dict[str, Any] | None, previous: Any
    ) -> Grammar:
        """Train the stages in order, from the checkpoint if any, and return the last grammar."""
        stages = self.inputs.stages
        restart = stored["candidates"][0]["restart"] if stored else 0
        folder = self.folder if self.processes.is_rank_zero else None
        if folder and stored:
            logger.info(f"Resuming from {folder.checkpoint}.")
        elif folder and self.resume:
            logger.info(f"{folder.path} has no checkpoint, so the run starts afresh.")
        self.history = folder.read_rows(stored["rows"]) if folder and stored else History()
        identity = self._identify().current if folder else dict
        journal = Journal(folder, self.history, identity, self.settings.checkpoint_seconds, stages)
        for number in range(stored["stage"] if stored else 1, len(stages) + 1):
            stage_run = self._prepare(number, previous, restart, stored, trainers, journal)
            if self._current_stage is None:
                self.processes.on_rank_zero(
                    partial(self._begin_files, stage_run, number if stored else 0)
                )
            self._current_stage, stored = stage_run, None
            announce(stage_run, self.inputs)
            stage_run.train()
            self.result = stage_run.final_row() or {}
            winner = stage_run.tournament.leader()
            restart, previous = winner.restart, winner.grammar
            if self.result:
                passes = plural(int(self.result["iteration"]), "pass", "passes")
                metrics = summary(self.result, "plain")
                logger.info(f"Kept start {restart}, after {passes}: {metrics}.")
            if (side := stage_run.collapsed_side(previous)) and self.processes.is_rank_zero:
                warn(messages.describe_collapse(side), stacklevel=1)
            if folder and number < len(stages):
                with folder.writing(folder.stage_grammar(number)) as path:
                    previous.save(path)
        return previous

    def _prepare(
        self,
        number: int,
        previous: Grammar | None,
        restart: int,
        stored: dict[str, Any] | None,
        trainers: TrainerFactory,
        journal: Journal,
    ) -> StageRun:
        """Build stage `number`, check that it fits in memory, and restore the checkpoint `stored`.

        The first stage may have many restarts. A later stage has one, which starts from a copy of
        the `previous` stage's grammar and keeps the number `restart`.
        """
        inputs, stage = self.inputs, self.inputs.stages[number - 1]
        data = inputs.data(stage, trainers.gpu, previous)
        template = inputs.start(0) if previous is None else copy.deepcopy(previous)
        numbers: Sequence[int] = [0 if previous is None else restart]
        merged = range(0)
        if previous is None and not inputs.init:
            n_random, n_merged = count_starts(self.settings, stage, data, len(template.symbols))
            n_initial = stored["restarts"] if stored else n_random + n_merged
            merged = range(n_initial - n_merged, n_initial)
            surviving = [each["restart"] for each in stored["candidates"]] if stored else None
            numbers = surviving or range(n_initial)
        count, saved = len(numbers), self.folder is not None
        self.processes.on_rank_zero(
            lambda: check_starts_fit(template, count, len(merged), stage, self.settings, saved)
        )
        starts = {at: inputs.start(at) if at and previous is None else template for at in numbers}
        restarts = [Restart(at, inputs.module(stage, start)) for at, start in starts.items()]
        if stage.method == "gradient":
            loader, trainer = data.loader_for(restarts[0].module), trainers.create(1, [])
            sizes = loader, len(template.symbols), stage, self.settings, trainer
            self.processes.on_rank_zero(lambda: check_steps_fit(*sizes))
        stage_run = StageRun(number, stage, data, restarts, trainers, journal, merged)
        if stored:
            try:
                stage_run.restore(stored)
            except (LookupError, RuntimeError, TypeError) as error:
                raise ModelFileError(
                    f"The checkpoint does not fit this run ({error}). Start again with --overwrite."
                ) from error
        return stage_run

    def _load_checkpoint(self) -> tuple[Any, Any, dict[int, Grammar]]:
        """Check this folder and the teachers', before anything is written in any of them.

        Returns:
            The checkpoint to resume and the previous stage's grammar, each of which may be None,
            and by number the trained teachers from which that checkpoint has learned.
        """
        if (folder := self.folder) is None:
            return None, None, {}
        folder.check(self.resume, self.overwrite)
        identity, taught = self._identify(), {}
        is_stored = self.resume and folder.checkpoint.exists()
        stored = read_checkpoint(folder.checkpoint) if is_stored else None
        for number, run in self.teacher_runs.items():
            if stored and run.folder and run.folder.grammar.exists():
                taught[number] = load_grammar(run.folder.grammar)
                identity.add_teacher(number, taught[number])
        if stored:
            require_same_run(identity, stored, folder, self.teacher_runs.keys() - taught.keys())
        for number in sorted(self.teacher_runs.keys() - taught.keys()):
            try:
                self.teacher_runs[number]._load_checkpoint()
            except GrammarTorchError as error:
                raise type(error)(f"teacher {number}: {error}") from error
        before = stored["stage"] - 1 if stored else 0
        previous = load_grammar(folder.stage_grammar(before)) if before else None
        return stored or None, previous, taught

    def _begin_files(self, stage_run: StageRun, resumed: int) -> None:
        """Write the run's first files. `resumed` is the stage being resumed, or 0 for a new run."""
        if self.folder:
            checkpoint = partial(stage_run.journal.write_checkpoint, stage_run.state)
            self.folder.begin(self.settings, self.history, resumed, checkpoint)
            self._clear_scratch_of_teachers()

    def _clear_scratch_of_teachers(self) -> None:
        for run in self.teacher_runs.values():
            if run.folder:
                run.folder.clear_scratch()
            run._clear_scratch_of_teachers()

    def _finish(self, grammar: Grammar, message: str) -> None:
        """Set `self.grammar` and, on rank 0, save the grammar and the learning curves."""
        grammar.zero_grad()
        grammar._calibration, grammar._learned = None, learned_sentences(self.inputs)
        self.grammar, self._current_stage = grammar.cpu().eval(), None
        if self.folder and self.processes.is_rank_zero:
            with self.folder.writing(self.folder.grammar) as path:
                grammar.save(path)
            logger.info(f"{message} {self.folder.grammar}")
            self.folder.draw(self.history)

    def __repr__(self) -> str:
        state = summary(self.result) or "not trained"
        return f"<Run of {len(self.inputs.stages)} stage(s) on {self.inputs.corpus!r}: {state}>"


class _InnerRun(Run):
    """The run of a teacher or a fold. Its settings come from the outer run, not from its folder."""

    def _calibrate(self, grammar: Grammar, device: Device | None) -> None:
        """Do nothing, since no one reads this grammar's confidences."""

    def _saved_config(self, folder: RunFolder, settings: dict[str, Any]) -> None:
        return None
