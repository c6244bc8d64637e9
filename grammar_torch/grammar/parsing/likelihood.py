"""The log probability of sentences under a grammar, by the inside algorithm."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.errors import GrammarError
from grammar_torch.grammar.parsing.encoding import (
    Sentences,
    encode_all,
    padded_batches,
    refuse_very_long,
)
from grammar_torch.grammar.parsing.scoring import log_likelihoods
from grammar_torch.grammar.scorer import Scorer


def log_probabilities(
    grammar: Scorer, sentences: Sentences, *, respect_brackets: bool = False
) -> Tensor:
    """Return the natural log probability of each sentence, as float64 `[sentences]`.

    The sum is over all trees, or with `respect_brackets` over those that cross no given bracket.
    """
    require_language_model(grammar, "give a sentence's probability")
    encoded = encode_all(grammar, sentences)
    refuse_very_long(encoded, respect_brackets)
    scores = score_encoded(grammar, encoded, range(len(encoded)), respect_brackets)
    return torch.tensor(scores, dtype=torch.float64)


def score_encoded(
    grammar: Scorer,
    encoded: Sequence[EncodedSentence],
    positions: Sequence[int],
    respect_brackets: bool,
) -> list[float]:
    """Return the log probability of each sentence of `encoded`.

    Only those at `positions` are scored. The others, and those with no terminals, get -inf.
    """
    scores = [-math.inf] * len(encoded)
    positions = [position for position in positions if encoded[position].token_ids]
    if parser := grammar._own_parser():
        found = parser.log_probabilities(encoded, positions, respect_brackets)
        scores = [found.get(position, score) for position, score in enumerate(scores)]
        if not (positions := [position for position in positions if position not in found]):
            return scores
    with grammar.evaluating():
        scorer = grammar.precomputed()
        for chosen, batch in padded_batches(grammar, encoded, positions, respect_brackets):
            batch_scores = log_likelihoods(scorer.narrowed(batch.tokens)[0], batch)
            for position, score in zip(chosen, batch_scores.tolist(), strict=True):
                scores[position] = score
    return scores


def require_language_model(grammar: Scorer, action: str) -> None:
    """Raise `GrammarError` unless the grammar defines a distribution over sentences.

    `action` completes the message "... so it cannot {action}".
    """
    if not grammar.ranks_trees:
        raise GrammarError(
            f"An ensemble only parses, so it cannot {action}. Ask one of its members."
        )
    if not grammar.is_language_model:
        raise GrammarError(
            f"This grammar was trained conditionally, to rank the trees of a given sentence, so it "
            f"cannot {action}. Use one trained for likelihood."
        )
