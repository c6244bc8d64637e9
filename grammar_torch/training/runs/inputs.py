"""A run's settings, corpora, teachers and initial grammar, loaded before training."""

import copy
import glob
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from grammar_torch.corpus import Corpus, Preprocessing, Sentence, Vocabulary, read_corpus
from grammar_torch.corpus.annotation import is_annotated
from grammar_torch.corpus.encoded import encode
from grammar_torch.corpus.protocol import VOCABULARY_SIZE
from grammar_torch.corpus.sentence import keep_positions
from grammar_torch.errors import ConfigError, GrammarError, ignoring_warnings, warn
from grammar_torch.files.storage import PathLike
from grammar_torch.grammar import (
    EncoderGrammar,
    Grammar,
    TextPrior,
    TreebankGrammar,
    load_grammar,
)
from grammar_torch.grammar.file_format.writing import require_faithful_file
from grammar_torch.grammar.models.encoder.grammar import DEFAULT_ENCODER
from grammar_torch.grammar.models.encoder.hub import split_name
from grammar_torch.grammar.overrides import is_users_class
from grammar_torch.grammar.parsing.encoding import DEFAULT_MAX_LENGTH
from grammar_torch.runtime.devices import Device, placed
from grammar_torch.training.config_file import read_config
from grammar_torch.training.data.datamodule import CorpusDataModule, ReportingDataModule
from grammar_torch.training.data.labels import LabelSymbols, named_after_labels
from grammar_torch.training.data.selection import build_vocabulary, select, within_limits
from grammar_torch.training.data.self_training import plain_text, self_training_stage
from grammar_torch.training.data.teaching import Teacher, checked_teacher, read_teacher
from grammar_torch.training.modules.base import GrammarModule
from grammar_torch.training.modules.em import EMModule, StepwiseEMModule
from grammar_torch.training.modules.gradient import GradientModule
from grammar_torch.training.modules.plain_module import chart_sizes
from grammar_torch.training.modules.split_merge import SplitMergeModule
from grammar_torch.training.resolution import (
    checked_stage,
    module_class,
    resolved_stage,
    settings_for,
)
from grammar_torch.training.restarts.growth import Growth, grown
from grammar_torch.training.restarts.starts import (
    builder,
    grammar_class,
    parameters_of,
    random_grammar,
)
from grammar_torch.training.runs.corpora import CorpusReader
from grammar_torch.training.runs.earlier_labels import has_earlier_labels
from grammar_torch.training.runs.folder import RunFolder
from grammar_torch.training.runs.preflight import refuse_very_long
from grammar_torch.training.settings import (
    PRIOR,
    Settings,
    Stage,
)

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
        resumed_config: The config of the run that is resumed, which names its encoder's commit.
    """

    def __init__(
        self,
        config: PathLike | None,
        overrides: dict[str, Any],
        corpus: Source,
        valid: Source,
        init: Grammar | PathLike | None,
        resumed_config: Path | None = None,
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
            prior_trees=tuple(map(_absolute, settings.prior_trees)),
            init=settings.init and _absolute(settings.init),
            encoder=settings.encoder and _absolute(settings.encoder),
            teacher=tuple(map(_absolute_teacher, settings.teacher)),
        )
        if not (settings.corpus or "corpus" in objects):
            raise ConfigError("There is nothing to learn from. Name a corpus.")
        self.init: Grammar | None = objects.get("init")
        if settings.init:
            self.init = load_grammar(settings.init)
        if not isinstance(self.init, Grammar | None):
            raise ConfigError("init must be a Grammar. Train other modules with GradientModule.")
        if self.init and not self.init.ranks_trees:
            raise GrammarError("An ensemble has no weights to train. Give it as teacher, not init.")
        # Storing the class makes a worker import its module on unpickling, which registers the
        # kind.
        self.kind = type(self.init) if self.init else grammar_class(settings.grammar)
        self.settings = settings = settings_for(self.kind, settings, self.init is None)
        is_earlier = False
        if resumed_config and issubclass(self.kind, EncoderGrammar):
            is_earlier = has_earlier_labels(RunFolder(resumed_config.parent).grammar)
        reader = CorpusReader(settings, self.init, is_earlier)
        self.corpus = reader.training(objects.get("corpus"), self.kind)
        self.valid = reader.validation(objects.get("valid"), self.corpus)

        self.preprocessing = self._preprocessing()
        self.prior_trees = None
        if settings.prior_trees:
            self.prior_trees = read_corpus(
                settings.prior_trees, encoding=settings.encoding, skip_bad=settings.skip_bad
            )
        self.prior = self._prior()
        #: The teachers by number, from 1. `Run` adds those that it trains first.
        self.teachers: dict[int, Teacher] = {
            number: self._load_teacher(each)
            for number, each in enumerate(settings.teacher or (PRIOR,) * settings.prior, start=1)
            if not isinstance(each, dict)
        }
        self.growth: Growth | None = None
        if self.init is None:
            # A class that takes no vocabulary brings its own.
            takes_one = "vocabulary" in parameters_of(self.kind, builder(self.kind, settings))
            self.vocabulary = self._vocabulary() if takes_one else Vocabulary([])
        else:
            self.growth = self._growth(self.init, resumed_config)
            self.vocabulary = self.init.vocabulary
            own_sizes, own_encoder = _described(self.init)
            has_other_sizes = any(own_sizes.get(k) != v for k, v in settings.sizes.items())
            if settings.nonterminals or has_other_sizes or (settings.restarts or 1) > 1:
                warn("init is the one start, so nonterminals, sizes and restarts go unused.")
            if self._asks_for_classes and not self.vocabulary._has_word_classes:
                warn("init brings its own vocabulary, so word_classes goes unused.")
            if (settings.encoder and settings.encoder not in own_encoder) or settings.fine_tune:
                warn("init brings its own encoder, so encoder and fine_tune go unused.")
        self._symbols: tuple[str, ...] | None = None  # Set if labels name the start's symbols.
        if resumed_config and self._hub_name():
            with suppress(ConfigError):  # It is not the config in use, so it may be in any state.
                self._pin_encoder(str(read_config(resumed_config).get("encoder")))
        start = self.start(0)
        if isinstance(start, EncoderGrammar):
            self._pin_encoder(start.encoder.source)
            if settings.prior and start.labels.names:
                raise ConfigError(
                    "An encoder grammar with labels stores no prior. Give prior as its teacher."
                )
        self.vocabulary = start.vocabulary
        self.stages = [self._checked(resolved_stage(start, each)) for each in settings.schedule()]
        self._name_symbols(start)
        #: The sentences that the last stage learns from as the stage before it parses them.
        self.text: list[Sentence] = []
        if count := settings.self_training:
            allowed = within_limits(self.corpus, self.preprocessing, self.stages[-1])
            self.text = plain_text(allowed, self.preprocessing, count, settings.corpus_seed)
            self.stages += [self_training_stage(self.stages[-1])] * bool(self.text)
        methods = {stage.method == "gradient" for stage in self.stages}
        for name, needs_gradients in (
            ("optimizer", True),
            ("scheduler", True),
            ("variational", False),
        ):
            if needs_gradients not in methods and any(getattr(each, name) for each in self.stages):
                wanted = "gradient" if needs_gradients else "em"
                raise ConfigError(f"{name} needs the method {wanted}. Set method, or drop {name}.")

    def start(self, restart: int) -> Grammar:
        """Return a new initial grammar for restart number `restart` of the first stage."""
        if self.growth is None:
            given = self.settings, self.vocabulary, self.preprocessing
            grammar = random_grammar(*given, restart, self._trained)
        else:
            grammar = copy.deepcopy(self.growth.grammar)
            grammar.preprocessing = self.preprocessing
        if self._symbols:
            grammar.symbols, grammar._is_renamed = self._symbols, True
        if self.settings.protocol != "none":  # The papers differ in their decoders.
            grammar.decoder = self.settings.schedule()[-1].decode
        if self.settings.prior:
            grammar.prior, grammar.decoder = self.prior, "mbr"
        return grammar

    def data(
        self, stage: Stage, device: Device | None = None, previous: Grammar | None = None
    ) -> ReportingDataModule:
        """Return the data module of `stage`. Teachers and `previous` are run on `device`."""
        teachers, corpus = self.teachers.values() if stage.focus else (), self.corpus
        ignores_text = stage.objective == "conditional" and not teachers
        if self.settings.self_training and ignores_text and not stage.sample:
            # Unparsed text would only take time. A sample is still drawn from the whole corpus,
            # because the grammar's labels were read from that draw.
            corpus = Corpus((s for s in corpus if is_annotated(s)), corpus.terminals) or corpus
        data = ReportingDataModule(
            corpus,
            self.valid,
            report_spans=stage.report_spans,
            with_text=stage.objective != "conditional" and self.kind is not TreebankGrammar,
            vocabulary=self.vocabulary,
            preprocessing=self.preprocessing,
            teachers=[placed(t, device) if isinstance(t, Grammar) else t for t in teachers],
            seed=self.settings.seed,
            corpus_seed=self.settings.corpus_seed,
            **{name: getattr(stage, name) for name in CorpusDataModule.settings_used},
        )
        if previous is not None and self.text and stage is self.stages[-1]:
            data.add_parses(placed(previous, device), self.text)
        return data

    def module(self, stage: Stage, grammar: Grammar) -> GrammarModule:
        """Return the LightningModule that trains `grammar` in `stage`."""
        kind = (
            SplitMergeModule if isinstance(grammar, TreebankGrammar) else MODULES[str(stage.method)]
        )
        kind = module_class(stage) if stage.module else kind
        if self.settings.precision.startswith("64"):
            grammar = grammar.double()
        module = kind(grammar, **{name: getattr(stage, name) for name in kind.settings_used})
        if isinstance(module, SplitMergeModule):
            module.seed = self.settings.seed
        return module

    def require_saveable(self) -> None:
        """Raise now, and not after training, if the grammar cannot be saved."""
        if self.init or is_users_class(self.kind):
            require_faithful_file(self.start(0), strict=True)

    def refuse_very_long(self) -> None:
        """Raise LimitError if any stage would train on a sentence that is too long to parse."""
        if max(map(len, self.corpus)) > DEFAULT_MAX_LENGTH:
            for stage in self.stages:
                chosen = select(self.corpus, self.preprocessing, stage, self.settings.corpus_seed)
                refuse_very_long(chosen, self.preprocessing, stage, self._has_teacher(stage))

    def _growth(self, init: Grammar, resumed_config: Path | None) -> Growth:
        """Grow `init`, unless the run began without that, as those of earlier releases did."""
        if resumed_config and (folder := RunFolder(resumed_config.parent)).checkpoint.exists():
            with suppress(ConfigError):
                if not read_config(folder.config).get("grow"):
                    self.settings = replace(self.settings, grow=False)
        if not self.settings.grow:
            return Growth(init, {})
        sentences = self._trained()
        if all(stage.brackets == "none" for stage in self.settings.schedule()):
            sentences = [replace(each, brackets=()) for each in sentences]
        return grown(init, sentences, self.preprocessing, self.settings)

    def _prior(self) -> TextPrior | None:
        settings, trees = self.settings, self.prior_trees
        if not settings.uses_prior:
            if trees and not settings.teachers_to_train():
                warn("prior_trees goes unused, since the run has no prior. Give --prior.")
            return None
        prior = TextPrior.from_text(self.corpus, settings.heads, settings.prior_weights)
        return prior if trees is None else prior.fitted_to(trees)

    @property
    def _asks_for_classes(self) -> bool:
        return self.settings.word_classes and "word_classes" not in self.kind._default_settings

    def _checked(self, stage: Stage) -> Stage:
        chosen = select(self.corpus, self.preprocessing, stage, self.settings.corpus_seed).values()
        given = chosen, self.valid, self.preprocessing, self._has_teacher(stage)
        return checked_stage(stage, self.kind, *given)

    def _has_teacher(self, stage: Stage) -> bool:
        return bool((self.settings.teacher or self.settings.prior) and stage.focus)

    def _load_teacher(self, given: Any) -> Teacher:
        if not isinstance(given, str):
            return checked_teacher(given)
        if self.prior and given == PRIOR:
            return self.prior
        return read_teacher(given, self.settings.encoding, self.settings.skip_bad)

    def _hub_name(self) -> str | None:
        """Return the name of the encoder to fetch, if the settings are what chooses it."""
        default = DEFAULT_ENCODER if self.kind is EncoderGrammar else None
        return None if self.init else self.settings.encoder or default

    def _pin_encoder(self, source: str) -> None:
        """Hold every restart, process and resumption to one commit of the encoder."""
        if (name := self._hub_name()) and source.startswith(f"{name}@"):
            self.settings = replace(self.settings, encoder=source)

    def _preprocessing(self) -> Preprocessing:
        """Return the preprocessing that the settings ask for, combined with that of `init`."""
        settings = self.settings
        of_init = self.init.preprocessing if self.init else Preprocessing()
        has_prior = settings.uses_prior or any(isinstance(t, TextPrior) for t in settings.teacher)
        inherited = settings.terminals == "auto" and of_init.terminals != "auto"
        return Preprocessing(
            of_init.terminals if inherited else self.corpus.terminals,
            of_init.lowercase or settings.lowercase,
            of_init.fold_digits or settings.fold_digits,
            of_init.drop_punctuation or settings.drop_punctuation or has_prior,
            of_init.protocol if settings.protocol == "none" else settings.protocol,
        )

    def _selected(self) -> Iterable[Sentence]:
        """Return the sentences that at least one stage trains on."""
        settings = self.settings
        selections = {(s.min_length, s.max_length, s.sample): s for s in settings.schedule()}
        trained: dict[int, Sentence] = {}
        for stage in selections.values():
            trained |= select(self.corpus, self.preprocessing, stage, settings.corpus_seed)
        return trained.values()

    def _trained(self) -> list[Sentence]:
        """Return those sentences without the tokens that preprocessing drops."""
        kept = [keep_positions(each, self.preprocessing.kept(each)) for each in self._selected()]
        annotation = self.settings.schedule()[0].annotation
        if annotation != "auto" and issubclass(self.kind, TreebankGrammar):
            return [replace(each, is_full_tree=annotation == "full") for each in kept]
        return kept

    def _name_symbols(self, start: Grammar) -> None:
        """Check the labels that a stage obeys, and name a random start's symbols after them."""
        stages = [stage for stage in self.stages if stage.obeys_labels]
        if not stages or start._reads_annotation:
            return
        trained = self._trained()
        if self.init is None and not any(stage.label_symbols for stage in stages):
            example = encode(next(iter(self._selected())), self.preprocessing, start.vocabulary)
            nonterminals = chart_sizes(start, example).nonterminals
            self._symbols = named_after_labels(start.symbols, nonterminals, trained)
        with ignoring_warnings():  # The stage's module gives them.
            for stage in stages:
                LabelSymbols(self._symbols or start.symbols, stage.label_symbols).read(trained)

    def _vocabulary(self) -> Vocabulary:
        settings = self.settings
        reads_words = self.preprocessing.terminals != "tags"
        if self._asks_for_classes and not reads_words and settings.terminals == "auto":
            warn("The grammar reads tags, so word_classes goes unused. Set terminals to words.")
        text, limits = self._selected(), (settings.min_count, settings.max_vocabulary)
        if self.preprocessing._has_protocol:
            text, limits = self.corpus, (limits[0] or 1, limits[1] or VOCABULARY_SIZE)
        classes = settings.word_classes and reads_words
        return build_vocabulary(text, self.preprocessing, *limits, classes)


def _described(init: Grammar) -> tuple[dict[str, Any], list[str]]:
    """Return the sizes and the encoder's names that the config which made `init` may repeat."""
    if not isinstance(init, EncoderGrammar):
        return {}, []
    return init.sizes, [init.encoder.source, split_name(init.encoder.source)[0]]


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
