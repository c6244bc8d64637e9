"""Build a `PrefixGrammar` from any grammar, and compute the prefix probabilities of a batch.

The algorithm (Jelinek and Lafferty 1991; Stolcke 1995) is in `chart.queries.prefix`.

Each call first solves for Z and sums the chains of left corners, in float64. The sum takes time
cubic in the number of possible left children, so a large grammar should get all its sentences in
one call. A grammar whose Z is 0 or infinite is refused. Only a chain of left corners that weighs
under 1e-308 is lost to underflow.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart.toolkit import (
    Prefixes,
    PrefixGrammar,
    as_tensor,
    checked_grammar,
    checked_lengths,
    log_prefixes,
)
from grammar_torch.errors import ChartError, GrammarError, warn
from grammar_torch.grammar.outputs import mask_unseen
from grammar_torch.grammar.parsing.likelihood import require_language_model
from grammar_torch.grammar.prediction.table_check import (
    require_lookup,
    require_tables,
    tables_from_forward,
)
from grammar_torch.grammar.scorer import Scorer
from grammar_torch.runtime.devices import plain_arithmetic

PREDICT = "predict the next token"
Latent = Tensor | Sequence[float] | Sequence[Sequence[float]] | None


class PrefixScores(NamedTuple):
    """The natural log probabilities of a batch's prefixes and of its whole sentences.

    They are conditioned on the derivation being finite, and are in the device's widest float.

    The condition matters only if the sentences' total weight Z is not 1. Under `S -> S S [0.75] |
    'a' [0.25]`, two derivations in three never end, so Z = 1/3. Each weight here is divided by Z.
    `Grammar.log_probabilities` does not divide, so it is lower by log(1/Z). An impossible prefix
    has -inf and zero gradients, and does not disturb its batch.

    Attributes:
        prefixes: `[B, n+1]`. Column j is the log probability that a sentence starts with the first
            j tokens. Past a sentence's length, its last value repeats.
        sentences: `[B]`, the log probability of all the tokens followed by the end of the sentence.
    """

    prefixes: Tensor
    sentences: Tensor


def prefix_log_probabilities(
    grammar: Scorer, tokens: Tensor, lengths: Tensor, latent: Latent
) -> PrefixScores:
    """Score every prefix of `tokens [B, n]`, whose sentences have `lengths [B]`.

    `latent` is a compound PCFG's latent vector, `[Z]` or `[B, Z]`, and None for other grammars.
    """
    tokens, lengths = _checked_batch(grammar, tokens, lengths)
    model = language_model(grammar, checked_latent(grammar, latent, len(tokens)))
    if not len(tokens):
        empty = model.start.new_zeros(0, tokens.shape[1] + 1)
        return PrefixScores(empty, empty[:, 0])
    scores = score_batch(grammar, model, tokens, lengths)
    ends = torch.arange(tokens.shape[1] + 1, device=tokens.device).minimum(lengths[:, None])
    prefixes = torch.nn.functional.pad(scores.tokens, (1, 0)).gather(1, ends)
    return PrefixScores(prefixes, scores.sentences)


def _checked_batch(grammar: Scorer, tokens: Any, lengths: Any) -> tuple[Tensor, Tensor]:
    """Validate `tokens` and `lengths`. Return them as longs on the grammar's device, 0-padded."""
    tokens = as_tensor("tokens", tokens)
    is_matrix = isinstance(tokens, Tensor) and tokens.ndim == 2
    if not is_matrix or tokens.is_floating_point() or tokens.dtype == torch.bool:
        raise ChartError("tokens: expected vocabulary ids [B, n], as from grammar.encode.")
    (batch, longest), device, size = tokens.shape, grammar.device, len(grammar.vocabulary)
    listed = checked_lengths(lengths, batch, longest)
    lengths = torch.tensor(listed, dtype=torch.long, device=device)
    is_token = torch.arange(longest, device=device) < lengths[:, None]
    tokens = tokens.to(device, torch.long) * is_token
    if invalid := ((tokens < -1) | (tokens >= size)).nonzero()[:1].tolist():
        ((sentence, position),) = invalid
        raise ChartError(
            f"tokens[{sentence}, {position}] is {int(tokens[sentence, position])}: expected an id "
            f"below {size:,}, or -1 for an unknown token, as from this grammar's encode."
        )
    return tokens, lengths


def language_model(grammar: Scorer, latent: Tensor | None) -> PrefixGrammar:
    """Return the grammar's weights over its whole vocabulary, prepared for prefix queries.

    `latent` comes from `checked_latent`. If it is `[B, Z]`, each sentence has its own weights. A
    grammar that is not a language model raises `GrammarError`.
    """
    if grammar.only_parses:
        raise GrammarError(
            f"{type(grammar).__name__} weighs each token by the whole sentence, later tokens "
            "included, so it is no language model and cannot predict. Use one trained for "
            "likelihood."
        )
    require_language_model(grammar, PREDICT)
    if own := grammar._prefix_weights():
        emissions, rules, root = own.emissions[None], own.rules, own.root
    elif latent is None:
        emissions, rules, root = tables_from_forward(grammar, PREDICT)
    else:
        require_lookup(grammar, PREDICT)
        vocabulary = torch.arange(len(grammar.vocabulary), device=grammar.device)[None]
        vectors = latent.view(-1, latent.shape[-1])
        given: Any = grammar.given
        emissions, rules, root = given(vectors, vocabulary.expand(len(vectors), -1))
    emissions, checked, root = checked_grammar(emissions, rules, root, len(emissions))
    if len(emissions) == 1:  # Drop the batch axis, so that any batch can share the weights.
        emissions, root, axes = emissions[0], root.flatten(), checked.axes
        checked = checked.map(lambda tensor: tensor[0] if tensor.ndim > axes else tensor)
    with plain_arithmetic(root.device):
        return PrefixGrammar(emissions, checked, root)


def score_batch(grammar: Scorer, model: PrefixGrammar, tokens: Tensor, lengths: Tensor) -> Prefixes:
    """Return the log prefix probabilities of `tokens [B, n]`, under the `model` of `grammar`."""
    tables = model.emissions, model.rules, model.root
    require_tables(grammar, lambda: tables, PREDICT, tokens, lengths)
    with plain_arithmetic(tokens.device):
        return log_prefixes(model, look_up(model.emissions, tokens), lengths)


def look_up(table: Tensor, tokens: Tensor) -> Tensor:
    """Gather `[B, n, T]` from `table [V, T]` or `[B, V, T]` at `tokens [B, n]`. Id -1 gets -inf."""
    if table.ndim == 2:
        rows = table[tokens]
    else:
        rows = table[torch.arange(len(table), device=table.device)[:, None], tokens]
    return mask_unseen(rows, tokens)


def checked_latent(grammar: Scorer, latent: Latent, sentences: int | None = None) -> Tensor | None:
    """Validate `latent`, and return it as a tensor on the grammar's device.

    The shape must be `[Z]`, or `[sentences, Z]` if `sentences` is given. A missing vector defaults
    to zeros, with a warning. The result is None for a grammar that has no latent vector.
    """
    size = getattr(grammar, "sizes", {}).get("latent")
    if size is None:
        if latent is not None:
            raise GrammarError(f"A {type(grammar).__name__} has no latent vector. Leave it out.")
        return None
    if latent is None:
        # The inference network cannot supply one: it would see the tokens to be predicted.
        warn(
            "A compound PCFG has rules for each latent vector. None was given, so these are for "
            "the vector 0.",
            stacklevel=4,
        )
        latent = torch.zeros(size)
    vectors = torch.as_tensor(latent, dtype=next(grammar.parameters()).dtype).to(grammar.device)
    if vectors.shape not in [(size,), (sentences, size)]:
        each = "" if sentences is None else f", or [{sentences}, {size}] for one to a sentence"
        raise GrammarError(f"latent has shape {list(vectors.shape)}. Give [{size}]{each}.")
    if not vectors.isfinite().all():
        raise GrammarError("latent holds NaN or infinity. Give finite numbers.")
    return vectors
