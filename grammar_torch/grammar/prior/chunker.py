"""An unsupervised chunker: one level of the cascade of Ponvert, Baldridge and Erk (2011).

It is a right-linear grammar over four states. A word begins a chunk, is inside one, or is outside,
and a mark is a stop. A rule `state -> move next` emits one token, given the state and the next.

EM trains it on the chart. A rare word is known by its last two letters.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart import ParseDistribution, plan_batches
from grammar_torch.chart.toolkit import pad_tokens
from grammar_torch.corpus import Span
from grammar_torch.grammar.prior.habits import WordHabits, ending, folded
from grammar_torch.grammar.prior.marks import MarkedWords
from grammar_torch.runtime.devices import HOST

BEGIN, INSIDE, OUTSIDE, STOP = STATES = range(4)
#: Each state with a state that may follow it. A chunk has two words or more, and holds no mark.
MOVES = (
    (BEGIN, INSIDE),
    *((INSIDE, state) for state in STATES),
    *((OUTSIDE, state) for state in (BEGIN, OUTSIDE, STOP)),
    *((STOP, state) for state in (BEGIN, OUTSIDE)),
)
_SYMBOLS = len(STATES) + len(MOVES) + 1  # The last symbol emits the mark that ends a sentence.
# The first rows of the counts. No token has a space, so no word can be taken for these classes.
_MARK, _UNSEEN = "a mark", "an unseen word"
_PSEUDO_COUNT = 0.1
_LONGEST_LEARNED, _MOST_SENTENCES = 40, 20_000
_TOLERANCE, _MOST_ITERATIONS = 1e-4, 200  # EM stops at this gain in nats a token.


class Chunker:
    """Gives the probability that a span is a chunk. Create one with `learn`.

    Likelihood alone often settles on chunks such as "were found" and "to identify", which are
    collocations but no phrases. So a word that seldom precedes a mark is discouraged from ending
    a chunk, and a word that often does is discouraged from standing outside one.

    Args:
        counts: For each word or class of rare words, its expected count under each of `MOVES`.
        habits: The counts of the text.
        heads_first: If not, sentences are read backwards.
    """

    def __init__(
        self, counts: Mapping[str, Sequence[float]], habits: WordHabits, heads_first: bool
    ) -> None:
        self.counts, self.heads_first = dict(counts), heads_first
        self._ids = {name: number for number, name in enumerate(counts)}
        # A name that ends in a folded digit has no habits, so numbers go unguided.
        closes = [each.closes if heads_first else each.opens for each in habits.of([*counts])]
        self._guidance = _guidance(_tensor(closes))
        self._emissions = _emissions(_tensor([*counts.values()])) + self._guidance

    @classmethod
    @torch.inference_mode(False)
    @torch.enable_grad()
    def learn(cls, text: Sequence[MarkedWords], habits: WordHabits, heads_first: bool) -> "Chunker":
        """Train a chunker on `text` by EM, from a uniform start."""
        text = [each for each in text if len(each.words) <= _LONGEST_LEARNED] or text
        text = text[:: math.ceil(len(text) / _MOST_SENTENCES)]
        seen = Counter(word for each in text for word in folded(each.words))
        names = [_MARK, _UNSEEN, *(w if n > 1 else _class_of(w) for w, n in seen.items())]
        start = cls({name: [1.0] * len(MOVES) for name in names}, habits, heads_first)
        rows = [start._encode(each)[0] for each in text]
        batches = plan_batches(rows, [_right_branching(len(row)) for row in rows], _SYMBOLS)
        emissions, least_gain, best = start._emissions, _TOLERANCE * sum(map(len, rows)), -math.inf
        for _ in range(_MOST_ITERATIONS):
            leaf = emissions.requires_grad_()
            total = torch.cat([batch.log_partition(leaf, *_rules()) for batch in batches]).sum()
            counts = torch.autograd.grad(total, leaf)[0][:, :-1]
            if total.item() - best < least_gain:
                break
            emissions, best = _emissions(counts) + start._guidance, total.item()
        learned = zip(start.counts, counts.round(decimals=2).tolist(), strict=True)
        return cls(dict(learned), habits, heads_first)

    def chunk_marginals(self, text: Sequence[MarkedWords]) -> Tensor:
        """Return `[B, n+1, n+1]`: the probability that each span of words is a whole chunk."""
        rows, places = zip(*map(self._encode, text), strict=True)
        tokens, lengths = pad_tokens(rows, 0, HOST)
        brackets = [_right_branching(len(row)) for row in rows]
        trees = ParseDistribution(self._emissions[tokens], *_rules(), lengths, brackets=brackets)
        by_move = trees.expected_counts.terms  # [B, tokens, moves + 1]
        size = max(map(len, places)) + 1
        marginals = by_move.new_zeros(len(text), size, size)
        for chart, moves, at in zip(marginals, by_move, places, strict=True):
            chunks = _chunks(moves[at])
            chart[: len(at) + 1, : len(at) + 1] = (
                chunks if self.heads_first else chunks.flip(0, 1).T
            )
        return marginals.float()

    @classmethod
    def from_json(cls, counts: Any, habits: WordHabits, heads_first: bool) -> "Chunker":
        """Rebuild a chunker from its `counts`. Raise `ValueError` if they are impossible."""
        rows_fit = all(len(row) == len(MOVES) for row in counts.values())
        are_counts = all(0 <= count < math.inf for row in counts.values() for count in row)
        if not (rows_fit and are_counts and [*counts][:2] == [_MARK, _UNSEEN]):
            raise ValueError("the counts of the prior's chunker are impossible")
        return cls(counts, habits, heads_first)

    def _encode(self, sentence: MarkedWords) -> tuple[list[int], list[int]]:
        """Return the ids of the words and marks in reading order, and where the words are."""
        step, ids = 1 if self.heads_first else -1, self._ids
        tokens, places = [], []
        for word, at_mark in zip(
            folded(sentence.words)[::step], sentence.at_mark[::step], strict=False
        ):
            tokens += [ids[_MARK]] * at_mark
            places.append(len(tokens))
            tokens.append(ids.get(word) or ids.get(_class_of(word)) or ids[_UNSEEN])
        return [*tokens, ids[_MARK]], places


def _class_of(word: str) -> str:
    """Name the class of a rare word. `WordHabits` gives this name the habits of its ending."""
    return f"a word in {ending(word)}"


def _tensor(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device=HOST)


def _right_branching(length: int) -> list[Span]:
    return [(start, length) for start in range(length - 1)]


def _rules() -> tuple[Tensor, Tensor]:
    """Return the rules `[N, S, S]` and the root `[N]`, whose log weights are all 0 or -inf."""
    rules = _tensor(-math.inf).repeat(len(STATES), _SYMBOLS, _SYMBOLS)
    for move, (state, following) in enumerate(MOVES, start=len(STATES)):
        rules[state, move, [following, -1] if following == STOP else following] = 0
    return rules, _tensor([state == STOP for state in STATES]).log()


def _emissions(counts: Tensor) -> Tensor:
    """The M step: from `counts [V, moves]` to log P(token, next state | state) `[V, moves + 1]`."""
    states = _tensor([state for state, _ in MOVES])
    is_mark = torch.arange(len(counts), device=HOST)[:, None] == 0
    can_emit = is_mark == (states == STOP)
    smoothed, totals = (
        (counts + _PSEUDO_COUNT) * can_emit,
        (counts * can_emit).sum(0) + _PSEUDO_COUNT,
    )
    transitions = totals / ((states[:, None] == states) * totals).sum(1)
    return torch.cat([smoothed / smoothed.sum(0) * transitions, is_mark], 1).log()


def _guidance(closes: Tensor) -> Tensor:
    """Return the log weights `[V, moves + 1]` that tie chunks to the words' habit `closes [V]`."""
    guidance = closes.new_zeros(len(closes), len(MOVES) + 1)
    for following in (BEGIN, OUTSIDE):
        guidance[:, MOVES.index((INSIDE, following))] = closes.clamp_max(0)
        guidance[:, MOVES.index((OUTSIDE, following))] = -closes.clamp_min(0)
    return guidance


def _chunks(by_move: Tensor) -> Tensor:
    """From each word's posterior over moves `[n, moves + 1]` to that of each chunk `[n+1, n+1]`.

    The states are a Markov chain given the sentence too, so a chunk's probability is a product.
    """
    inside = by_move[:, [state == INSIDE for state, _ in MOVES] + [False]].sum(1)
    goes_on = (by_move[:, MOVES.index((INSIDE, INSIDE))] / inside).nan_to_num(0)  # [n]
    n = len(by_move)
    is_later = torch.ones(n, n, dtype=torch.bool, device=HOST).triu(1)  # [first word, last word]
    passes = goes_on.where(is_later, 1).cumprod(1).roll(1, 1)
    chunks = by_move.new_zeros(n + 1, n + 1)
    chunks[:-1, 1:] = (by_move[:, :1] * passes * (1 - goes_on)).where(is_later, 0)
    return chunks
