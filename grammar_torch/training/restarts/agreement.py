"""Judging a grammar without gold trees, by how well its trees agree with its teachers'."""

import random
from collections.abc import Sequence
from statistics import fmean

from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.grammar import Grammar
from grammar_torch.training.data.loader import TEACHER
from grammar_torch.training.restarts.collapse import own_phrases

#: A shorter sentence has only one tree.
SHORTEST_AMBIGUOUS = 3
_LONGEST = 40  # Longer sentences are slow, so they count only if there are no others.
_MAX_SENTENCES = 1000


class Agreement:
    """The expected sentence F1 of a grammar's trees against a tree drawn from its teachers.

    Binary trees of one sentence have equally many phrases, so that F1 is the teachers' mean
    marginal of the grammar's phrases. It is measured on a fixed sample of the training sentences.

    Args:
        examples: The training sentences, with the scores of `with_teacher_scores`.
        focus: The factor in those scores.
    """

    def __init__(self, examples: Sequence[EncodedSentence], focus: float) -> None:
        taught = [e for e in examples if TEACHER in e.seen.extras]
        taught = [e for e in taught if len(e.seen) >= SHORTEST_AMBIGUOUS]
        taught = [e for e in taught if len(e.seen) <= _LONGEST] or taught
        self.sample = random.Random(0).sample(taught, min(len(taught), _MAX_SENTENCES))
        self.focus = focus

    def of(self, grammar: Grammar) -> float:
        """Return the agreement in percent. A sentence that `grammar` cannot derive counts as 0."""
        total = 0.0
        for example, phrases in own_phrases(grammar, self.sample):
            scores = example.seen.extras[TEACHER].values
            total += fmean(1 + scores[span] / self.focus for span in phrases) if phrases else 0
        return 100 * total / max(1, len(self.sample))
