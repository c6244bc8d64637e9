"""Read a run's training and validation sentences, as its settings and kind of grammar ask."""

import logging
from collections.abc import Collection, Iterable
from typing import NamedTuple

from grammar_torch.corpus import Corpus, Sentence, Terminals, read_corpus
from grammar_torch.corpus.annotation import is_annotated
from grammar_torch.errors import ConfigError, CorpusError, warn
from grammar_torch.grammar import Grammar
from grammar_torch.grammar.tools.answers import unfinished
from grammar_torch.training.runs.earlier_labels import with_earlier_labels
from grammar_torch.training.settings import READER_SETTINGS, Settings

logger = logging.getLogger(__name__)


class CorpusReader(NamedTuple):
    """Each method takes `sentences` from Python or, if they are None, reads the settings' files."""

    settings: Settings
    init: Grammar | None
    has_earlier_labels: bool

    def training(self, sentences: Iterable[Sentence] | None, kind: type[Grammar]) -> Corpus:
        settings = self.settings
        prefers_words = kind._prefers_words and settings.terminals == "auto"
        terminals = "words" if prefers_words else settings.terminals
        corpus = self._load(sentences, settings.corpus, terminals)
        as_read = sentences if isinstance(sentences, Corpus) else corpus
        if any(stage.annotation == "full" for stage in settings.schedule()):
            _check_taken_as_full(as_read)
        if _has_questions(as_read):
            unfinished([each for each in corpus if is_annotated(each)])  # It warns of disputes.
        if prefers_words and _has_only_tags(corpus):
            corpus = Corpus(corpus, "tags")
        return _words_only(corpus, settings) if settings.words_only else corpus

    def validation(self, sentences: Iterable[Sentence] | None, training: Corpus) -> Corpus | None:
        if sentences is None and not self.settings.valid:
            return None
        tags = {tag for sentence in training for tag in sentence.tags or ()}
        return self._load(sentences, self.settings.valid, "words", tags)

    def _load(
        self,
        sentences: Iterable[Sentence] | None,
        sources: tuple[str, ...],
        terminals: Terminals,
        known_tags: Collection[str] = (),
    ) -> Corpus:
        if isinstance(sentences, Corpus) and terminals == "auto":
            return sentences
        if sentences is not None:
            return Corpus(sentences, terminals)
        settings, stages = self.settings, self.settings.schedule()
        ignores_brackets = [settings.words_only or each.brackets == "none" for each in stages]
        corpus = read_corpus(
            sources,
            keep_function_tags=self.has_earlier_labels,
            **{name: getattr(settings, name) for name in READER_SETTINGS},
            known_tags=self.init.vocabulary.tokens if self.init else known_tags,
            terminals=terminals,
            parentheses_are_tokens=self.init is not None
            and not {"(", ")"}.isdisjoint(self.init.vocabulary.tokens),
            expects_text=settings.uses_prior and all(ignores_brackets),
            allow_crossing=all(
                ignores or stage.bracket_penalty is not None
                for ignores, stage in zip(ignores_brackets, stages, strict=True)
            ),
        )
        return with_earlier_labels(corpus) if self.has_earlier_labels else corpus


def _has_questions(corpus: Corpus) -> bool:
    return "questions" in (corpus.format or "").split("+")


def _check_taken_as_full(corpus: Corpus) -> None:
    """Refuse to take questions for full trees, and warn of other sentences that are partial."""
    if _has_questions(corpus):
        raise ConfigError(
            "annotation is full, so every span that the questions leave unchecked would be learned "
            "as no phrase. Drop it. To mark flat trees as full, give them is_full_tree in jsonl."
        )
    if count := sum(each.is_full_tree is False for each in corpus if each.brackets):
        warn(
            f"annotation is full, although {count:,} sentence(s) say that they are partial. Their "
            "spans without a bracket are learned as no phrase. Set it to auto to spare them."
        )


def _has_only_tags(corpus: Corpus) -> bool:
    """Return whether the sentences are tagged, and one placeholder stands for all their words."""
    words = {word for sentence in corpus for word in sentence.words}
    return len(words) == 1 and all(sentence.tags for sentence in corpus)


def _words_only(corpus: Corpus, settings: Settings) -> Corpus:
    """Return `corpus` without its tags and brackets, unless the run cannot do without them."""
    cure = "Give --no-words-only"
    if settings.terminals == "tags" and any(sentence.tags for sentence in corpus):
        raise ConfigError(f"terminals is tags, but words_only discards them. {cure}.")
    if any(stage.labelled for stage in settings.schedule()):
        raise ConfigError(f"labelled needs the brackets, but words_only discards them. {cure}.")
    if _has_only_tags(corpus):
        raise CorpusError(
            f"Every word of the corpus is {corpus[0].words[0]!r}, and words_only discards the "
            f"tags. {cure}, or text that has its words."
        )
    if any(sentence.brackets for sentence in corpus):
        logger.info("words_only discards the corpus's brackets. --no-words-only keeps them.")
    return Corpus((Sentence(s.words, source=s.source, extras=s.extras) for s in corpus), "words")
