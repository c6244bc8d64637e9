"""Binary trees made without a grammar, to show what a score is worth."""

import random
from collections.abc import Iterable
from typing import Literal

from grammar_torch.corpus import Bracket, Sentence
from grammar_torch.corpus.corpus import SentenceLike, as_sentences
from grammar_torch.corpus.sentence import rebracketed, word_positions
from grammar_torch.errors import ConfigError

BaselineKind = Literal["right", "left", "random"]
BASELINES: dict[BaselineKind, str] = {
    "right": "right-branching",
    "left": "left-branching",
    "random": "random",
}


def baseline(gold: Iterable[SentenceLike], kind: BaselineKind, seed: int = 0) -> list[Sentence]:
    """The sentences of `gold` under binary trees that owe nothing to its brackets.

    "right" branches to the right, but attaches final punctuation high; "left" branches to the
    left; "random" splits each span at a point drawn uniformly.
    """
    if kind not in BASELINES:
        raise ConfigError(f"There is no {kind!r} baseline. Choose from {', '.join(BASELINES)}.")
    generator = random.Random(seed)
    return [
        rebracketed(sentence, _tree(sentence, kind, generator)) for sentence in as_sentences(gold)
    ]


def _tree(sentence: Sentence, kind: BaselineKind, generator: random.Random) -> tuple[Bracket, ...]:
    last_word = max(word_positions(sentence), default=0) if kind == "right" else 0
    brackets, waiting = [], [(0, len(sentence))]
    while waiting:
        i, j = waiting.pop()
        if j - i < 2:
            continue
        brackets.append(Bracket(i, j))
        if kind == "random":
            split = generator.randrange(i + 1, j)
        else:
            split = i + 1 if j - 1 <= last_word else j - 1
        waiting += [(split, j), (i, split)]
    return tuple(brackets)
