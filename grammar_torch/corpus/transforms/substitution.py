"""New trees from a few, by substructure substitution (Shi, Livescu and Gimpel 2021)."""

import random
from collections import defaultdict
from collections.abc import Sequence

from grammar_torch.corpus.brackets import Bracket, first_crossing
from grammar_torch.corpus.sentence import Sentence

_MOST_SWAPS = 3
_LONGEST = 40  # A swap may lengthen a sentence up to this many tokens.
_REUSED = 0.3  # The share of the new trees that later ones may start from.


def substituted(trees: Sequence[Sentence], count: int, seed: int) -> list[Sentence]:
    """Return `count` trees, each one of `trees` with phrases swapped for others of their label.

    A quarter have no swap, so that the real sentences keep their weight. Only labelled trees are
    used, and without any the result is empty.
    """
    starts = [tree for tree in trees if _is_labelled(tree)]
    phrases: dict[tuple[str | None, bool], list[Sentence]] = defaultdict(list)
    for tree in starts:
        for at, bracket in enumerate(tree.brackets):
            phrases[bracket.label, tree.tags is None].append(_subtree(tree, at))
    generator, made = random.Random(seed), []
    for _ in range(count if starts else 0):
        tree = _bare(generator.choice(starts))
        for _ in range(generator.randint(0, _MOST_SWAPS)):
            at = generator.randrange(1, len(tree.brackets))
            phrase = generator.choice(phrases[tree.brackets[at].label, tree.tags is None])
            swapped = _swapped(tree, at, phrase)
            tree = swapped if len(swapped) <= max(_LONGEST, len(tree)) else tree
        made.append(tree)
        if generator.random() < _REUSED:
            starts.append(tree)
    return made


def _is_labelled(tree: Sentence) -> bool:
    has_labels = len(tree.brackets) > 1 and all(bracket.label for bracket in tree.brackets)
    return has_labels and not first_crossing(tree.brackets)


def _bare(tree: Sentence) -> Sentence:
    return Sentence(tree.words, tree.tags, tree.brackets, tree.source, is_full_tree=True)


def _end_of_subtree(tree: Sentence, at: int) -> int:
    """Return the index of the first bracket after bracket `at` and those under it."""
    end, later = tree.brackets[at].end, range(at + 1, len(tree.brackets))
    return next((k for k in later if tree.brackets[k].start >= end), len(tree.brackets))


def _moved(brackets: Sequence[Bracket], by: int) -> list[Bracket]:
    return [Bracket(start + by, end + by, label) for start, end, label in brackets]


def _subtree(tree: Sentence, at: int) -> Sentence:
    start, end, _ = tree.brackets[at]
    brackets = _moved(tree.brackets[at : _end_of_subtree(tree, at)], -start)
    return Sentence(tree.words[start:end], tree.tags and tree.tags[start:end], tuple(brackets))


def _swapped(tree: Sentence, at: int, phrase: Sentence) -> Sentence:
    """Return `tree` with `phrase` in place of the subtree under bracket `at`."""
    start, end, _ = tree.brackets[at]
    growth = len(phrase) - (end - start)
    earlier = [b._replace(end=b.end + growth) if b.end >= end else b for b in tree.brackets[:at]]
    later = _moved(tree.brackets[_end_of_subtree(tree, at) :], growth)
    return Sentence(
        tree.words[:start] + phrase.words + tree.words[end:],
        tree.tags and phrase.tags and tree.tags[:start] + phrase.tags + tree.tags[end:],
        (*earlier, *_moved(phrase.brackets, start), *later),
        tree.source,
        is_full_tree=True,
    )
