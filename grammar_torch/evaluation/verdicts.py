"""What full or partial annotation says of a predicted bracket: right, wrong or unknown."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from grammar_torch.corpus import Bracket, Sentence, Span
from grammar_torch.corpus.annotation import Annotation, full_trees, is_annotated

#: How a sentence was annotated: in full, by answering questions, or with some of its brackets.
Coverage = Literal["full", "asked", "some"]


class Key(NamedTuple):
    """A gold sentence, and what is needed to read its silence about a span.

    `labels` are those of its file, since a file of NP chunks says nothing of verb phrases.
    """

    gold: Sentence
    coverage: Coverage
    labels: frozenset[str | None]

    def covers(self, bracket: Bracket) -> bool:
        """Return whether the annotator might have confirmed `bracket`, whose label may be None."""
        if bracket.label is None:
            is_marked = bracket.end - bracket.start > 1
        elif self.coverage == "some":
            is_marked = bracket.label in self.labels
        else:
            is_marked = any(self.labels)
        return is_marked and is_annotated(self.gold)

    def verdicts(self, predicted: Sequence[Bracket]) -> Iterator[bool | None]:
        """Yield True for each bracket that is known to be right, False if wrong, and else None."""
        given, guessed = _labels_by_span(self.gold.brackets), _labels_by_span(predicted)
        for bracket in predicted:
            i, j, label = bracket
            labels = given.get((i, j))
            if not self.covers(bracket):
                yield None
            elif labels is not None and (label is None or label in labels):
                yield True
            elif labels is not None:
                # A partial annotation may give only one label of a unary chain.
                is_whole = self.coverage == "full" or labels.isdisjoint(guessed[i, j])
                yield False if is_whole and any(labels) else None
            elif self.coverage == "full" or (i, j) in self.gold.non_phrases:
                yield False
            else:
                # An answer can refute the spans that it crosses, but can confirm none of its
                # neighbours. To count those would make errors seem commoner than they are.
                crosses = any(i < a < j < b or a < i < b < j for a, b in given)
                yield False if crosses and self.coverage == "some" else None


def keys_of(gold: Sequence[Sentence], annotation: Annotation = "auto") -> list[Key]:
    """Return the `Key` of each sentence. A file that rejects any span is taken to hold answers."""
    files = [sentence.source.rpartition(":")[0] for sentence in gold]
    are_full = full_trees(gold, annotation)
    asked = {file for file, sentence in zip(files, gold, strict=True) if sentence.non_phrases}
    groups = list(zip(files, are_full, strict=True))
    labels: dict[tuple[str, bool], set[str | None]] = {group: set() for group in groups}
    for group, sentence in zip(groups, gold, strict=True):
        labels[group].update(bracket.label for bracket in sentence.brackets)
    frozen = {group: frozenset(found) for group, found in labels.items()}
    return [
        Key(sentence, "full" if full else "asked" if file in asked else "some", frozen[file, full])
        for sentence, (file, full) in zip(gold, groups, strict=True)
    ]


def _labels_by_span(brackets: Sequence[Bracket]) -> dict[Span, set[str | None]]:
    labels: dict[Span, set[str | None]] = {}
    for start, end, label in brackets:
        labels.setdefault((start, end), set()).add(label)
    return labels
