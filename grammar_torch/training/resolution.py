"""Completing a run's settings for its grammar, and checking them against its corpora."""

from collections.abc import Collection
from dataclasses import replace

from grammar_torch.corpus import Corpus, Preprocessing, Sentence
from grammar_torch.errors import ConfigError, CorpusError, warn
from grammar_torch.grammar import (
    EncoderGrammar,
    Grammar,
    TreebankGrammar,
)
from grammar_torch.grammar.file_format.registry import grammar_kinds
from grammar_torch.training.modules.base import GrammarModule, resolved_for
from grammar_torch.training.restarts.agreement import SHORTEST_AMBIGUOUS
from grammar_torch.training.settings import (
    AGREEMENT,
    NEEDS_ENCODER,
    OBJECTIVES,
    Settings,
    Stage,
)
from grammar_torch.training.user_code import imported


def settings_for(kind: type[Grammar], settings: Settings, is_random: bool) -> Settings:
    """Return `settings` with the defaults of the class `kind`, and check what that requires."""
    defaults = Settings()
    own = kind._default_settings.items()
    changes = {n: value for n, value in own if getattr(settings, n) == getattr(defaults, n)}
    if settings.protocol != "none" and settings.terminals == "auto":
        changes["terminals"] = "words"
    if is_random and grammar_kinds().get(getattr(kind, "kind", "")) is kind:
        changes["grammar"] = kind.kind
    if (
        is_random
        and (settings.encoder or settings.fine_tune)
        and not issubclass(kind, EncoderGrammar)
    ):
        raise ConfigError(NEEDS_ENCODER)
    settings = replace(settings, **changes)
    for name, (value, message) in kind._required_settings.items():
        if any(getattr(each, name, value) != value for each in (settings, *settings.schedule())):
            raise ConfigError(message)
    return settings


def resolved_stage(start: Grammar, stage: Stage) -> Stage:
    """Return `stage` resolved for `start`, after importing the code that it names."""
    for name in ("optimizer", "scheduler", *["objective"] * (stage.objective not in OBJECTIVES)):
        imported(name, getattr(stage, name))
    if isinstance(start, TreebankGrammar):
        if stage.method not in (None, "em") or stage.module:
            raise ConfigError("A treebank grammar learns by its own EM. Drop method and module.")
        stage = replace(stage, method="em")
    elif stage.split or stage.merge or stage.smoothing or stage.word_smoothing:
        raise ConfigError(
            "split, merge and smoothing need a treebank grammar. Set grammar to that."
        )
    if stage.module:
        method = module_class(stage).method
        if stage.method not in (None, method):
            raise ConfigError(f"module trains by {method}, but method is {stage.method}. Drop one.")
        stage = replace(stage, method=method)
    return resolved_for(start, stage)


def module_class(stage: Stage) -> type[GrammarModule]:
    kind = imported("module", stage.module)
    if not (isinstance(kind, type) and issubclass(kind, GrammarModule) and hasattr(kind, "method")):
        raise ConfigError(
            f"module is {stage.module!r}. Give a subclass of GradientModule, EMModule or "
            "StepwiseEMModule."
        )
    return kind


def checked_stage(
    stage: Stage,
    kind: type[Grammar],
    chosen: Collection[Sentence],
    valid: Corpus | None,
    preprocessing: Preprocessing,
    has_teacher: bool,
) -> Stage:
    """Return `stage`, after raising now the errors that it would only hit when it starts.

    `chosen` are the sentences that it trains on.
    """
    bracketed = stage.brackets != "keep" or any(s.spans for s in chosen if s.brackets)
    rejected = sum(len(s.non_phrases) for s in chosen) * (stage.brackets != "none")
    if kind._reads_annotation or stage.obeys_labels:
        bracketed |= rejected > 0
    elif rejected and not (stage.module or stage.objective not in OBJECTIVES):
        warn(
            f"The {rejected:,} rejected span(s) go unused: this grammar learns only from the "
            "brackets. To use them, give --labelled, or train an encoder or treebank grammar."
        )
    is_guided = has_teacher or (bracketed and stage.brackets != "none")
    if stage.objective == "conditional" and not is_guided:
        raise CorpusError("The conditional objective learns from brackets. Give it some.")
    if stage.obeys_labels and stage.brackets == "none":
        raise ConfigError("labelled needs the brackets, and brackets is none. Drop one.")
    if stage.monitor == AGREEMENT:
        if not has_teacher:
            cure = "Give --prior" if stage.focus else "Raise focus"
            warn(f"There is no teacher to agree with, so the loss picks the start. {cure}.")
        elif max(map(preprocessing._length, chosen)) < SHORTEST_AMBIGUOUS:
            warn("Each sentence has only one tree to agree on, so the loss picks the start.")
        else:
            return stage
        return replace(stage, monitor="valid_loss", patience=None)
    has_gold = any(sentence.brackets for sentence in valid or ())
    if stage.patience and not (valid and stage.report_spans):
        cure = "Raise report_spans" if valid else "Give valid"
        warn(f"patience goes unused, since nothing is validated. {cure}.")
    elif stage.patience and stage.monitor != "valid_loss" and not has_gold:
        raise CorpusError("valid has no brackets to measure accuracy by. Monitor the loss.")
    return stage
