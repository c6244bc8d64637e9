"""Every setting of a run, declared once for `induce`, the flags of `train`, and YAML files."""

# `setting` makes a dataclass field.
# ruff: noqa: RUF009

import os
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import yaml

from grammar_torch.corpus import Corpus, Sentence
from grammar_torch.corpus.preprocessing import IMPLIED_BY_PROTOCOL
from grammar_torch.corpus.protocol import Protocol
from grammar_torch.errors import ConfigError, warn
from grammar_torch.files.output import PathLike, write_file
from grammar_torch.training.config_file import read_config
from grammar_torch.training.fields import check_fields, refuse_unknown, setting
from grammar_torch.training.user_code import as_plain_data, check_code, is_import_path

Method = Literal["em", "stepwise", "gradient"]
OBJECTIVES = ("likelihood", "conditional")
Decoder = Literal["viterbi", "mbr"]
Precision = Literal["32-true", "64-true", "bf16-mixed", "16-mixed", "32", "64"]

# For each method, the values of the settings that are left at None.
METHOD_DEFAULTS: dict[str, dict[str, Any]] = {
    "em": {"iterations": 150, "tolerance": 1e-5, "report_every": 15},
    "stepwise": {"iterations": 10, "batch_tokens": 2000, "report_every": 1},
    "gradient": {"iterations": 10, "batch_tokens": 500, "report_every": 1},
}
READER_SETTINGS = {
    *("format", "encoding", "skip_bad", "tokenise", "characters"),
    *("column", "group_by", "xpos"),
}
_SHARED_WITH_TEACHERS = {"corpus", "valid", "devices", *READER_SETTINGS}
PRIOR = "prior"  # The value of `teacher` that names the text prior.
AGREEMENT = "agreement"  # The value of `monitor` that needs no validation set.
NEEDS_ENCODER = "encoder and fine_tune need an encoder grammar. Set grammar to that."
_TEACHER_SEED_STRIDE = 1000  # Runs with seeds 0, 1, 2, ... get distinct teacher seeds.


@dataclass(frozen=True, kw_only=True)
class Stage:
    """The settings of one stage of training: its sentences, brackets, method and duration."""

    method: Method | None = setting(
        None,
        "em updates the rules after each iteration, stepwise is EM that updates after each "
        "mini-batch, and gradient uses Adam (default: em for a table of rules under the "
        "likelihood, else gradient)",
    )
    objective: Any = setting(
        "likelihood",
        "likelihood models the bracketed text; conditional models only the brackets given the "
        "text, as log Z(brackets) - log Z(all trees); module.name is a loss function of your own. "
        "The last two need gradient training",
    )
    module: Any = setting(None, "your own subclass of a training module, as module.name")
    iterations: int | None = setting(
        None, "most iterations, each a pass over the corpus (default: 150 for em, else 10)", least=0
    )
    tolerance: float | None = setting(
        None,
        "stop once an iteration changes the loss by less than this; 0 never stops (default: 1e-5 "
        "for em, else 0)",
        least=0,
    )
    time_limit: float | None = setting(
        None,
        "end the stage after this many seconds, counted over all its restarts; the current step "
        "is finished",
        above=0,
    )

    min_length: int = setting(
        1, "leave out training sentences with fewer tokens after preprocessing", least=1
    )
    max_length: int | None = setting(
        None, "leave out training sentences with more tokens after preprocessing", least=1
    )
    sample: int | None = setting(
        None,
        "train on a random sample of this many sentences, drawn within the length limits",
        least=1,
    )
    min_trees: int | None = setting(
        None,
        "if there are fewer full trees than this, synthesise the rest by swapping phrases of the "
        "same label between them",
        least=1,
    )
    brackets: Literal["keep", "none", "right", "left"] = setting(
        "keep",
        "keep uses the brackets as they are, and none ignores them; right and left complete them "
        "to binary trees, which makes an iteration linear in sentence length",
    )
    drop_brackets: float = setting(
        0.0, "share of brackets to remove at random, after any binarising", least=0, most=1
    )
    displace_brackets: float = setting(
        0.0,
        "share of brackets to misplace; hard brackets that then conflict are thinned at random",
        least=0,
        most=1,
    )
    bracket_penalty: float | None = setting(
        None,
        "make brackets soft: each crossing adds this many nats to the loss. Brackets may then "
        "conflict, and an iteration is cubic in sentence length",
        least=0,
    )
    labelled: bool = setting(
        False,
        "restrict a bracket's span to the symbols that its label names, as NP names NP and NP_1. "
        "A random start gets one symbol for each label",
    )
    label_symbols: dict[str, Any] = setting(
        {},
        "the symbols that each label names, by name or number, as {label: [symbol, ...]}; implies "
        "labelled",
    )
    focus: float = setting(
        3.0,
        "the strength of the teachers: a phrase that they all rule out costs this many nats",
        least=0,
    )
    annotation: Literal["auto", "full", "partial"] = setting(
        "auto",
        "what a span without a bracket means to an encoder grammar or to labelled training: no "
        "phrase (full) or unknown (partial); auto decides for each sentence",
    )

    batch_tokens: int | None = setting(
        None,
        "most tokens in a mini-batch, over all processes (default: 2000 for stepwise, 500 for "
        "gradient)",
        least=1,
    )
    batch_size: int | None = setting(
        None, "most sentences in a mini-batch; with it, batch_tokens has no default", least=1
    )
    min_batches: int | None = setting(
        None,
        "repeat a small corpus until an iteration has this many mini-batches (default: 30 for an "
        "encoder grammar)",
        least=1,
    )
    curriculum_start: int | None = setting(
        None, "train the first iteration only on sentences of up to this length", least=1
    )
    curriculum_step: int = setting(
        1, "tokens by which the curriculum's length limit grows with each iteration", least=1
    )

    pseudo_count: float = setting(
        0.0, "added to the expected count of each rule that the grammar has", least=0
    )
    variational: bool = setting(
        False,
        "use variational Bayes, with pseudo_count as the concentration of a symmetric Dirichlet "
        "prior; a value below 1 favours sparse grammars",
    )
    floor: float = setting(
        1e-12, "least probability under EM of each rule that the grammar has", least=0, most=0.01
    )
    step_decay: float = setting(
        0.6, "stepwise EM gives update k the weight (k + 2) ** -step_decay", least=0.5, most=1
    )

    split: bool = setting(
        False, "begin the stage by splitting each subcategory of a treebank grammar in two"
    )
    merge: float = setting(
        0.0,
        "begin the stage by undoing this share of the last splits, the least useful ones",
        least=0,
        most=1,
    )
    smoothing: float = setting(
        0.0, "share by which a subcategory's rules move toward its category's", least=0, most=1
    )
    word_smoothing: float = setting(
        0.0,
        "share by which a subcategory's lexical rules move toward its category's",
        least=0,
        most=1,
    )

    learning_rate: float | None = setting(
        None,
        "the optimiser's learning rate (default: 0.1 for a table of rules, else 0.001)",
        above=0,
    )
    encoder_learning_rate: float = setting(
        2e-5,
        "the learning rate of a fine-tuned encoder; the layers above it take learning_rate",
        above=0,
    )
    learning_rate_decay: float = setting(
        1.0, "multiplies the learning rates after each iteration", above=0, most=1
    )
    betas: tuple[float, float] = setting(
        (0.75, 0.999), "the decay rates of Adam's two moments", least=0, most=0.999999
    )
    clip: float = setting(3.0, "largest norm of a gradient; 0 does not clip", least=0)
    optimizer: Any = setting(
        None, "an optimiser, as module.name or {class_path, init_args} (default: Adam)"
    )
    scheduler: Any = setting(
        None, "a learning rate scheduler, as module.name or {class_path, init_args}"
    )
    scheduler_interval: Literal["pass", "update"] = setting(
        "pass", "step the scheduler after each pass over the corpus, or after each update"
    )

    report_every: int | None = setting(
        None,
        "iterations between reports, which score the validation set, and the training text "
        "without its brackets (default: 15 for em, else 1)",
        least=1,
    )
    report_spans: int = setting(
        200_000,
        "a report scores a fixed sample with at most this many spans, where n tokens have n(n + "
        "1)/2; 0 skips reports",
        least=0,
    )
    decode: Decoder = setting(
        "mbr",
        "the decoder for validation accuracy: the likeliest tree, or the one of minimum Bayes risk",
    )
    patience: int | None = setting(
        None,
        "stop the stage after this many reports without a gain on the validation set, and keep "
        "the best weights instead of the last",
        least=1,
    )
    monitor: Literal["valid_loss", "valid_accuracy", "valid_sentence_f1", "agreement"] = setting(
        "valid_loss",
        "the metric that patience watches; agreement with the teachers needs no validation set, "
        "and picks the restart and the iteration even without patience",
    )

    def __post_init__(self) -> None:
        check_fields(self)
        is_own = callable(self.objective) or is_import_path(self.objective)
        if not (is_own or self.objective in OBJECTIVES):
            raise ConfigError(
                f"objective must be one of {', '.join(OBJECTIVES)}, or a function as "
                f"module.name, not {self.objective!r}."
            )
        check_code("module", self.module)
        check_code("optimizer", self.optimizer, takes_arguments=True)
        check_code("scheduler", self.scheduler, takes_arguments=True)
        if self.variational and not self.pseudo_count:
            raise ConfigError(
                "variational needs the concentration of its prior. Give pseudo_count."
            )
        if (self.split or self.merge) and self.iterations == 0:
            raise ConfigError("A stage that splits or merges needs a pass. Raise iterations.")
        if self.scheduler and self.learning_rate_decay < 1:
            raise ConfigError("scheduler and learning_rate_decay both set the rate. Give only one.")
        if self.max_length is not None and self.max_length < self.min_length:
            raise ConfigError(
                f"max_length {self.max_length} is below min_length {self.min_length}. Raise it."
            )

    @property
    def obeys_labels(self) -> bool:
        return self.labelled or bool(self.label_symbols)

    def resolved(self, is_table: bool) -> "Stage":
        """Return a copy with the method chosen and that method's defaults filled in.

        Args:
            is_table: Whether the grammar can re-estimate itself, as a table of rules can. Any
                other kind needs gradient training.

        Raises:
            ConfigError: If the method cannot train this grammar or objective.
        """
        needs_gradients = {
            "a neural grammar, or any without reestimate": not is_table,
            "the conditional objective": self.objective == "conditional",
            "an objective of your own": self.objective not in OBJECTIVES,
        }
        what = next((what for what, holds in reversed(needs_gradients.items()) if holds), None)
        is_descent = what or self.optimizer or self.scheduler
        method = self.method or ("gradient" if is_descent else "em")
        if method != "gradient" and what:
            raise ConfigError(f"Method {method} cannot train {what}. Set method to gradient.")
        defaults: dict[str, Any] = {"tolerance": 0.0, "learning_rate": 0.1 if is_table else 1e-3}
        defaults |= METHOD_DEFAULTS[method]
        unset = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        if self.batch_size:
            unset.pop("batch_tokens", None)
        # Full EM has one batch. Batch settings of the run apply to its other stages.
        if method == "em":
            unset |= dict.fromkeys(
                ["batch_tokens", "batch_size", "min_batches", "curriculum_start"]
            )
        return replace(self, method=method, **unset)


@dataclass(frozen=True, kw_only=True)
class Settings(Stage):
    """The settings of a whole run. The inherited fields are the defaults of each of `stages`.

    `grammar-torch train --help` describes each field. All stages share one vocabulary, which is
    built from the sentences that any of them trains on.
    """

    corpus: tuple[str, ...] = setting((), "files, globs or folders to learn from")
    valid: tuple[str, ...] = setting(
        (), "the validation set, which is scored during training and calibrates the confidences"
    )
    format: str | None = setting(None, "the format of the corpus (default: detected)")
    encoding: str | None = setting(None, "the encoding of the corpus (default: detected)")
    skip_bad: bool = setting(False, "skip malformed sentences with a warning")
    tokenise: bool = setting(False, "cut prose into sentences and Penn tokens")
    characters: bool = setting(False, "make each character a token")
    column: str | None = setting(None, "a table's column, by name or number, or a JSON key")
    group_by: str | None = setting(None, "with a token a row, the column that numbers sentences")
    xpos: bool = setting(False, "take CoNLL-U's XPOS tags, not UPOS")
    words_only: bool = setting(False, "discard the tags and brackets of the corpus on reading it")
    terminals: Literal["auto", "tags", "words"] = setting(
        "auto", "the tokens that the grammar sees; auto is tags where there are any"
    )
    lowercase: bool = setting(False, "lower-case the terminals")
    fold_digits: bool = setting(False, "write each run of digits as N")
    drop_punctuation: bool = setting(False, "hide punctuation from the grammar")
    protocol: Protocol = setting(
        "none", "kim-2019 takes the tokens, validation and scoring of Kim, Dyer and Rush (2019)"
    )
    min_count: int | None = setting(
        None,
        "rarer terminals become <unk>, or their class with word_classes (default: 2 for words, 1 "
        "for tags)",
        least=1,
    )
    max_vocabulary: int | None = setting(
        None, "keep only this many terminals, the commonest ones", least=1
    )
    word_classes: bool = setting(
        False, "read a rare or unseen word as a class by its shape and ending, not as one <unk>"
    )

    grammar: Any = setting(
        "table",
        "the kind of grammar: table, treebank, encoder, contextual, neural, compound, low-rank, "
        "simple, or your own class as module.name",
    )
    nonterminals: int | None = setting(None, "number of symbols (default: 15 for a table)", least=1)
    sizes: dict[str, Any] = setting(
        {},
        "further arguments of the grammar's class, as {name: value}; a table takes {any_start: "
        "true}, which learns the start symbol",
    )
    encoder: str | None = setting(
        None,
        "an encoder grammar's Hugging Face NAME, NAME@REVISION or folder "
        "(default: FacebookAI/roberta-base)",
    )
    fine_tune: bool = setting(False, "train the encoder too, and store it in the grammar's file")
    start: Literal["random", "preterminals"] = setting(
        "random",
        "initialise a table at random, or with a preterminal for each terminal beside the "
        "nonterminals, as Schabes, Roth and Osborne (1993) did",
    )
    init: str | None = setting(
        None,
        "start from a copy of this saved grammar or NLTK grammar text, and keep its preprocessing",
    )
    grow: bool = setting(True, "add the corpus's new words, labels and tags to init")

    prior: bool = setting(
        False, "learn and parse with soft brackets from the text; implies drop_punctuation"
    )
    prior_weights: Literal["fitted", "round"] = setting(
        "fitted",
        "the prior's weights: those fitted to English trees, or round ones with a chunker that is "
        "learned from the text",
    )
    prior_trees: tuple[str, ...] = setting((), "fit the prior's weights to these few trees")
    heads: Literal["auto", "initial", "final"] = setting(
        "auto",
        "the end of a phrase at which the prior expects its head; auto infers it from the text",
    )
    teacher: tuple[Any, ...] = setting(
        (),
        "train towards the mean span marginals of these: `prior`, a grammar, a file of trees, or "
        "{setting: value} for a grammar to train first (default: the prior, if there is one)",
    )
    self_training: int = setting(
        0,
        "add a last stage that also learns from the grammar's own parses of up to this many "
        "unbracketed sentences of 3 to 40 tokens, with a third of the iterations and half the "
        "learning rate",
        least=0,
    )

    seed: int = setting(
        0, "seeds the initial weights and the order of batches", least=0, most=2**62
    )
    corpus_seed: int = setting(
        0,
        "seeds sample, drop_brackets and displace_brackets, so that runs with different seeds "
        "share one corpus",
        least=0,
    )
    restarts: int | None = setting(
        None,
        "random initialisations, of which the likeliest wins (default: up to 48 for em, fewer as "
        "cost grows; else 1)",
        least=1,
    )
    merged_starts: int | None = setting(
        None,
        "further initialisations, each trained with twice the symbols and merged down "
        "(default: up to 4 for bracketed text, in place of most random ones; none if restarts is "
        "given)",
        least=0,
    )
    trial_iterations: int = setting(
        30,
        "keep only the likeliest third of the restarts after each round of this many iterations",
        least=1,
    )
    allow_collapse: bool = setting(
        False, "without brackets, do not rank a restart last because its trees branch only one way"
    )
    calibration_folds: int = setting(
        0,
        "if valid has too few brackets to calibrate the confidences, cross-validate over at most "
        "this many folds of the corpus; 0 does not",
        least=0,
    )
    stages: tuple[dict[str, Any], ...] = setting(
        (),
        "a list of stages, each {setting: value}, which train in turn; a stage takes its other "
        "settings from the run",
    )

    accelerator: str = setting("cpu", "Lightning's name for device")
    device: str | None = setting(
        None,
        "where to train: cpu, cuda, cuda:1, mps, or auto for a GPU if there is one (default: cpu)",
    )
    devices: int = setting(
        1,
        "processes on this machine, one to a device; from cuda:1 they take GPUs 1, 2 and so on",
        least=1,
    )
    precision: Precision = setting(
        "32-true",
        "Lightning's precision; mixed precision applies to a neural grammar's network, and never "
        "to the chart or EM",
    )
    kernels: bool | None = setting(None, "use the compiled kernels (default: yes)")
    loggers: tuple[Any, ...] = setting((), "Lightning loggers, each {class_path, init_args}")
    callbacks: tuple[Any, ...] = setting((), "Lightning callbacks, each {class_path, init_args}")
    checkpoint_seconds: float | None = setting(
        None,
        "seconds between checkpoints; 0 writes one after every step (default: as often as costs "
        "2 per cent of the run, and at most once a second)",
        least=0,
    )
    progress: bool = setting(
        True,
        "show a progress bar on a terminal or in a notebook, and the time left elsewhere "
        "(default: yes)",
    )

    def __post_init__(self) -> None:
        if type(self.column) is int:  # YAML reads `column: 2` as a number.
            object.__setattr__(self, "column", str(self.column))
        super().__post_init__()
        if not isinstance(self.grammar, str | type):
            raise ConfigError(
                f"grammar must be a kind or a class, not a {type(self.grammar).__name__}. To "
                "train a grammar that you have made, give it as init."
            )
        teachers = [os.fspath(t) if isinstance(t, os.PathLike) else t for t in self.teacher]
        teachers = [teachers] if _are_trees(teachers) else teachers  # Those are one teacher.
        teachers = [Corpus(t, "words") if _are_trees(t) else t for t in teachers]
        object.__setattr__(self, "teacher", tuple(teachers))
        if any(each is None or each == "" for each in self.teacher):
            raise ConfigError("A teacher is blank. Give prior, a file, or {} to train one first.")
        if self.init is not None and self.start != "random":
            raise ConfigError(f"init and start={self.start} both name the start. Give only one.")
        if self.merged_starts and not self.starts_from_random_table:
            raise ConfigError(
                "merged_starts needs a table of rules with the random start. "
                "Drop it, or drop grammar, start, init and labelled."
            )
        if (self.encoder or self.fine_tune) and self.grammar == "table":
            raise ConfigError(NEEDS_ENCODER)
        if self.calibration_folds == 1:
            raise ConfigError("One fold would hold out every bracket. Raise calibration_folds.")
        self.schedule()
        self.teachers_to_train()

    @property
    def starts_from_random_table(self) -> bool:
        """Whether the initial grammar is a random table of rules, as merged starts require."""
        is_random = self.start == "random" and self.init is None
        return self.grammar == "table" and is_random and not self.obeys_labels

    @property
    def uses_prior(self) -> bool:
        """Whether the run stores a prior in its grammar, or has one as a teacher."""
        return self.prior or any(isinstance(each, str) and each == PRIOR for each in self.teacher)

    @classmethod
    def create(cls, config: PathLike | None = None, /, **overrides: Any) -> "Settings":
        """Return the settings of the YAML file `config`, or the defaults, with `overrides` applied.

        `config` may also name a shipped config. An override also replaces the value that a stage in
        the file sets. `sizes` is merged key by key.
        """
        refuse_unknown(overrides, cls.__dataclass_fields__)
        if overrides.get("device") is not None:
            overrides["device"] = str(overrides["device"])  # It may be a torch.device.
        elif "accelerator" in overrides:
            overrides["device"] = None  # Otherwise a `device` in the file would take precedence.
        if config is None:
            return cls(**overrides)
        try:
            stored = read_config(config)
            refuse_unknown(stored, cls.__dataclass_fields__)
            settings = cls(**stored)
        except ConfigError as error:
            raise ConfigError(f"{config}: {error}") from error
        stages = tuple(
            {name: value for name, value in stage.items() if name not in overrides}
            for stage in settings.stages
        )
        sizes = overrides.get("sizes", {})
        merged = {"sizes": settings.sizes | sizes} if isinstance(sizes, dict) else {}
        changes: dict[str, Any] = {"stages": stages} | overrides | merged
        if changes.get("protocol", settings.protocol) != "none":
            for name in filter(lambda name: overrides.get(name) is False, IMPLIED_BY_PROTOCOL):
                warn(f"The protocol implies {name}. To turn that off, set protocol to none.")
        return replace(settings, **changes)

    def schedule(self) -> list[Stage]:
        """Return the stages to run, in order. Without `stages` there is exactly one."""
        shared = {field.name: getattr(self, field.name) for field in fields(Stage)}
        schedule = []
        for number, own in enumerate(self.stages or ({},), start=1):
            try:
                if misplaced := sorted(own.keys() & vars(self).keys() - shared.keys()):
                    raise ConfigError(
                        f"{misplaced[0]} holds for the whole run. Move it to the top."
                    )
                refuse_unknown(own, shared)
                schedule.append(Stage(**shared | own))
            except ConfigError as error:
                raise ConfigError(f"stage {number}: {error}") from error
        return schedule

    def teachers_to_train(self) -> dict[int, "Settings"]:
        """Return the settings of each teacher that must be trained first, by its number from 1.

        A teacher inherits this run's settings, except its teachers, `init`, loggers, callbacks and
        seed.
        """
        runs = {}
        for number, own in enumerate(self.teacher, start=1):
            if not isinstance(own, dict):
                continue
            try:
                refuse_unknown(own, self.__dataclass_fields__)
                if shared := sorted(own.keys() & _SHARED_WITH_TEACHERS):
                    raise ConfigError(f"{shared[0]} holds for the whole run. Move it to the top.")
                reset: dict[str, Any] = dict.fromkeys(["teacher", "init", "loggers", "callbacks"])
                reset["seed"] = (self.seed + _TEACHER_SEED_STRIDE * number) % 2**62
                if (kind := own.get("grammar", self.grammar)) != self.grammar:
                    reset |= self._overrides_for_kind(kind)
                    own = _with_encoder(own, self.encoder) if self.encoder else own
                runs[number] = replace(self, **reset | own)
            except ConfigError as error:
                raise ConfigError(f"teacher {number}: {error}") from error
        return runs

    def _overrides_for_kind(self, kind: Any) -> dict[str, Any]:
        """Return the inherited settings to reset for a teacher of a different `kind` of grammar."""
        changes: dict[str, Any] = {"sizes": {}, "encoder": None, "fine_tune": False}
        changes |= {"module": None, "label_symbols": {}, "variational": False}
        if self.grammar == "encoder" or self.objective not in OBJECTIVES:
            changes["objective"] = "likelihood"
        if kind == "encoder":  # An encoder learns from a prior, but with labels cannot store it.
            changes |= {"nonterminals": None, "prior": False, "teacher": (PRIOR,) * self.prior}
        return changes

    def as_dict(self) -> dict[str, Any]:
        """Return the settings as plain data, omitting loggers, callbacks and teacher objects."""
        plain = dict(vars(self))
        for name in ("loggers", "callbacks", "teacher"):
            plain[name] = [each for each in plain[name] if isinstance(each, dict | str)]
        run_first = sorted(plain, key=lambda name: name in Stage.__dataclass_fields__)
        return {name: as_plain_data(plain[name]) for name in run_first}

    def save(self, path: PathLike) -> None:
        """Write the settings to `path` as YAML, which `create` reads back."""
        write_file(path, yaml.safe_dump(self.as_dict(), sort_keys=False))


def _with_encoder(own: dict[str, Any], encoder: str) -> dict[str, Any]:
    """Pass `encoder` through a teacher that has none to the encoder grammars that teach it."""
    if own.get("grammar") == "encoder":
        return {"encoder": encoder} | own
    teachers = own.get("teacher") or ()
    listed = teachers if isinstance(teachers, list | tuple) else [teachers]
    passed = [_with_encoder(each, encoder) if isinstance(each, dict) else each for each in listed]
    return own | {"teacher": passed} if teachers else own


def _are_trees(given: Any) -> bool:
    items = given if isinstance(given, list | tuple) else ()
    return bool(items) and all(isinstance(t, Sentence) or hasattr(t, "leaves") for t in items)
