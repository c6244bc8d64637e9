"""Memory-based sequence learning (Argamon, Dagan and Krymolowski 1998)."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from functools import cached_property

from grammar_torch.chunking.candidates import Evidence, batches
from grammar_torch.chunking.covers import CoverStatistics
from grammar_torch.chunking.explanation import Explanation, best_cover, list_tiles, situate
from grammar_torch.chunking.files import Ranking, read_chunker, write_chunker
from grammar_torch.chunking.memory import Memory, build_memories
from grammar_torch.chunking.patterns import labels_of, select_patterns
from grammar_torch.chunking.precision_recall import ChunkScores
from grammar_torch.chunking.ranking import (
    TILE_THRESHOLD,
    LearnedRanking,
    PaperRanking,
    features,
    pooled_statistics,
)
from grammar_torch.chunking.settings import (
    PAPER_CONTEXT,
    PAPER_THRESHOLD,
    PROBABILITY_THRESHOLD,
    ChunkerSettings,
    Pattern,
    label_tuple,
)
from grammar_torch.corpus import Bracket, Corpus, Sentence
from grammar_torch.corpus.corpus import as_corpus, as_sentence, as_sentences
from grammar_torch.corpus.sentence import rebracketed
from grammar_torch.errors import ConfigError, CorpusError, warn
from grammar_torch.evaluation import Table
from grammar_torch.files.storage import PathLike
from grammar_torch.runtime.gc_pause import collector_paused


class Chunker:
    """Finds patterns in new sentences from pieces of its training `corpus`, which it keeps.

    `train_chunker` and `load_chunker` make one.
    """

    def __init__(
        self, corpus: Corpus, settings: ChunkerSettings, ranking: Ranking | None = None
    ) -> None:
        self.corpus, self.settings = as_corpus(corpus), settings
        self.labels = labels_of(self.corpus)
        self._ranking = ranking or self._learn_ranking()

    def chunk(self, sentence: Sentence | Sequence[str]) -> Sentence:
        """The sentence, or a list of terminals, with the patterns found as its only brackets."""
        return self.chunk_corpus([_as_sentence(sentence)])[0]

    def chunk_corpus(self, sentences: Iterable[Sentence | Sequence[str]]) -> Corpus:
        """Like `chunk` for many sentences, and much faster than one by one."""
        corpus = (
            sentences if isinstance(sentences, Corpus) else Corpus(map(_as_sentence, sentences))
        )
        self._warn_of_unseen(corpus)
        [found] = self.find(corpus, [self.settings.threshold])
        chunked = (rebracketed(s, tuple(b)) for s, b in zip(corpus, found, strict=True))
        return Corpus(chunked, corpus.terminals)

    @collector_paused()
    def find(
        self, sentences: Sequence[Sentence], thresholds: Sequence[float]
    ) -> list[list[list[Bracket]]]:
        """The patterns `[threshold][sentence]`. Tiles are counted once for all thresholds."""
        sentences = as_sentences(sentences)
        checked = [replace(self.settings, threshold=value).threshold for value in thresholds]
        found: list[list[list[Bracket]]] = [[] for _ in checked]
        for batch in batches(sentences, self._memories[0].longest):
            evidence = Evidence(self._memories, self.labels, batch, self.settings.context)
            ranked = self._ranking.rank(evidence, checked)
            for patterns, (candidates, order) in zip(found, ranked, strict=True):
                patterns += candidates.select(order, len(batch), self.labels)
        return found

    def evaluate(
        self, gold: Iterable[Sentence], labels: Sequence[str] | None = None
    ) -> ChunkScores:
        """Score whole patterns against `gold`: all of them, or those with one of `labels`."""
        return self.evaluate_thresholds(gold, [self.settings.threshold], labels)[0]

    @collector_paused()
    def evaluate_thresholds(
        self,
        gold: Iterable[Sentence],
        thresholds: Sequence[float],
        labels: Sequence[str] | None = None,
    ) -> list[ChunkScores]:
        """`evaluate` at each threshold.

        A treebank is reduced to patterns as the training corpus was. If either side has no
        labels, only the spans are compared.
        """
        gold, asked = as_corpus(gold), label_tuple(labels)
        if unlabelled := labels_of(gold) == [None]:
            gold = select_patterns(gold, None, None)
        else:
            gold = select_patterns(gold, self.settings.pattern, asked or self.settings.labels)
        if not any(sentence.brackets for sentence in gold):
            raise CorpusError("The gold sentences have no patterns to score. Give bracketed text.")
        self._warn_of_unseen(gold)
        spans_only = unlabelled or self.labels == [None]

        def scored(brackets: Iterable[Bracket]) -> list[Bracket]:
            kept = (b for b in brackets if not asked or b.label is None or b.label in asked)
            return [Bracket(b.start, b.end) for b in kept] if spans_only else list(kept)

        wanted = [scored(sentence.brackets) for sentence in gold]
        found = self.find(gold, thresholds)
        return [ChunkScores.of(wanted, list(map(scored, patterns))) for patterns in found]

    def explain(
        self, sentence: Sentence | Sequence[str], start: int, end: int, label: str | None = None
    ) -> Explanation:
        """The evidence on any span, chosen or not. Without a `label`, on its likeliest one."""
        sentence = _as_sentence(sentence)
        if not 0 <= start < end <= len(sentence):
            raise ConfigError(
                f"The span ({start}, {end}) does not fit {len(sentence)} tokens. "
                f"Give fenceposts with 0 <= start < end <= {len(sentence)}."
            )
        [[chosen]] = self.find([sentence], [self.settings.threshold])
        evidence = Evidence(self._memories, self.labels, [sentence], self.settings.context)
        explanations = (
            self._explain(sentence, Bracket(start, end, name), chosen, evidence)
            for name in (self.labels if label is None else [self._known(label)])
        )
        return max(explanations, key=lambda e: (e.chosen, e.probability, e.statistics.covers))

    def count(self, tile: str | Sequence[str], label: str | None = None) -> tuple[int, int]:
        """The positive and total counts of any tile, such as "<s> [ DT NN" or "NN ] VBZ".

        Past a sentence's edge, every place is the symbol `<s>` or `</s>`.
        """
        symbols = tile.split() if isinstance(tile, str) else list(tile)
        marks = [symbol for symbol in symbols if symbol in ("[", "]")]
        if marks not in (["["], ["]"], ["[", "]"]) or marks == symbols:
            raise ConfigError(f"{tile!r} is no tile. Give at least one token with [, ] or both.")
        return self._memories[0].count(symbols, self._known(label))

    def with_settings(
        self, *, context: int | None = None, threshold: float | None = None
    ) -> "Chunker":
        """The same memory, read another way. Only learned weights must follow a new context."""
        changed = copy.copy(self)
        changed._memories = self._memories
        changed.settings = replace(
            self.settings,
            context=self.settings.context if context is None else context,
            threshold=self.settings.threshold if threshold is None else threshold,
        )
        if changed.settings.context != self.settings.context:
            changed._ranking = changed._learn_ranking()
        return changed

    def save(self, path: PathLike) -> None:
        write_chunker(path, self.corpus, self.settings, self._ranking)

    @cached_property
    def _memories(self) -> list[Memory]:
        return build_memories(self.corpus, self.settings.frequent_words)

    def _learn_ranking(self) -> Ranking:
        settings = self.settings
        if not settings.learn_weights:
            return PaperRanking()
        with collector_paused():
            return LearnedRanking.fit(
                self.corpus, self.labels, settings.context, settings.frequent_words
            )

    def _known(self, label: str | None) -> str | None:
        if label is None and len(self.labels) == 1:
            return self.labels[0]
        if label not in self.labels:
            raise ConfigError(f"The label is {label!r}. Give one of this chunker's: {self.labels}.")
        return label

    def _explain(
        self, sentence: Sentence, span: Bracket, chosen: list[Bracket], evidence: Evidence
    ) -> Explanation:
        context, threshold = self.settings.context, self.settings.threshold
        label, probability = self.labels.index(span.label), None
        counts = evidence.counts(0, span.start, span.end, label)
        if isinstance(self._ranking, LearnedRanking):
            threshold = TILE_THRESHOLD
            probability = self._ranking.probabilities(features(counts, threshold), label).item()
        situated = [situate(memory.symbols(sentence), span, context) for memory in self._memories]
        seen = [
            tile
            for number, (tile_counts, symbols) in enumerate(zip(counts, situated, strict=True))
            for tile in list_tiles(tile_counts, symbols, with_words=number > 0)
        ]
        matching = tuple(tile for tile in seen if tile.ratio > threshold)
        return Explanation(
            span=span,
            candidate=" ".join(situated[-1]),
            chosen=span in chosen,
            rivals=tuple(
                b for b in chosen if b != span and b.start < span.end and span.start < b.end
            ),
            statistics=CoverStatistics(*map(int, pooled_statistics(counts, threshold)[:, 0])),
            probability=probability,
            tiles=matching,
            weak_tiles=tuple(tile for tile in seen if tile.ratio <= threshold),
            best_cover=best_cover(matching, span.end - span.start, context),
        )

    def _warn_of_unseen(self, corpus: Corpus) -> None:
        notes = []
        if unseen := self._memories[0].unseen(corpus):
            commonest = ", ".join(repr(symbol) for symbol, _ in unseen.most_common(5))
            notes.append(
                f"{unseen.total():,} of {corpus.token_count:,} tokens are {self.corpus.terminals} "
                f"that the chunker never saw ({commonest}). No pattern will hold them."
            )
        if self.settings.frequent_words and any(sentence.tags is None for sentence in corpus):
            notes.append("This chunker uses words beside tags, and does worse without both.")
        for note in notes:
            warn(note, stacklevel=3)

    def _summary(self) -> dict[str, object]:
        return {
            "sentences": len(self.corpus),
            "patterns": sum(len(sentence.brackets) for sentence in self.corpus),
            "terminals": self.corpus.terminals,
            **{name: value for name, value in asdict(self.settings).items() if value is not None},
            "labels": self.labels,
        }

    def __repr__(self) -> str:
        return f"Chunker({', '.join(f'{k}={value!r}' for k, value in self._summary().items())})"

    def _repr_html_(self) -> str:
        return Table(
            ["Chunker", ""], [[k, str(v)] for k, v in self._summary().items()]
        )._repr_html_()


def train_chunker(
    corpus: Iterable[Sentence],
    *,
    context: int = PAPER_CONTEXT,
    threshold: float | None = None,
    learn_weights: bool = False,
    frequent_words: int = 0,
    pattern: Pattern | None = None,
    labels: Sequence[str] | None = None,
) -> Chunker:
    """Remember the bracketed patterns of `corpus`. The defaults are the paper's.

    A root `S`, `TOP` or `ROOT` over every sentence, as in NLTK's chunk trees, is ignored.

    Args:
        context: How many tokens on each side of a candidate its tiles may hold.
        threshold: θ. A tile matches if positive / total is above it (default 0.6). Under learned
            weights, a candidate is kept if its probability is above it (default 0.25).
        learn_weights: Rank candidates by weights fitted to the corpus, not in the paper's order.
            A logistic regression reads a candidate's length, its cover statistics at tile
            thresholds 0.5 and 0.8, and the log odds of its tiles. It learns from each fifth of the
            corpus, as a memory of the rest sees it. A candidate needs a cover at 0.5.
        frequent_words: Use so many of the commonest words beside their tags. This adds a second
            memory, in which such a word and its tag are one symbol, and pools the covers of both.
        pattern: Extract these patterns from a treebank first.
        labels: Learn only the brackets that have one of these labels.
    """
    if threshold is None:
        threshold = PROBABILITY_THRESHOLD if learn_weights else PAPER_THRESHOLD
    settings = ChunkerSettings(context, threshold, learn_weights, frequent_words, pattern, labels)
    corpus = as_corpus(corpus)
    patterns = select_patterns(corpus, settings.pattern, settings.labels)
    if not any(sentence.brackets for sentence in patterns):
        present = ", ".join(label or "(none)" for label in labels_of(corpus)[:20])
        raise CorpusError(
            f"The corpus has none of the patterns asked for. Its brackets' labels are {present}."
            if present
            else "The corpus has no brackets, so no patterns to learn. Give bracketed text."
        )
    if frequent_words and corpus.terminals != "tags":
        raise ConfigError(
            "Frequent words are used beside their tags, and this corpus's terminals are words. "
            "Give tagged text, or leave out --frequent-words."
        )
    return Chunker(patterns, settings)


def load_chunker(path: PathLike) -> Chunker:
    """Read a file that `Chunker.save` or `grammar-torch chunk train` wrote."""
    return Chunker(*read_chunker(path))


def _as_sentence(sentence: Sentence | Sequence[str]) -> Sentence:
    found = as_sentence(sentence)
    if not found.words and found is not sentence:
        raise CorpusError("A sentence has no tokens. Leave it out.")
    return found
