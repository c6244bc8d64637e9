"""Keeping what the user gave: the chart is conditioned on it, and it is then written into the tree.

The second step covers all that a grammar cannot express, such as a label that it never saw, or a
bracket around punctuation that it drops.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

from grammar_torch.corpus import Bracket, Sentence, Span
from grammar_torch.corpus.brackets import in_preorder
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.grammar.codec import chains_of
from grammar_torch.grammar.demands import Demands, Forbidden, demands_of, holds
from grammar_torch.grammar.overrides import pinning
from grammar_torch.grammar.scorer import GIVEN_LABELS, Scorer

#: The label of a given bracket that has none, where the grammar supplies none.
_NAMELESS = "X"


def demands_at(encoded: Sequence[EncodedSentence], positions: Sequence[int]) -> dict[int, Demands]:
    """Return the demands on the terminals of each sentence, by position."""
    return {at: demands_of(annotated(encoded[at])) for at in positions}


def annotated(item: EncodedSentence) -> Sentence:
    """Return the terminals with their brackets, and with their tags unless they are the tags."""
    if item.reads_tags or (tags := item.original.tags) is None:
        return item.seen
    return replace(item.seen, tags=tuple(tags[at] for at in item.kept()))


def attempts(
    grammar: Scorer, demands: Mapping[int, Demands], best_trees: bool = False
) -> Iterator[tuple[str | None, Scorer, Mapping[int, Demands]]]:
    """Yield each of `grammar.attempts` under `demands`, and then under the brackets alone."""
    for name, scorer in grammar.attempts(best_trees=best_trees):
        yield name, scorer, demands
        if any(demands.values()):
            yield name or GIVEN_LABELS, scorer, {}


def conditioning(
    scorer: Scorer, demands: Mapping[int, Demands], chosen: Sequence[int]
) -> AbstractContextManager[None]:
    """Return a context in which the trees of the batch `chosen` meet their `demands`."""
    model = scorer._model
    if not isinstance(model, Scorer):  # A plain module has no labels to condition on.
        return nullcontext()
    forbidden = Forbidden.by([demands.get(at, {}) for at in chosen], model._symbols_meeting)
    return pinning(model, forbidden=forbidden)


def with_given(item: EncodedSentence, tree: Sentence) -> Sentence:
    """Return `tree` with the input's own brackets and tags, and without its non-phrases."""
    sentence, kept = item.original, item.kept()
    given, whole = _distinct(sentence), (0, len(sentence))

    def by_terminals(brackets: Sequence[Bracket]) -> dict[Span, list[Bracket]]:
        groups = defaultdict(list)
        for each in brackets:
            groups[bisect_left(kept, each.start), bisect_left(kept, each.end)].append(each)
        return groups

    found, typed = by_terminals(tree.brackets), by_terminals(given)
    brackets = [_widened(each, given) for span in found.keys() - typed for each in found[span]]
    for (start, end), group in typed.items():
        chain = [each.label for each in found.get((start, end), ())]
        if end - start == 1 and tree.tags and not sentence.tags:
            word = Bracket(kept[start], kept[start] + 1, tree.tags[kept[start]])
            group = group[:-1] if group[-1] == word and word.label not in chain else group
        if chain and end - start == len(kept) and all(each[:2] != whole for each in group):
            group = [Bracket(*whole), *group]  # The root covers the dropped punctuation too.
        brackets += _merged(group, chain) if group else found.get((start, end), ())
    refused = set(sentence.non_phrases) - {each[:2] for each in given} - {whole}
    brackets = [each for each in brackets if each[:2] not in refused]
    return replace(tree, brackets=in_preorder(brackets), tags=sentence.tags or tree.tags)


def under_failure(flat: Sentence, sentence: Sentence) -> Sentence:
    """Return the `flat` tree of a failed parse, with the brackets of `sentence` below its root."""
    given = (each._replace(label=each.label or _NAMELESS) for each in _distinct(sentence))
    return replace(flat, brackets=(*flat.brackets, *given))


def given_brackets(sentence: Sentence, tree: Sentence) -> set[Bracket]:
    """Return the brackets of `tree` that `sentence` gave.

    A span that was given without a label stands for the outermost bracket on it.
    """
    outermost = {each[:2]: each for each in reversed(tree.brackets)}
    labelled = {each[:2] for each in sentence.brackets if each.label}
    bare = {each[:2] for each in sentence.brackets} - labelled
    return {*sentence.brackets} & {*tree.brackets} | {outermost[s] for s in bare & outermost.keys()}


def _distinct(sentence: Sentence) -> tuple[Bracket, ...]:
    """Return the given brackets in preorder, without unlabelled ones that repeat a span."""
    chains = chains_of(sentence).items()
    return in_preorder(Bracket(*span, name) for span, chain in chains for name in chain or [None])


def _widened(bracket: Bracket, given: Sequence[Bracket]) -> Bracket:
    """Extend a parser's bracket over the dropped punctuation of the given brackets inside it."""
    start, end, label = bracket
    for i, j, _ in reversed(given):
        if i < start < j < end or start < i < end < j:
            start, end = min(start, i), max(end, j)
    return Bracket(start, end, label)


def _merged(given: Sequence[Bracket], chain: Sequence[str | None]) -> list[Bracket]:
    """Merge the given brackets over some terminals with the parser's `chain` of labels on them.

    The given brackets may differ in dropped punctuation. A chain that lacks a given label is
    dropped. Otherwise its other labels name the unlabelled brackets, or join the given ones.
    """
    labels = [each.label for each in given if each.label]
    rest = list(chain) if holds(chain, labels) else []
    merged = []
    for start, end, label in given:
        if label:
            taken = rest.index(labels.pop(0)) + 1 if rest else 0
        else:
            taken = int(bool(rest) and rest[:1] != labels[:1])
        names, rest = rest[:taken] or [label or (chain[0] if chain else _NAMELESS)], rest[taken:]
        merged += [Bracket(start, end, name) for name in names]
    return merged + [given[-1]._replace(label=name) for name in rest]
