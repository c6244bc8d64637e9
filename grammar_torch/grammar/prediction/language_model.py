"""From a grammar to the weights that prefixes are scored with, and the scores of a batch."""

import warnings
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
from grammar_torch.errors import ChartError, GrammarError, GrammarTorchWarning
from grammar_torch.grammar.parsing.likelihood import require_language_model
from grammar_torch.grammar.scorer import Scorer
from grammar_torch.runtime.devices import plain_arithmetic

Latent = Tensor | Sequence[float] | Sequence[Sequence[float]] | None


class PrefixScores(NamedTuple):
    """Natural log probabilities, given that the derivation ends, in the device's widest float.

    `prefixes [B, n+1]` has those of the first 0, 1, ... n tokens, and repeats a short sentence's
    last. `sentences [B]` has those of all the tokens and then the end.
    """

    prefixes: Tensor
    sentences: Tensor


def prefix_log_probabilities(
    grammar: Scorer, tokens: Tensor, lengths: Tensor, latent: Latent
) -> PrefixScores:
    tokens, lengths = _checked_batch(grammar, tokens, lengths)
    model = language_model(grammar, checked_latent(grammar, latent, len(tokens)))
    if not len(tokens):
        nothing = model.start.new_zeros(0, tokens.shape[1] + 1)
        return PrefixScores(nothing, nothing[:, 0])
    found = score_batch(model, tokens, lengths)
    ends = torch.arange(tokens.shape[1] + 1, device=tokens.device).minimum(lengths[:, None])
    prefixes = torch.nn.functional.pad(found.tokens, (1, 0)).gather(1, ends)
    return PrefixScores(prefixes, found.sentences)


def _checked_batch(grammar: Scorer, tokens: Any, lengths: Any) -> tuple[Tensor, Tensor]:
    """Both as longs on the grammar's device, with 0 for whatever padded the tokens."""
    tokens = as_tensor("tokens", tokens)
    is_table = isinstance(tokens, Tensor) and tokens.ndim == 2
    if not is_table or tokens.is_floating_point() or tokens.dtype == torch.bool:
        raise ChartError("tokens: expected vocabulary ids [B, n], as from grammar.encode.")
    (batch, longest), device, size = tokens.shape, grammar.device, len(grammar.vocabulary)
    listed = checked_lengths(lengths, batch, longest)
    lengths = torch.tensor(listed, dtype=torch.long, device=device)
    is_word = torch.arange(longest, device=device) < lengths[:, None]
    tokens = tokens.to(device, torch.long) * is_word
    if outside := ((tokens < -1) | (tokens >= size)).nonzero()[:1].tolist():
        ((sentence, position),) = outside
        raise ChartError(
            f"tokens[{sentence}, {position}] is {int(tokens[sentence, position])}: expected an id "
            f"below {size:,}, or -1 for an unknown token, as from this grammar's encode."
        )
    return tokens, lengths


def language_model(grammar: Scorer, latent: Tensor | None) -> PrefixGrammar:
    """The grammar's weights for every token that it knows. `latent` is from `checked_latent`."""
    if grammar.only_parses:
        raise GrammarError(
            f"{type(grammar).__name__} weighs each token by the whole sentence, later tokens "
            "included, so it is no language model and cannot predict. Use one trained for "
            "likelihood."
        )
    require_language_model(grammar, "predict the next token")
    vocabulary = torch.arange(len(grammar.vocabulary), device=grammar.device)[None]
    if latent is None:
        emissions, rules, root = grammar(vocabulary, vocabulary.new_full((1,), vocabulary.numel()))
    else:
        vectors = latent.view(-1, latent.shape[-1])
        given: Any = grammar.given
        emissions, rules, root = given(vectors, vocabulary.expand(len(vectors), -1))
    emissions, checked, root = checked_grammar(emissions, rules, root, len(emissions))
    if len(emissions) == 1:
        emissions, root, axes = emissions[0], root.flatten(), checked.axes
        checked = checked.map(lambda tensor: tensor[0] if tensor.ndim > axes else tensor)
    with plain_arithmetic(root.device):
        return PrefixGrammar(emissions, checked, root)


def score_batch(model: PrefixGrammar, tokens: Tensor, lengths: Tensor) -> Prefixes:
    with plain_arithmetic(tokens.device):
        return log_prefixes(model, look_up(model.emissions, tokens), lengths)


def look_up(table: Tensor, tokens: Tensor) -> Tensor:
    """The rows of `table [V, T]` or `[B, V, T]` at `tokens [B, n]`; -inf for an id of -1."""
    if table.ndim == 2:
        rows = table[tokens]
    else:
        rows = table[torch.arange(len(table), device=table.device)[:, None], tokens]
    return rows.masked_fill(tokens[..., None] < 0, -torch.inf)


def checked_latent(grammar: Scorer, latent: Latent, sentences: int | None = None) -> Tensor | None:
    """`[Z]`, or `[sentences, Z]` if that is allowed. None for a grammar without a latent vector."""
    size = getattr(grammar, "sizes", {}).get("latent")
    if size is None:
        if latent is not None:
            raise GrammarError(f"A {type(grammar).__name__} has no latent vector. Leave it out.")
        return None
    if latent is None:
        # The encoder's vector would not do: it has read the tokens that are to be predicted.
        warnings.warn(
            "A compound PCFG has rules for each latent vector. None was given, so these are for "
            "the vector 0.",
            GrammarTorchWarning,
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
