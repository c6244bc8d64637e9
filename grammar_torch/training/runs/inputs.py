"""A run's settings, corpora, teachers and initial grammar, loaded and checked before training."""

import copy
import glob
import os
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from grammar_torch.corpus import Corpus, Preprocessing, Sentence, Terminals, Vocabulary, read_corpus
from grammar_torch.corpus.sentence import keep_positions
from grammar_torch.corpus.vocabulary import OpenVocabulary
from grammar_torch.errors import ConfigError, CorpusError, GrammarError, warn
from grammar_torch.files.storage import PathLike
from grammar_torch.grammar import (
    EncoderGrammar,
    Ensemble,
    Grammar,
    TabularGrammar,
    TextPrior,
    load_grammar,
)
from grammar_torch.grammar.file_format.writing import describe
from grammar_torch.grammar.parsing.encoding import DEFAULT_MAX_LENGTH
from grammar_torch.runtime.devices import Device, placed
from grammar_torch.training.data.datamodule import CorpusDataModule, ReportingDataModule
from grammar_torch.training.data.selection import build_vocabulary, select
from grammar_torch.training.data.teaching import Teacher, checked_teacher, read_teacher
from grammar_torch.training.modules.base import GrammarModule
from grammar_torch.training.modules.em import EMModule, StepwiseEMModule
from grammar_torch.training.modules.gradient import GradientModule
from grammar_torch.training.restarts.starts import random_grammar
from grammar_torch.training.runs.preflight import refuse_very_long
from grammar_torch.training.settings import PRIOR, READER_SETTINGS, Settings, Stage

Source = Iterable[Sentence] | PathLike | Sequence[PathLike] | None

#: The LightningModule of each method. A stage reads the trained grammar from `module.grammar`.
MODULES: dict[str, type[GrammarModule]] = {
    module.method: module for module in (EMModule, StepwiseEMModule, GradientModule)
}


class RunInputs:
    """Everything that a run trains from.

    Args:
        config: A YAML file of settings, or None.
        overrides: Settings that override the file's.
        corpus: Sentences or paths. Unless None, it replaces the setting of the same name, as do
            `valid` and `init`.
        valid: Held-out sentences or their paths.
        init: A grammar to refine, or its path.
    """

    def __init__(
        self,
        config: PathLike | None,
        overrides: dict[str, Any],
        corpus: Source,
        valid: Source,
        init: Grammar | PathLike | None,
    ) -> None:
        given = {"corpus": corpus, "valid": valid, "init": init}
        paths = {name: value for name, value in given.items() if _is_paths(value)}
        objects: dict[str, Any] = {
            name: value for name, value in given.items() if value is not None and name not in paths
        }
        settings = Settings.create(config, **overrides, **paths, **dict.fromkeys(objects))
        self.settings = settings = replace(
            settings,
            corpus=tuple(map(_absolute, settings.corpus)),
            valid=tuple(map(_absolute, settings.valid)),
            init=settings.init and _absolute(settings.init),
            teacher=tuple(map(_absolute_teacher, settings.teacher)),
        )
        if not (settings.corpus or "corpus" in objects):
            raise ConfigError("There is nothing to learn from. Name a corpus.")
        self.init: Grammar | None = objects.get("init")
        if settings.init:
            self.init = load_grammar(settings.init)
        if not isinstance(self.init, Grammar | None):
            raise ConfigError("init must be a Grammar. Train other modules with GradientModule.")
        if isinstance(self.init, Ensemble):
            raise GrammarError("An ensemble has no weights to train. Give it as teacher, not init.")
        self.has_encoder = (
            isinstance(self.init, EncoderGrammar) if self.init else settings.grammar == "encoder"
        )
        if self.has_encoder:
            self.settings = settings = _encoder_settings(settings)
        self.corpus = self._load_corpus(objects.get("corpus"), settings.corpus, settings.terminals)
        self.valid = None
        if settings.valid or "valid" in objects:
            tags = {tag for sentence in self.corpus for tag in sentence.tags or ()}
            self.valid = self._load_corpus(objects.get("valid"), settings.valid, "words", tags)

        self.preprocessing = self._preprocessing()
        self.prior = TextPrior.from_text(self.corpus, settings.heads) if self._has_prior else None
        #: The teachers by number, from 1. `Run` adds those that it trains first.
        self.teachers: dict[int, Teacher] = {
            number: self._load_teacher(each)
            for number, each in enumerate(settings.teacher or (PRIOR,) * settings.prior, start=1)
            if not isinstance(each, dict)
        }
        if self.init is None:
            self.vocabulary = OpenVocabulary() if self.has_encoder else self._vocabulary()
        else:
            self.vocabulary = self.init.vocabulary
            if settings.nonterminals or settings.sizes or (settings.restarts or 1) > 1:
                warn("init is the one start, so nonterminals, sizes and restarts go unused.")
            if settings.encoder or settings.fine_tune:
                warn("init brings its own encoder, so encoder and fine_tune go unused.")
        # Storing the class makes a worker import its module on unpickling, which registers the
        # kind.
        self.kind = type(self.start(0))
        is_table = issubclass(self.kind, TabularGrammar)
        self.stages = [self._check_stage(stage.resolved(is_table)) for stage in settings.schedule()]

    def start(self, restart: int) -> Grammar:
        """Return a new initial grammar for restart number `restart` of the first stage."""
        if self.init is None:
            kept = self.preprocessing.kept
            trained = (
                [keep_positions(s, kept(s)) for s in self._selected()] if self.has_encoder else []
            )
            grammar = random_grammar(
                self.settings, self.vocabulary, self.preprocessing, restart, trained
            )
        else:
            grammar = copy.deepcopy(self.init)
            grammar.preprocessing = self.preprocessing
        if self.settings.prior:
            grammar.prior, grammar.decoder = self.prior, "mbr"
        return grammar

    def data(self, stage: Stage, device: Device | None = None) -> CorpusDataModule:
        """Return the data module of `stage`. Teacher grammars are run on `device`."""
        teachers = self.teachers.values() if stage.focus else ()
        return ReportingDataModule(
            self.corpus,
            self.valid,
            report_spans=stage.report_spans,
            with_text=stage.objective != "conditional",
            vocabulary=self.vocabulary,
            preprocessing=self.preprocessing,
            teachers=[placed(t, device) if isinstance(t, Grammar) else t for t in teachers],
            seed=self.settings.seed,
            corpus_seed=self.settings.corpus_seed,
            **{name: getattr(stage, name) for name in CorpusDataModule.settings_used},
        )

    def module(self, stage: Stage, grammar: Grammar) -> GrammarModule:
        """Return the LightningModule that trains `grammar` in `stage`."""
        kind = MODULES[str(stage.method)]
        if self.settings.precision.startswith("64"):
            grammar = grammar.double()
        return kind(grammar, **{name: getattr(stage, name) for name in kind.settings_used})

    def require_saveable(self) -> None:
        """Raise now, and not after training, if the grammar cannot be saved."""
        if self.init:
            describe(self.init)

    def refuse_very_long(self) -> None:
        """Raise LimitError if any stage would train on a sentence that is too long to parse."""
        if max(map(len, self.corpus)) > DEFAULT_MAX_LENGTH:
            for stage in self.stages:
                chosen = select(self.corpus, self.preprocessing, stage, self.settings.corpus_seed)
                refuse_very_long(chosen, self.preprocessing, stage, self._has_teacher(stage))

    @property
    def _has_prior(self) -> bool:
        named = (each for each in self.settings.teacher if isinstance(each, str))
        return self.settings.prior or PRIOR in named

    def _has_teacher(self, stage: Stage) -> bool:
        return bool((self.settings.teacher or self.settings.prior) and stage.focus)

    def _load_teacher(self, given: Any) -> Teacher:
        if not isinstance(given, str):
            return checked_teacher(given)
        if self.prior and given == PRIOR:
            return self.prior
        return read_teacher(given, self.settings.encoding, self.settings.skip_bad)

    def _load_corpus(
        self,
        sentences: Any,
        sources: tuple[str, ...],
        terminals: Terminals,
        known_tags: Collection[str] = (),
    ) -> Corpus:
        """Return `sentences` as a Corpus or, if it is None, read one from `sources`."""
        if isinstance(sentences, Corpus) and terminals == "auto":
            return sentences
        if sentences is not None:
            return Corpus(sentences, terminals)
        settings = self.settings
        return read_corpus(
            sources,
            **{name: getattr(settings, name) for name in READER_SETTINGS},
            known_tags=self.init.vocabulary.tokens if self.init else known_tags,
            terminals=terminals,
            parentheses_are_tokens=self.init is not None
            and not {"(", ")"}.isdisjoint(self.init.vocabulary.tokens),
            expects_text=self._has_prior
            and all(stage.brackets == "none" for stage in settings.schedule()),
            allow_crossing=all(
                stage.bracket_penalty is not None or stage.brackets == "none"
                for stage in settings.schedule()
            ),
        )

    def _preprocessing(self) -> Preprocessing:
        """Return the preprocessing that the settings ask for, combined with that of `init`."""
        settings = self.settings
        of_init = self.init.preprocessing if self.init else Preprocessing()
        has_prior = self._has_prior or any(isinstance(t, TextPrior) for t in settings.teacher)
        inherited = settings.terminals == "auto" and of_init.terminals != "auto"
        return Preprocessing(
            of_init.terminals if inherited else self.corpus.terminals,
            of_init.lowercase or settings.lowercase,
            of_init.fold_digits or settings.fold_digits,
            of_init.drop_punctuation or settings.drop_punctuation or has_prior,
        )

    def _selected(self) -> Iterable[Sentence]:
        """Return the sentences that at least one stage trains on."""
        settings = self.settings
        selections = {(s.min_length, s.max_length, s.sample): s for s in settings.schedule()}
        trained: dict[int, Sentence] = {}
        for stage in selections.values():
            trained |= select(self.corpus, self.preprocessing, stage, settings.corpus_seed)
        return trained.values()

    def _vocabulary(self) -> Vocabulary:
        settings = self.settings
        return build_vocabulary(
            self._selected(), self.preprocessing, settings.min_count, settings.max_vocabulary
        )

    def _check_stage(self, stage: Stage) -> Stage:
        """Return `stage`, after raising now the errors that it would only hit when it starts."""
        chosen = select(self.corpus, self.preprocessing, stage, self.settings.corpus_seed)
        bracketed = stage.brackets != "keep" or any(each.spans for each in chosen.values())
        is_guided = self._has_teacher(stage) or (bracketed and stage.brackets != "none")
        if stage.objective == "conditional" and not is_guided:
            raise CorpusError("The conditional objective learns from brackets. Give it some.")
        has_gold = any(sentence.brackets for sentence in self.valid or ())
        if stage.patience and not (self.valid and stage.report_spans):
            warn("patience goes unused, since nothing is validated. Give valid.")
        elif stage.patience and stage.monitor == "valid_accuracy" and not has_gold:
            raise CorpusError("valid has no brackets to measure accuracy by. Monitor the loss.")
        return stage


def _encoder_settings(settings: Settings) -> Settings:
    """Return `settings` with word terminals and the conditional objective, as encoders need."""
    if settings.terminals == "tags":
        raise ConfigError("An encoder grammar reads words, and predicts tags. Drop terminals.")
    if settings.prior:
        raise ConfigError("An encoder grammar stores no prior. Give prior as its teacher instead.")
    encoder = settings.encoder and _absolute(settings.encoder)
    # A small treebank would otherwise give too few updates.
    settings = replace(settings, min_batches=settings.min_batches or 30)
    return replace(settings, terminals="words", objective="conditional", encoder=encoder)


def _is_paths(value: Any) -> bool:
    listed = value if isinstance(value, list | tuple) and value else [value]
    return all(isinstance(item, str | os.PathLike) for item in listed)


def _absolute(source: str) -> str:
    """Make an existing path or glob absolute, so that the saved config works from any folder."""
    found = Path(source).exists() or next(glob.iglob(source, recursive=True), None)  # noqa: PTH207
    return str(Path(source).absolute()) if found and source != "-" else source


def _absolute_teacher(teacher: Any) -> Any:
    """Make a teacher's path absolute, or the paths in a teacher's own settings."""
    if isinstance(teacher, dict):
        named = teacher.keys() & {"init", "encoder", "teacher"}
        return teacher | {name: _absolute_teacher(teacher[name]) for name in named}
    if isinstance(teacher, list | tuple):
        return [*map(_absolute_teacher, teacher)]
    is_path = isinstance(teacher, str | os.PathLike) and teacher not in (PRIOR, "")
    return _absolute(os.fspath(teacher)) if is_path else teacher
