"""Self-training: a last stage also learns from the grammar's own parses of plain text."""

import math
import random
from collections.abc import Iterable, Sequence
from dataclasses import replace

from grammar_torch.corpus import Preprocessing, Sentence
from grammar_torch.corpus.annotation import is_annotated
from grammar_torch.errors import ignoring_warnings
from grammar_torch.grammar import Grammar
from grammar_torch.training.settings import Stage

_LENGTHS = range(3, 41)  # A shorter sentence has one tree, and the parse of a longer one is poor.


def plain_text(
    corpus: Iterable[Sentence], preprocessing: Preprocessing, count: int, seed: int
) -> list[Sentence]:
    """Draw at most `count` sentences that have no brackets, and repeat no annotated sentence.

    A sentence whose questions are all unanswered is not plain text, and is left alone.
    """
    sentences = list(corpus)
    annotated = {s.words for s in sentences if is_annotated(s) or s.is_full_tree is False}
    plain = [
        s for s in sentences if s.words not in annotated and preprocessing._length(s) in _LENGTHS
    ]
    return random.Random(seed).sample(plain, min(count, len(plain)))


def self_training_stage(last: Stage) -> Stage:
    """Return the stage that follows the resolved stage `last`. It is shorter and gentler."""
    assert last.iterations is not None and last.learning_rate is not None
    plain = replace(last, split=False, merge=0.0, curriculum_start=None)
    passes = math.ceil(last.iterations / 3)
    return replace(plain, iterations=passes, learning_rate=last.learning_rate / 2)


def parsed(grammar: Grammar, text: Sequence[Sentence], as_full_trees: bool) -> list[Sentence]:
    """Return the grammar's trees of `text`. A sentence keeps its own tags, if it has any."""
    with ignoring_warnings():
        parses = grammar.parse_all(text, fallback=False, respect_brackets=True, labels=False)
    return [
        replace(parse.sentence, is_full_tree=as_full_trees) for parse in parses if not parse.failure
    ]
