"""From trees to the targets of a span CRF, and from its derivations back to trees.

A unary chain is collapsed into one label, and a span that is no phrase has the empty label. This is
the scheme of Stern, Andreas and Klein (2017).
"""

import re
from collections.abc import Iterable, Sequence
from typing import Any, Self, get_args

import numpy as np
import torch

from grammar_torch.chart import Derivations, TreeTargets
from grammar_torch.chart.toolkit import EMPTY
from grammar_torch.corpus import Bracket, Sentence, Span
from grammar_torch.corpus.annotation import Annotation, full_trees, spans_its_words
from grammar_torch.corpus.brackets import first_crossing, in_preorder
from grammar_torch.corpus.corpus import SentenceLike, as_sentences
from grammar_torch.corpus.sentence import rebracketed
from grammar_torch.errors import ConfigError, CorpusError, warn
from grammar_torch.evaluation.spans import NO_PARSE

Chain = tuple[str, ...]  # From the top down.

#: The one kind of phrase in a corpus that has no labels.
_UNLABELLED: Chain = ("",)
_NAME = re.compile(r"(?:\\.|[^+\\])+", re.DOTALL)


class TreeCodec:
    """The labels of a span parser, which turn trees into targets and derivations into trees.

    A codec can be pickled. `torch.load` opens it with `weights_only=True` once the program has used
    the name `gt.TreeCodec`.

    Args:
        labels: Another codec's `labels`. They are plain strings, and are all that a model must
            store. The empty label "" comes first. "S+VP" is S over VP, and "*" is a phrase without
            a label. Within a name, a backslash stands before each +, * and backslash.

    Attributes:
        labels: The name of each label, by its number.
        chains: Each label as a tuple of names, from the top down.

    >>> from nltk import Tree
    >>> tree = Tree.fromstring("(S (VP (VB Feed) (NP (NNS dogs))))")
    >>> codec = TreeCodec.from_corpus([tree])
    >>> codec.labels, codec.encode([tree]).spans
    (['', 'NP', 'S+VP'], [[(0, 2, 2), (1, 2, 1)]])
    >>> codec.decode([[(0, 2, 2), (1, 2, 1)]], [tree])[0].to_tree() == tree
    True
    """

    def __init__(self, labels: Iterable[str]) -> None:
        self.labels: list[str] = _plain(list(labels))
        self.chains = [_chain_of(label) for label in self.labels]
        self._numbers = {chain: number for number, chain in enumerate(self.chains)}
        if self.labels[:1] != [""] or len(self._numbers) < len(self.labels):
            raise ConfigError(
                'The labels of a TreeCodec must differ, and "" must come first. Give another '
                "codec's labels, or use TreeCodec.from_corpus."
            )
        self._agreeing: dict[tuple[Chain, bool], np.ndarray] = {}

    @classmethod
    def from_corpus(cls, corpus: Iterable[SentenceLike]) -> Self:
        """Return a codec with the labels and unary chains that occur in `corpus`, sorted."""
        sentences = as_sentences(corpus)
        if not any(sentence.brackets for sentence in sentences):
            raise CorpusError("No sentence has a bracket, so there is no label. Give some trees.")
        codec = cls(map(label_of, [(), *(sorted(chains_in(sentences)) or [_UNLABELLED])]))
        codec._warn_of_sparse_trees(sentences)
        return codec

    def encode(
        self, sentences: Iterable[SentenceLike], annotation: Annotation = "auto"
    ) -> TreeTargets:
        """Return the targets of a batch, for `TreeCRF.loss` and `TreeCRF.margin_loss`.

        A bracket without a label allows any label but the empty one, and so does a label that the
        codec never saw. Outside a full tree, a label allows each unary chain that holds it. If
        a full tree has brackets without labels, and the codec has labels, the spans of one word
        stay unknown, since such trees seldom bracket them.

        Args:
            sentences: The batch. A sentence's `non_phrases` must take the empty label.
            annotation: Whether a span without a bracket is no phrase ("full") or is unknown
                ("partial"). Under "auto" each sentence's `is_full_tree` decides. Where that is
                None, a full tree has a bracket around all its words, punctuation aside, and no
                `non_phrases`. If the codec has labels, every bracket must also have one.
        """
        if annotation not in get_args(Annotation):
            raise ConfigError(f"annotation is {annotation!r}. Choose auto, full or partial.")
        batch = as_sentences(sentences)
        are_full = [
            self._is_full(s) if annotation == "auto" else annotation == "full" for s in batch
        ]
        spans, places = [], [np.zeros((0, 3), np.int64)]
        allowed = [np.zeros((0, len(self)), bool)]
        for at, (sentence, is_full) in enumerate(zip(batch, are_full, strict=True)):
            _require_sound(sentence, at)
            chains = chains_of(sentence)
            spans.append([(*span, self._number(chain)) for span, chain in chains.items()])
            starts, ends, labels = self._open_spans(sentence, chains, is_full)
            places.append(np.stack([np.full_like(starts, at), starts, ends], 1))
            allowed.append(labels)
        tables = (torch.from_numpy(np.concatenate(parts)) for parts in (places, allowed))
        return TreeTargets(list(map(len, batch)), spans, are_full, *tables)

    def decode(
        self,
        derivations: Derivations | TreeTargets | Sequence[Any],
        sentences: Iterable[SentenceLike],
    ) -> list[Any]:
        """Return each of `sentences` with its derivation's phrases in place of its brackets.

        Args:
            derivations: `[B]`, such as a CRF's `argmax`. Targets will do too, and so will a list of
                `(i, j, label)` for each sentence. Further axes in front give nested lists.
            sentences: The B sentences. They keep their words, tags and extras.

        Returns:
            Sentences. One that has no derivation gets a single NOPARSE bracket.
        """
        batch = as_sentences(sentences)
        if isinstance(derivations, Derivations):
            if len(derivations.shape) > 1:
                return [self.decode(part, batch) for part in derivations]
            derivations = list(derivations.to("cpu")) if derivations.shape else [derivations]
        rows: Any = derivations.spans if isinstance(derivations, TreeTargets) else derivations
        if not hasattr(rows, "__len__"):
            raise CorpusError(f"derivations is a {type(rows).__name__}. Give a CRF's argmax.")
        if len(rows) != len(batch):
            raise CorpusError(f"{len(batch)} sentences have {len(rows)} trees. Give one each.")
        trees = []
        for at, (row, sentence) in enumerate(zip(rows, batch, strict=True)):
            if isinstance(row, Derivations):
                row = _nodes_of(row, sentence, at)
            phrases = [Bracket(0, len(sentence), NO_PARSE)] if row is None else self._phrases(row)
            trees.append(rebracketed(sentence, in_preorder(phrases)))
            _require_sound(trees[-1], at)
        return trees

    def __len__(self) -> int:
        return len(self.labels)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TreeCodec) and self.labels == other.labels

    def __hash__(self) -> int:
        return hash(tuple(self.labels))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        TreeCodec.__init__(self, map(label_of, state["chains"]))

    def __repr__(self) -> str:
        more = " …" if len(self) > 9 else ""
        return f"<TreeCodec of {len(self):,} labels: '' {' '.join(self.labels[1:9])}{more}>"

    def _is_full(self, sentence: Sentence) -> bool:
        if sentence.is_full_tree is not None:
            return sentence.is_full_tree
        has_labels = _UNLABELLED in self._numbers or all(chains_of(sentence).values())
        return has_labels and not sentence.non_phrases and spans_its_words(sentence)

    def _warn_of_sparse_trees(self, sentences: Sequence[Sentence]) -> None:
        """One sentence cannot show that its file lacks brackets, so judge whole files here."""
        guessed = [s for s in sentences if s.is_full_tree is None and self._is_full(s)]
        guessed = [s for s in guessed if len(s) > 5]  # A short sentence may well be flat.
        sparse = [s for s, full in zip(guessed, full_trees(guessed), strict=True) if not full]
        if len(sparse) >= max(10, len(guessed) / 10):
            warn(
                f"{len(sparse):,} sentences, from {sparse[0].source or 'the corpus'} on, have few "
                "brackets and yet will count as full trees. If some brackets are missing, encode "
                'them with annotation="partial", or set their is_full_tree to False.',
                stacklevel=3,
            )

    def _number(self, chain: Chain) -> int | None:
        return self._numbers.get(chain or _UNLABELLED)

    def _open_spans(
        self, sentence: Sentence, chains: dict[Span, Chain], is_full: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the starts and ends of the spans that cross no bracket, and their labels."""
        side = len(sentence) + 1
        is_open = ~np.tri(side, dtype=bool)
        for i, j in chains:
            is_open[:i, i + 1 : j] = is_open[i + 1 : j, j + 1 :] = False
        starts, ends = is_open.nonzero()
        row = is_open.cumsum().reshape(side, side) - 1
        allowed = np.ones((len(starts), len(self)), bool)
        if is_full:
            # Unlabelled trees seldom bracket one-word phrases, so theirs stay unknown.
            narrowest = 1 if all(chains.values()) or _UNLABELLED in self._numbers else 2
            allowed[ends - starts >= narrowest, EMPTY + 1 :] = False
        for span in sentence.non_phrases:
            if is_open[span]:
                allowed[row[span], EMPTY + 1 :] = False
        for span, chain in chains.items():
            allowed[row[span]] = self._agreeing_with(chain, is_full)
        return starts, ends, allowed

    def _agreeing_with(self, given: Chain, is_complete: bool) -> np.ndarray:
        """Return, for each label, whether it agrees with a bracket that is annotated as `given`.

        A chain agrees if it holds all the given labels. If `given` is known to be the span's
        complete chain, and is one of ours, only that chain agrees. If no chain holds the labels,
        the bracket says only that the span is a phrase.
        """
        if (given, is_complete) not in self._agreeing:
            phrases = self.chains[1:]
            matches = {chain for chain in phrases if set(given) <= set(chain)} or set(phrases)
            if is_complete and given in matches:
                matches = {given}
            self._agreeing[given, is_complete] = np.array([c in matches for c in self.chains])
        return self._agreeing[given, is_complete]

    def _phrases(self, nodes: Any) -> list[Bracket]:
        phrases = []
        for node in _plain(nodes):
            match node:
                case (-1, -1, -1):
                    pass
                case (int(i), int(j), None):
                    phrases.append(Bracket(i, j))
                case (int(i), int(j), int(label)) if label in range(len(self)):
                    phrases += [Bracket(i, j, name or None) for name in self.chains[label]]
                case _:
                    raise CorpusError(
                        f"A tree has the node {node!r}. Give (i, j, label), where the label is the "
                        f"number of one of this codec's {len(self)} labels."
                    )
        return phrases


# So that `torch.load` opens a checkpoint that holds a codec, with no need to trust the file.
torch.serialization.add_safe_globals([TreeCodec])


def chains_of(sentence: Sentence) -> dict[Span, Chain]:
    """Return the chain of labels on each bracketed span. An unlabelled bracket gives `()`."""
    chains: dict[Span, Chain] = {}
    for start, end, label in sentence.brackets:
        chains[start, end] = chains.get((start, end), ()) + ((label,) if label else ())
    return chains


def chains_in(sentences: Iterable[Sentence]) -> set[Chain]:
    """Return the chains of labels that occur in `sentences`, without the empty one."""
    return {chain for sentence in sentences for chain in chains_of(sentence).values() if chain}


def label_of(chain: Sequence[str]) -> str:
    """Return the one label that stands for a unary chain."""
    return "+".join(re.sub(r"[+*\\]", r"\\\g<0>", name) or "*" for name in chain)


def _chain_of(label: str) -> Chain:
    if label == "*":
        return _UNLABELLED
    if isinstance(label, str) and "+".join(names := _NAME.findall(label)) == label:
        return tuple(re.sub(r"\\(.)", r"\1", name) for name in names)
    raise ConfigError(
        f'{label!r} is no label of a TreeCodec. Give a name, or names joined as in "S+VP".'
    )


def _plain(value: Any) -> Any:
    """Turn arrays and their scalars into Python's own, at any depth."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return type(value)(map(_plain, value)) if type(value) in (list, tuple) else value


def _nodes_of(tree: Derivations, sentence: Sentence, at: int) -> list[Any] | None:
    """Return the nodes of one derivation, which must be of `sentence`, or None if it is missing."""
    if tree.empty_label not in (EMPTY, None):
        raise ConfigError(f"empty_label is {tree.empty_label}. Give {EMPTY}, as a TreeCodec has.")
    nodes = Derivations(tree.nodes).spans
    if nodes and nodes[0][1] != len(sentence):
        raise CorpusError(
            f"{sentence.source or f'sentence {at + 1}'} has {len(sentence)} tokens, and its "
            f"derivation has {nodes[0][1]}. Give the sentences that were scored, in the same order."
        )
    return nodes or None


def _require_sound(sentence: Sentence, at: int) -> None:
    """Raise if no tree could agree with the sentence."""
    place = sentence.source or f"sentence {at + 1}"
    if not sentence.words:
        raise CorpusError(f"{place} has no tokens. Leave it out.")
    if crossing := first_crossing(in_preorder(sentence.brackets)):
        raise CorpusError(f"{place}: {crossing}. Keep a subset with Corpus.without_crossing().")
    spans = [bracket[:2] for bracket in sentence.brackets]
    for i, j in spans:
        if not 0 <= i < j <= len(sentence):
            raise CorpusError(
                f"{place}: bracket {(i, j)} does not fit {len(sentence)} words. "
                f"Give fenceposts with 0 <= start < end <= {len(sentence)}."
            )
    if both := set(sentence.non_phrases).intersection(spans):
        raise CorpusError(f"{place}: {min(both)} is a bracket and a non-phrase. Keep only one.")
