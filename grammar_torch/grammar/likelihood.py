"""The probability of sentences under a grammar."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from grammar_torch.errors import GrammarError
from grammar_torch.grammar.base import Grammar
from grammar_torch.grammar.inputs import Input, Sentences, batches, prepare, refuse_very_long


def log_probabilities(
    grammar: Grammar, sentences: Sentences, *, respect_brackets: bool = False
) -> Tensor:
    """Natural logs `[sentences]`, over all trees or those that respect the brackets."""
    require_language_model(grammar, "give a sentence's probability")
    inputs = prepare(grammar, sentences)
    refuse_very_long(inputs, respect_brackets)
    scores = score_inputs(grammar, inputs, range(len(inputs)), respect_brackets)
    return torch.tensor(scores, dtype=torch.float64)


def score_inputs(
    grammar: Grammar, inputs: Sequence[Input], positions: Sequence[int], respect_brackets: bool
) -> list[float]:
    """The log probability of each input; -inf for those that are empty or not at `positions`."""
    scores = [-math.inf] * len(inputs)
    positions = [position for position in positions if inputs[position].ids]
    with grammar.evaluating():
        _, scorer = next(grammar.attempts())
        for chosen, tokens, lengths, brackets in batches(
            grammar, inputs, positions, respect_brackets
        ):
            found = scorer.narrowed(tokens)[0].log_probability(tokens, lengths, brackets)
            for position, score in zip(chosen, found.tolist(), strict=True):
                scores[position] = score
    return scores


def require_language_model(grammar: Grammar, wish: str) -> None:
    if not grammar.is_language_model:
        raise GrammarError(
            f"This grammar was trained conditionally, to rank the trees of a given sentence, so it "
            f"cannot {wish}. Use one trained for likelihood."
        )
