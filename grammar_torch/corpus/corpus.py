"""An immutable sequence of sentences, and the transforms that give a new one."""

import os
import random
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from reprlib import repr as brief
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias, overload

from grammar_torch.corpus.annotation import is_annotated
from grammar_torch.corpus.preprocessing import Preprocessing, check_terminals
from grammar_torch.corpus.sentence import (
    Sentence,
    Terminals,
    keep_positions,
    rebracketed,
    without_false_tags,
)
from grammar_torch.corpus.summary import CorpusSummary, summarise
from grammar_torch.corpus.transforms import noise
from grammar_torch.corpus.transforms.editing import binarise
from grammar_torch.corpus.validation import Malformed, checked_sentence
from grammar_torch.corpus.vocabulary import UNKNOWN, Vocabulary
from grammar_torch.errors import ConfigError, CorpusError, warn
from grammar_torch.runtime.gc_pause import collector_paused

if TYPE_CHECKING:
    from nltk import Tree

BracketMode = Literal["keep", "none", "right", "left"]
#: What stands for a sentence wherever a corpus is taken. An `nltk.Tree` is a list too.
SentenceLike: TypeAlias = Sentence | Sequence[Any]


class Corpus(Sequence[Sentence]):
    """Sentences, and which of their tokens are the terminals.

    A sentence may be given as an `nltk.Tree`, or as a list of tokens or of `(word, tag)` pairs. An
    index may be a number, a slice, a list or array of numbers, or a Boolean mask.

    `terminals` is "tags" or "words": "auto" takes tags if every sentence has them.
    `format` names the format that the sentences were read from, if they were.
    """

    def __init__(
        self,
        sentences: Iterable[SentenceLike],
        terminals: Terminals = "auto",
        format: str | None = None,
    ) -> None:
        self._sentences = tuple(as_sentences(sentences))
        self.terminals = _resolve_terminals(self._sentences, terminals)
        self.format = format

    @classmethod
    def from_trees(cls, trees: Iterable["Tree"], terminals: Terminals = "auto") -> "Corpus":
        """From `nltk.Tree`s, without their empty elements and function tags.

        A tree in which each word has a node to itself, such as `(S (NP dogs) (VP bark))`, is read
        as tagged, unless one of those nodes has a phrase label of an untagged tree in the same
        list.
        """
        sentences = [
            replace(Sentence.from_tree(tree), source=f"tree {number}")
            for number, tree in enumerate(trees, 1)
        ]
        return cls(_without_empty(_read_alike(sentences)), terminals)

    @classmethod
    def from_tokens(
        cls,
        token_lists: Iterable[Sequence[str]],
        brackets: Iterable[Iterable[Sequence[Any]] | None] | None = None,
        tags: Iterable[Sequence[str] | None] | None = None,
        *,
        terminals: Terminals = "auto",
        allow_crossing: bool = False,
        extras: Iterable[Mapping[str, Any] | None] | None = None,
    ) -> "Corpus":
        """From each sentence's tokens, its `(i, j)` or `(i, j, label)` brackets, and its tags.

        `extras` has one dict for each sentence.
        """
        if isinstance(extras, Mapping):
            raise CorpusError("extras is one dict. Give a list with a dict for each sentence.")
        words = list(token_lists)
        tag_lists = _one_each(tags, "lists of tags", len(words))
        bracket_lists = _one_each(brackets, "lists of brackets", len(words))
        extra_dicts = _one_each(extras, "dicts of extras", len(words))
        sentences = []
        for at, tokens in enumerate(words):
            source = f"sentence {at + 1}"
            try:
                sentences.append(
                    checked_sentence(
                        tokens, tag_lists[at], bracket_lists[at], source, allow_crossing
                    )
                )
            except Malformed as problem:
                raise CorpusError(f"{source}: {problem}.") from None
            if not sentences[-1].words:
                raise CorpusError(f"{source} has no tokens. Leave it out.")
            if extra_dicts[at] is not None:
                sentences[-1] = replace(sentences[-1], extras=extra_dicts[at])
        return cls(sentences, terminals)

    @property
    def token_count(self) -> int:
        return sum(map(len, self._sentences))

    def summary(self) -> CorpusSummary:
        """Counts, lengths, and how fully the sentences are bracketed."""
        return summarise(self._sentences, self.terminals, self.format)

    @collector_paused()
    def with_brackets(self, mode: BracketMode) -> "Corpus":
        """Keep the brackets, drop them ("none"), or complete them to binary trees.

        "right" and "left" say which way flat phrases branch. Final punctuation attaches high.
        """
        if mode == "keep":
            return self
        if mode == "none":
            return self._with(rebracketed(s, ()) if is_annotated(s) else s for s in self)
        if mode in ("right", "left"):
            return self._with(binarise(sentence, rightwards=mode == "right") for sentence in self)
        raise ConfigError(f"brackets is {mode!r}. Choose keep, none, right or left.")

    def filter_length(self, min_length: int = 1, max_length: int | None = None) -> "Corpus":
        """The sentences of `min_length` to `max_length` tokens, both included."""
        longest = float("inf") if max_length is None else max_length
        return self._with(sentence for sentence in self if min_length <= len(sentence) <= longest)

    def sample(self, count: int, seed: int = 0) -> "Corpus":
        """`count` different sentences, or all if there are no more, in their original order."""
        if count < 0:
            raise ConfigError(f"Cannot sample {count} sentences. Give a count of 0 or more.")
        chosen = random.Random(seed).sample(range(len(self)), min(count, len(self)))
        return self._with(self._sentences[position] for position in sorted(chosen))

    @collector_paused()
    def normalised(
        self, preprocessing: Preprocessing, max_vocabulary: int | None = None
    ) -> "Corpus":
        """Preprocess the words and keep the tags, as for writing to a file.

        Only the `max_vocabulary` commonest words stay; the others become `UNKNOWN`.
        """
        shortened = (keep_positions(sentence, preprocessing.kept(sentence)) for sentence in self)
        sentences = _without_empty(
            [replace(s, words=preprocessing.normalise(s.words)) for s in shortened]
        )
        if max_vocabulary is None:
            return self._with(sentences)
        known = Vocabulary.build((s.words for s in sentences), max_size=max_vocabulary)
        return self._with(
            replace(s, words=tuple(word if word in known else UNKNOWN for word in s.words))
            for s in sentences
        )

    @collector_paused()
    def drop_brackets(self, share: float, seed: int = 0) -> "Corpus":
        """Remove that share of the spans, not counting single tokens and whole sentences."""
        return self._with(noise.drop_brackets(self._sentences, share, seed))

    @collector_paused()
    def displace_brackets(self, share: float, seed: int = 0) -> "Corpus":
        """Move that share of the spans, each to the nearest span that had no bracket.

        The results may cross. Soft brackets allow that; hard ones need `without_crossing`.
        """
        return self._with(noise.displace_brackets(self._sentences, share, seed))

    def without_crossing(self, seed: int = 0) -> "Corpus":
        """Drop brackets at random until none cross. Each one dropped crosses one that stays."""
        generator = random.Random(seed)
        return self._with(noise.without_crossing(sentence, generator) for sentence in self)

    def to(self, *_: Any, **__: Any) -> Self:
        """Return the corpus itself. Lightning calls this when it moves a batch to a device."""
        return self

    def pin_memory(self) -> Self:
        """Return the corpus itself. A `DataLoader` would rebuild it, and lose its terminals."""
        return self

    def _with(self, sentences: Iterable[SentenceLike]) -> "Corpus":
        return Corpus(sentences, self.terminals, self.format)

    def __len__(self) -> int:
        return len(self._sentences)

    def __iter__(self) -> Iterator[Sentence]:
        return iter(self._sentences)

    @overload
    def __getitem__(self, index: int) -> Sentence: ...
    @overload
    def __getitem__(self, index: slice | Iterable[int]) -> "Corpus": ...
    def __getitem__(self, index: Any) -> "Sentence | Corpus":
        if isinstance(index, slice):
            return self._with(self._sentences[index])
        index = index.tolist() if hasattr(index, "tolist") else index
        if hasattr(index, "__index__"):
            return self._sentences[index]
        return self._with(self._sentences[at] for at in _positions(index, len(self)))

    def __radd__(self, other: Sequence[SentenceLike]) -> "Corpus":
        return self._with(other) + self if isinstance(other, list | tuple) else NotImplemented

    def __add__(self, other: Sequence[SentenceLike]) -> "Corpus":
        if isinstance(other, list | tuple):
            other = self._with(other)
        if not isinstance(other, Corpus):
            return NotImplemented
        if not self or not other:
            return self or other
        if self.terminals != other.terminals:
            raise CorpusError(
                f"One corpus has {self.terminals} as terminals and the other {other.terminals}. "
                'Read both with terminals="words".'
            )
        format = self.format if self.format == other.format else None
        return Corpus([*self, *other], self.terminals, format)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Corpus):
            return NotImplemented
        return (self.terminals, self._sentences) == (other.terminals, other._sentences)

    def __hash__(self) -> int:
        return hash(self._sentences)

    def __repr__(self) -> str:
        origin = f", read as {self.format}" if self.format else ""
        return f"<Corpus of {len(self):,} sentences, {self.token_count:,} {self.terminals}{origin}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def as_sentences(items: Iterable[SentenceLike]) -> list[Sentence]:
    """Return a `Sentence` for each sentence, `nltk.Tree` or list of tokens."""
    sentences, trees = list(listed_sentences(items)), []
    for at, item in enumerate(sentences):
        if not isinstance(item, Sentence):
            sentences[at] = as_sentence(item, at + 1)
            if hasattr(item, "leaves"):
                trees.append(at)
    for at, tree in zip(trees, _read_alike([sentences[at] for at in trees]), strict=True):
        sentences[at] = tree
    return sentences


def _read_alike(trees: list[Sentence]) -> list[Sentence]:
    """Let the `nltk.Tree`s that plainly have no tags show which of the others have none."""
    brackets = (bracket for tree in trees if tree.tags is None for bracket in tree.brackets)
    phrases = {label for i, j, label in brackets if j - i > 1}
    return [without_false_tags(tree, phrases) for tree in trees]


def listed_sentences(items: Any) -> Iterable[Any]:
    """Return `items`, unless they are a path, one sentence, or anything else that is no list."""
    if isinstance(items, str | bytes | os.PathLike):
        raise CorpusError(
            f"Expected sentences, not {brief(items)}. Read a file with read_corpus, or give a "
            "list of tokens for each sentence, as from str.split."
        )
    if hasattr(items, "leaves") or not (
        isinstance(items, Iterable) or hasattr(items, "__getitem__")
    ):
        raise CorpusError(f"Expected sentences, not one {type(items).__name__}. Give a list.")
    return items


def as_sentence(item: Any, number: int = 1) -> Sentence:
    """Convert the sentence of that `number`, counting from 1. A `Parse` gives its tree."""
    if isinstance(found := getattr(item, "sentence", item), Sentence):
        return found
    source = f"sentence {number}"
    if hasattr(item, "leaves"):
        return replace(Sentence.from_tree(item), source=source)
    if isinstance(item, str):
        raise CorpusError(
            f"Sentence {number} is the string {item[:40]!r}. Give a list of tokens for each "
            "sentence, as from str.split."
        )
    if isinstance(item, Mapping) or not isinstance(item, Iterable):
        raise CorpusError(
            f"{source} is {brief(item)}. Give a Sentence, an nltk.Tree or a list of tokens."
        )
    words, tags = tuple(item.tolist() if hasattr(item, "tolist") else item), None
    if words and all(type(pair) is tuple and len(pair) == 2 for pair in words):
        words, tags = zip(*words, strict=True)
    if not all(isinstance(token, str) for token in (*words, *(tags or ()))):
        raise CorpusError(f"{source} has a token that is not a string. Give text.")
    return Sentence(words, tags, source=source)


def as_corpus(sentences: Iterable[SentenceLike]) -> Corpus:
    """Return `sentences` if it is a Corpus, which keeps its terminals, and otherwise wrap it."""
    return sentences if isinstance(sentences, Corpus) else Corpus(sentences)


def _positions(index: Iterable[Any], count: int) -> list[Any]:
    """Return the positions that a list of numbers, or a mask, picks from `count` sentences."""
    if not isinstance(index, Iterable):
        raise TypeError(f"A corpus takes whole numbers as indices, not {type(index).__name__}.")
    items = [each.tolist() if hasattr(each, "tolist") else each for each in index]
    if items and all(isinstance(each, bool) for each in items):
        if len(items) != count:
            raise CorpusError(f"The mask has {len(items)} entries. Give one each for {count}.")
        return [at for at, is_kept in enumerate(items) if is_kept]
    if not all(isinstance(each, Integral) and not isinstance(each, bool) for each in items):
        raise CorpusError(f"The index is {brief(items)}. Give whole numbers, or a Boolean mask.")
    if outside := [at for at in items if not -count <= at < count]:
        raise IndexError(f"The index {outside[0]} is outside a corpus of {count} sentences.")
    return items


def _without_empty(sentences: list[Sentence]) -> list[Sentence]:
    if empty := [sentence.source for sentence in sentences if not sentence.words]:
        message = f"Dropped {len(empty):,} sentence(s) with no words, the first being {empty[0]}."
        warn(message, stacklevel=3)
    return [sentence for sentence in sentences if sentence.words]


def _one_each(values: Iterable[Any] | None, name: str, count: int) -> list[Any]:
    listed = [None] * count if values is None else list(values)
    if len(listed) != count:
        raise CorpusError(f"{count} sentences have {len(listed)} {name}. Give one each.")
    return listed


def _resolve_terminals(
    sentences: Sequence[Sentence], terminals: Terminals
) -> Literal["tags", "words"]:
    check_terminals(terminals)
    untagged = [sentence for sentence in sentences if sentence.tags is None]
    if terminals == "words" or (terminals == "auto" and len(untagged) == len(sentences)):
        return "words"
    if not untagged:
        return "tags"
    problem = (
        f"{untagged[0].source or 'a sentence'} has no tags "
        f"({len(untagged):,} of {len(sentences):,} sentences have none)"
    )
    if terminals == "tags":
        raise CorpusError(f"{problem}. Use --terminals words, or auto.")
    warn(f"{problem}, so the terminals are words.", stacklevel=3)
    return "words"
