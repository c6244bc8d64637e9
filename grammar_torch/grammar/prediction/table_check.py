"""Checking that a user's model is a table of rules, before it is treated as one.

Prefix probabilities, sampling and pruning read rules that all sentences share. A model that adds
span scores, or reads a token's context, would silently lose them there.
"""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from grammar_torch.chart import ParseDistribution
from grammar_torch.errors import GrammarError
from grammar_torch.grammar.outputs import checked_output, mask_unseen
from grammar_torch.grammar.overrides import is_overridden
from grammar_torch.grammar.scorer import Scorer

_TOLERANCE = 1e-4  # In nats. A network rounds differently in batches of different shapes.


def tables_from_forward(grammar: Scorer, action: str) -> tuple[Tensor, Any, Tensor]:
    """Return emissions `[1, V, T]`, rules and root, by reading the vocabulary as one sentence.

    `action` completes the message "... so it cannot {action}", if the model is no such table.
    """
    _refuse_side_inputs(grammar, action)
    vocabulary = torch.arange(len(grammar.vocabulary), device=grammar.device)[None]
    length = vocabulary.new_full((1,), vocabulary.numel())

    def tables() -> tuple[Tensor, Any, Tensor]:
        output = checked_output(grammar(vocabulary, length), length, grammar)
        return output.terms, output.rules, output.root

    # Look for span scores on short sentences first, since they are quadratic in the length.
    require_tables(grammar, tables, action)
    return tables()


def require_tables(
    grammar: Scorer, tables: Callable[[], Sequence[Any]], action: str, *batch: Tensor
) -> None:
    """Raise `GrammarError` unless `grammar` scores a batch by looking it up in `tables()`.

    Args:
        grammar: The model.
        tables: Returns the emissions `[V, T]` or `[1, V, T]`, the rules and the root.
        action: Completes the message "... so it cannot {action}".
        batch: The `tokens` and `lengths` to try. The default is a few random sentences.
    """
    if grammar._is_lookup:
        return
    _refuse_side_inputs(grammar, action)
    tokens, lengths = batch or grammar._probe()
    with grammar.evaluating():
        trees = grammar.distribution(tokens, lengths)
        if trees.span_scores is not None and trees.span_scores[trees.allowed].any():
            _refuse(grammar, "adds span scores", action)
        if not _are_close(grammar.log_probability(tokens, lengths), trees.log_partition):
            _refuse(grammar, "has a penalty or a log_probability of its own", action)
        emissions, rules, root = tables()
        terms = mask_unseen(emissions.flatten(0, -2)[tokens], tokens)
        looked_up = ParseDistribution(terms, rules, root, lengths)
        is_token = torch.arange(tokens.shape[1], device=tokens.device) < lengths[:, None]
        pairs = zip(_weights(trees, is_token), _weights(looked_up, is_token), strict=False)
        has_all_spans = torch.equal(trees.allowed, looked_up.allowed)
        if not (has_all_spans and all(_are_close(*pair) for pair in pairs)):
            _refuse(grammar, "scores sentences otherwise than its table of rules does", action)


def require_lookup(grammar: Scorer, action: str) -> None:
    """Raise `GrammarError` if the user has overridden how `grammar` scores a sentence."""
    if not grammar._is_lookup:
        _refuse(grammar, "overrides how a sentence is scored", action)


def _refuse_side_inputs(grammar: Scorer, action: str) -> None:
    if is_overridden(grammar, "collate"):
        _refuse(grammar, "takes side inputs from collate", action)


def _refuse(grammar: Scorer, reason: str, action: str) -> NoReturn:
    raise GrammarError(
        f"{type(grammar).__name__} {reason}, so it cannot {action}: that needs rules which all "
        "sentences share. It can still be trained, parse, and give log_probabilities."
    )


def _weights(trees: ParseDistribution, is_token: Tensor) -> list[Tensor]:
    terms, rules, root, _ = trees._weights
    return [terms[is_token], root, *rules.tensors]


def _are_close(found: Tensor, wanted: Tensor) -> bool:
    try:
        return torch.allclose(found, wanted.to(found), _TOLERANCE, _TOLERANCE)
    except RuntimeError:  # The shapes differ.
        return False
