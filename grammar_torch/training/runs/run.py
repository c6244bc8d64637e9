"""A whole run: its stages in turn, and its files. `induce` and `grammar-torch train` are this."""

import copy
import logging
import os
import warnings
from functools import partial
from typing import Any

from grammar_torch.chart import use_kernels
from grammar_torch.chart.toolkit import recording
from grammar_torch.display.metrics import History, Row, summary
from grammar_torch.errors import (
    ConfigError,
    GrammarTorchError,
    GrammarTorchWarning,
    ModelFileError,
    TrainingError,
)
from grammar_torch.files.storage import PathLike
from grammar_torch.grammar import Grammar, load_grammar
from grammar_torch.grammar.file_format.writing import describe
from grammar_torch.training.launch.processes import Processes, run_together
from grammar_torch.training.launch.trainers import Trainers, quietly
from grammar_torch.training.modules.base import GrammarModule
from grammar_torch.training.modules.em import EMModule, StepwiseEMModule
from grammar_torch.training.modules.gradient import GradientModule
from grammar_torch.training.restarts.restart import Restart
from grammar_torch.training.restarts.starts import count_starts
from grammar_torch.training.runs.checkpoint import read_checkpoint
from grammar_torch.training.runs.folder import RunFolder
from grammar_torch.training.runs.journal import Journal
from grammar_torch.training.runs.plan import Plan, Text
from grammar_torch.training.runs.room import require_room_for_starts, require_room_for_steps
from grammar_torch.training.runs.stage_run import StageRun
from grammar_torch.training.runs.wording import (
    annotation_in_words,
    collapse_in_words,
    counted,
    focus_in_words,
    heads_in_words,
    method_in_words,
    plan_in_words,
)
from grammar_torch.training.settings import Settings, Stage

logger = logging.getLogger(__name__)

_CORPORA = ("corpus", "valid")
#: A stage hands its grammar to one of these, and takes `module.grammar` back when it is trained.
MODULES: dict[str, type[GrammarModule]] = {
    module.method: module for module in (EMModule, StepwiseEMModule, GradientModule)
}


def induce(
    corpus: Text = None, nonterminals: int | None = None, seed: int | None = None, **options: Any
) -> Grammar:
    """Learn a grammar: by default a `PCFG`, by EM from the likeliest of many starts.

    `options` are those of `Run`, and so any field of `Settings`. Ctrl-C returns the best grammar
    so far, with a warning. SIGTERM writes it to `out`, and exits.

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
        warnings.warn("Interrupted: this is the best grammar so far.", GrammarTorchWarning, 2)
        return run.grammar


class Run:
    """A run that is checked as it is made. After `fit`, it has its `grammar` and `history`.

    Args:
        corpus: A corpus, or what `read_corpus` takes.
        valid: Held-out sentences, in either form.
        init: A grammar to refine (a copy of it), or its file.
        config: A YAML file of settings, which `settings` override.
        out: A folder for the grammar, configuration, metrics, curves and checkpoint. Without it,
            nothing is written.
        resume: Go on from the checkpoint in `out`, by default with the configuration saved there.
        overwrite: Replace the run in `out`. Its grammar stays until the new one is written.
    """

    def __init__(
        self,
        corpus: Text = None,
        *,
        valid: Text = None,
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
            config = self.folder.saved_config()
        if self.folder and "RANK" not in os.environ:  # Under torchrun, the leader checks later.
            self.folder.check(resume, overwrite)
        self.plan = Plan(config, settings, corpus, valid, init)
        self.settings = self.plan.settings
        if not (self.folder and resume and self.folder.checkpoint.exists()):
            self.plan.refuse_very_long()
        if self.folder and self.plan.init:
            describe(self.plan.init)  # Refuses now a grammar that could not be saved.
        self.teacher_runs = {
            number: self._teacher_run(number, own)
            for number, own in self.settings.teachers_to_train().items()
        }
        self.processes = Processes()
        self.grammar: Grammar | None = None
        self.history = History()  # The rows of metrics.csv.
        self.result: Row = {}  # The one that scores `grammar`.
        self._under_way: StageRun | None = None

    def fit(self) -> Grammar:
        """Train. Ctrl-C (KeyboardInterrupt) and SIGTERM (SystemExit) keep the best so far."""
        return run_together(self._fit, self.settings.devices)

    def _fit(self, processes: Processes) -> Grammar:
        self.processes = processes
        processes.require_same(self.plan.identity)
        self._train_teachers()
        trainers = Trainers(self.settings, processes, self.folder.path if self.folder else None)
        kernels = use_kernels(self.settings.kernels)
        with kernels, quietly(processes), trainers.on_devices(), recording():
            try:
                grammar = self._run_stages(trainers)
            except (KeyboardInterrupt, TrainingError):
                under_way = self._under_way and self._under_way.tournament
                if under_way and (self.history or under_way.current.module.progress.updates):
                    self._finish(under_way.leader().result(), "The best grammar so far is in")
                raise
            self._finish(grammar, "The grammar is in")
        return grammar

    def _teacher_run(self, number: int, settings: Settings) -> "Run":
        own = {name: value for name, value in vars(settings).items() if name not in _CORPORA}
        out = self.folder.teacher(number) if self.folder else None
        own |= {"out": out, "resume": self.resume, "overwrite": self.overwrite}
        try:
            return Run(self.plan.corpus, valid=self.plan.valid, **own)
        except GrammarTorchError as error:
            raise type(error)(f"teacher {number}: {error}") from error

    def _reserve(self) -> None:
        """So that, from now on, `resume` finds this run in every folder and no earlier one."""
        if self.folder:
            self.folder.reserve(self.settings, self.overwrite)
        for run in self.teacher_runs.values():
            run._reserve()

    def _train_teachers(self) -> None:
        if self.teacher_runs:
            self.processes.decide(self._reserve)
        for number, run in self.teacher_runs.items():
            if self.processes.leads:
                logger.info(f"Teacher {number} of {len(self.settings.teacher)} is trained first.")
            self.plan.teachers[number] = run._fit(self.processes)

    def _run_stages(self, trainers: Trainers) -> Grammar:
        stages = self.plan.stages
        stored, carried = self.processes.decide(self._recall)
        restart = stored["candidates"][0]["restart"] if stored else 0
        folder = self.folder if self.processes.leads else None
        self.history = folder.read_rows(stored["rows"]) if folder and stored else History()
        identity = self.plan.identity() if folder else {}
        journal = Journal(folder, self.history, identity, self.settings.checkpoint_seconds)
        for number in range(stored["stage"] if stored else 1, len(stages) + 1):
            stage_run = self._prepare(number, carried, restart, stored, trainers, journal)
            if self._under_way is None:
                self.processes.decide(
                    partial(self._begin_files, stage_run, number if stored else 0)
                )
            self._under_way, stored = stage_run, None
            self._announce(stage_run)
            stage_run.play()
            self.result = stage_run.final_row() or {}
            winner = stage_run.tournament.leader()
            restart, carried = winner.restart, winner.grammar
            if self.result:
                passes = counted(int(self.result["iteration"]), "pass", "passes")
                metrics = summary(self.result, "plain")
                logger.info(f"Kept start {restart}, after {passes}: {metrics}.")
            if (side := stage_run.collapse_of(carried)) and self.processes.leads:
                warnings.warn(collapse_in_words(side), GrammarTorchWarning, stacklevel=1)
            if folder and number < len(stages):
                carried.save(folder.stage_grammar(number))
        return carried

    def _prepare(
        self,
        number: int,
        carried: Grammar | None,
        restart: int,
        stored: dict[str, Any] | None,
        trainers: Trainers,
        journal: Journal,
    ) -> StageRun:
        """The first stage has many starts. A later one goes on with the grammar `carried` over."""
        plan, stage = self.plan, self.plan.stages[number - 1]
        data = plan.data(stage, trainers.gpu)
        like = plan.start(0) if carried is None else copy.deepcopy(carried)
        numbers, merged = [0 if carried is None else restart], range(0)
        if carried is None and not plan.init:
            plain, extra = count_starts(self.settings, stage, data, len(like.symbols))
            entered = stored["restarts"] if stored else plain + extra
            merged = range(entered - extra, entered)
            left = [each["restart"] for each in stored["candidates"]] if stored else None
            numbers = left or list(range(entered))
        count, saved = len(numbers), self.folder is not None
        self.processes.decide(
            lambda: require_room_for_starts(like, count, len(merged), stage, self.settings, saved)
        )
        starts = {at: plan.start(at) if at and carried is None else like for at in numbers}
        restarts = [Restart(at, self._module(stage, start)) for at, start in starts.items()]
        if stage.method == "gradient":
            loader, trainer = data.loader_for(restarts[0].module), trainers.create(1, [])
            sizes = loader, len(like.symbols), stage, self.settings, trainer
            self.processes.decide(lambda: require_room_for_steps(*sizes))
        stage_run = StageRun(number, stage, data, restarts, trainers, journal, merged)
        if stored:
            try:
                stage_run.restore(stored)
            except (LookupError, RuntimeError, TypeError) as error:
                raise ModelFileError(
                    f"The checkpoint does not fit this run ({error}). Start again with --overwrite."
                ) from error
        return stage_run

    def _announce(self, stage_run: StageRun) -> None:
        plan, stage, tournament = self.plan, stage_run.stage, stage_run.tournament
        examples, symbols = stage_run.data.examples, len(tournament.current.grammar.symbols)
        tokens = sum(len(example.token_ids) for example in examples)
        logger.info(
            f"Stage {stage_run.number} of {len(plan.stages)}: learning a grammar of "
            f"{counted(symbols, 'symbol')} from {len(examples):,} of "
            f"{counted(len(plan.corpus), 'sentence')} ({tokens:,} {plan.preprocessing.terminals}), "
            f"by {method_in_words(stage)}."
        )
        if plan.has_encoder:
            logger.info(annotation_in_words(sum(e.is_full_tree for e in examples), len(examples)))
        if plan.prior:
            logger.info(heads_in_words(plan.prior.heads, self.settings.heads == "auto"))
        if plan.teachers and stage.focus:
            logger.info(focus_in_words(len(plan.teachers), stage.focus))
        starts = tournament.entered, len(stage_run.merged)
        logger.info(plan_in_words(stage, *starts, tournament.trial_iterations))

    def _module(self, stage: Stage, grammar: Grammar) -> GrammarModule:
        kind = MODULES[str(stage.method)]
        if self.settings.precision.startswith("64"):
            grammar = grammar.double()
        return kind(grammar, **{name: getattr(stage, name) for name in kind.settings_used})

    def _recall(self) -> tuple[Any, Any]:
        """The checkpoint to resume from, and the grammar that its stage began with, or Nones."""
        if self.folder is None:
            return None, None
        self.folder.check(self.resume, self.overwrite)
        is_stored = self.resume and self.folder.checkpoint.exists()
        if not (stored := read_checkpoint(self.folder.checkpoint) if is_stored else None):
            if self.resume:
                logger.info(f"{self.folder.path} has no checkpoint, so the run starts afresh.")
            return None, None
        wanted = self.plan.identity()
        for name, value in stored["identity"].items():
            if wanted.get(name) != value:
                raise ConfigError(
                    f"Cannot resume: {name} was {value}, and is now {wanted.get(name, 'missing')}. "
                    "Give it as before, or start again with --overwrite."
                )
        logger.info(f"Resuming from {self.folder.checkpoint}.")
        before = stored["stage"] - 1
        return stored, load_grammar(self.folder.stage_grammar(before)) if before else None

    def _begin_files(self, stage_run: StageRun, resumed: int) -> None:
        if self.folder:
            checkpoint = partial(stage_run.journal.write_checkpoint, stage_run.state)
            self.folder.begin(self.settings, self.history, resumed, checkpoint)

    def _finish(self, grammar: Grammar, news: str) -> None:
        grammar.zero_grad()
        self.grammar, self._under_way = grammar.cpu().eval(), None
        if self.folder and self.processes.leads:
            grammar.save(self.folder.grammar)
            logger.info(f"{news} {self.folder.grammar}")
            self.folder.draw(self.history)

    def __repr__(self) -> str:
        state = summary(self.result) or "not trained"
        return f"<Run of {len(self.plan.stages)} stage(s) on {self.plan.corpus!r}: {state}>"
