"""A whole run: its stages in turn, and its files. `induce` and `grammar-torch train` are this."""

import copy
import logging
import os
import warnings
from functools import partial
from typing import Any

import torch

from grammar_torch.chart.gradients import recording
from grammar_torch.errors import ConfigError, GrammarTorchWarning, ModelFileError, TrainingError
from grammar_torch.grammar import Grammar, load_grammar
from grammar_torch.grammar.files import describe
from grammar_torch.storage import PathLike
from grammar_torch.training.candidate import Candidate
from grammar_torch.training.em import EMModule, StepwiseEMModule
from grammar_torch.training.folder import Row, RunFolder
from grammar_torch.training.gradient import GradientModule
from grammar_torch.training.inputs import Inputs, Text
from grammar_torch.training.journal import Journal, summary
from grammar_torch.training.module import GrammarModule
from grammar_torch.training.processes import Team, run_together
from grammar_torch.training.settings import Stage
from grammar_torch.training.starts import count_starts
from grammar_torch.training.tournament import Tournament
from grammar_torch.training.trainers import Trainers, quietly

logger = logging.getLogger(__name__)

#: A stage hands its grammar to one of these, and takes `module.grammar` back when it is trained.
MODULES: dict[str, type[GrammarModule]] = {
    module.method: module for module in (EMModule, StepwiseEMModule, GradientModule)
}


def induce(
    corpus: Text = None, nonterminals: int | None = None, seed: int | None = None, **options: Any
) -> Grammar:
    """Learn a grammar: by default a `PCFG` of 15 symbols, by EM from the likeliest of many starts.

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
        corpus, valid: Corpora, or what `read_corpus` takes.
        init: A grammar to refine (a copy of it), or its file.
        config: A YAML file of settings, which `settings` override.
        out: A folder for the grammar, configuration, metrics, curves and checkpoint. Without it,
            nothing is written.
        resume: Go on from the checkpoint in `out`, by default with the configuration saved there.
        overwrite: Replace the run in `out`.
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
        if self.folder and resume and config is None and self.folder.config.exists():
            config = self.folder.config
        if self.folder and "RANK" not in os.environ:  # Under torchrun, the leader checks later.
            self.folder.check(resume, overwrite)
        self.inputs = Inputs(config, settings, corpus, valid, init)
        self.settings = self.inputs.settings
        if self.folder and self.inputs.init:
            describe(self.inputs.init)  # Refuses now a grammar that could not be saved.
        self.team = Team()
        self.grammar: Grammar | None = None
        self.history: list[Row] = []  # The rows of metrics.csv.
        self.result: Row = {}  # The one that scores `grammar`.
        self._tournament: Tournament | None = None

    def fit(self) -> Grammar:
        """Train. Ctrl-C (KeyboardInterrupt) and SIGTERM (SystemExit) keep the best so far."""
        return run_together(self._fit, self.settings.devices)

    def _fit(self, team: Team) -> Grammar:
        self.team = team
        with quietly(team), torch.random.fork_rng(devices=[]), recording():
            try:
                grammar = self._run_stages()
            except (KeyboardInterrupt, TrainingError):
                under_way = self._tournament
                if under_way and (self.history or under_way.current.module.progress.updates):
                    self._finish(under_way.leader().result(), "The best grammar so far is in")
                raise
            self._finish(grammar, "The grammar is in")
        return grammar

    def _run_stages(self) -> Grammar:
        stages = self.inputs.stages
        trainers = Trainers(self.settings, self.team, self.folder.path if self.folder else None)
        trainers.create(1)  # Lightning's complaints come before anything is written.
        stored, carried = self.team.decide(self._recall)
        restart = stored["candidates"][0]["restart"] if stored else 0
        folder = self.folder if self.team.leads else None
        self.history = folder.read_rows(stored["rows"]) if folder and stored else []
        identity = self.inputs.identity() if folder else {}
        journal = Journal(folder, self.history, identity, self.settings.checkpoint_seconds)
        for number in range(stored["stage"] if stored else 1, len(stages) + 1):
            tournament = self._prepare(number, carried, restart, stored, trainers, journal)
            if self._tournament is None:
                self.team.decide(partial(self._begin_files, resumed=bool(stored)))
            self._tournament, stored = tournament, None
            tournament.play()
            self.result = tournament.final_row() or {}
            restart, carried = tournament.leader().restart, tournament.leader().grammar
            if self.result:
                iteration = self.result["iteration"]
                logger.info(f"Restart {restart}, iteration {iteration}: {summary(self.result)}.")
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
    ) -> Tournament:
        """The first stage has many starts. A later one goes on with the grammar `carried` over."""
        inputs, stage = self.inputs, self.inputs.stages[number - 1]
        data = inputs.data(stage)
        merged = range(0)
        if carried is not None:
            starts = {restart: copy.deepcopy(carried)}
        elif inputs.init:
            starts = {0: inputs.start(0)}
        else:
            plain, extra = count_starts(self.settings, stage, data, len(inputs.start(0).symbols))
            merged = range(plain, plain + extra)
            left = [each["restart"] for each in stored["candidates"]] if stored else None
            starts = {at: inputs.start(at) for at in left or range(merged.stop)}
        candidates = [Candidate(at, self._module(stage, start)) for at, start in starts.items()]
        tournament = Tournament(number, stage, data, candidates, trainers, journal, merged)
        if stored:
            try:
                tournament.restore(stored)
            except (LookupError, RuntimeError, TypeError) as error:
                raise ModelFileError(
                    f"The checkpoint does not fit this run ({error}). Start again with --overwrite."
                ) from error
        tokens = sum(len(example.token_ids) for example in data.examples)
        logger.info(
            f"Stage {number} of {len(inputs.stages)}: {stage.method} on {len(data.examples):,} of "
            f"{len(inputs.corpus):,} sentences ({tokens:,} {inputs.preprocessing.terminals}), "
            f"{len(candidates[0].grammar.symbols)} symbols, {tournament.restarts} start(s)."
        )
        return tournament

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
        if not (self.resume and self.folder.checkpoint.exists()):
            if self.resume:
                logger.info(f"{self.folder.path} has no checkpoint, so the run starts afresh.")
            return None, None
        stored, wanted = self.folder.read_checkpoint(), self.inputs.identity()
        for name, value in stored["identity"].items():
            if wanted.get(name) != value:
                raise ConfigError(
                    f"Cannot resume: {name} was {value}, and is now {wanted.get(name, 'missing')}. "
                    "Give it as before, or start again with --overwrite."
                )
        logger.info(f"Resuming from {self.folder.checkpoint}.")
        before = stored["stage"] - 1
        return stored, load_grammar(self.folder.stage_grammar(before)) if before else None

    def _begin_files(self, resumed: bool) -> None:
        if self.folder:
            if not resumed:
                self.folder.clear()
            self.settings.save(self.folder.config)
            self.folder.write_rows(self.history)

    def _finish(self, grammar: Grammar, news: str) -> None:
        grammar.zero_grad()
        self.grammar, self._tournament = grammar.cpu().eval(), None
        if self.folder and self.team.leads:
            grammar.save(self.folder.grammar)
            logger.info(f"{news} {self.folder.grammar}")
            self.folder.draw(self.history)

    def __repr__(self) -> str:
        state = summary(self.result) or "not trained"
        return f"<Run of {len(self.inputs.stages)} stage(s) on {self.inputs.corpus!r}: {state}>"
