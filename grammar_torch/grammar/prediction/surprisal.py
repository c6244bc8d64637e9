"""The surprisal of each token of a sentence, and its two parts."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from grammar_torch.chart.toolkit import PrefixGrammar, log_math
from grammar_torch.corpus import Terminals
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.errors import LimitError
from grammar_torch.grammar.cfg.normal_form import NormalForm
from grammar_torch.grammar.cfg.productions import Production
from grammar_torch.grammar.parsing.encoding import (
    Sentences,
    encode_all,
    padded_batches,
    parsable,
)
from grammar_torch.grammar.prediction.language_model import (
    Latent,
    checked_latent,
    language_model,
    look_up,
    score_batch,
)
from grammar_torch.grammar.scorer import Scorer

Status = Literal["ok", "unknown", "dropped", "impossible", "unreached"]


@dataclass(frozen=True)
class Surprisal:
    """One sentence's surprisal in bits, with an entry in each tuple for each token as it was given.

    Args:
        terminals: What the grammar read for each word, or "" for a dropped one.
        surprisal: -log₂ P(token | the tokens before it), which is the sum of the next two.
        syntactic: The part for the preterminal.
        lexical: The part for the word, given its preterminal.
        status: `ok`, `unknown`, `dropped`, `impossible`, or `unreached` after an impossible token.
        end: The surprisal of the sentence's ending where it does.
    """

    words: tuple[str, ...]
    terminals: tuple[str, ...]
    surprisal: tuple[float, ...]
    syntactic: tuple[float, ...]
    lexical: tuple[float, ...]
    status: tuple[Status, ...]
    end: float

    @property
    def total(self) -> float:
        """The bits of all the tokens and the end: -log₂ of the sentence's probability."""
        return math.fsum([*self.surprisal, self.end])


def surprisal(
    grammar: Scorer,
    sentences: Sentences,
    latent: Latent,
    terminals: Terminals,
    max_length: int,
    word_costs: Callable[[Tensor], Tensor | None],
) -> list[Surprisal]:
    """`word_costs` gives `[V, T]` where the chart's emitters are not the user's preterminals."""
    encoded = encode_all(grammar, sentences, terminals)
    for item in encoded:
        refuse_past(max_length, len(item.token_ids), item.original.source)
    found: dict[int, tuple[list[float], list[float]]] = {}
    with grammar.evaluating():
        vectors = checked_latent(grammar, latent, len(encoded))
        shared = language_model(grammar, vectors) if vectors is None or vectors.ndim == 1 else None
        costs = word_costs(shared.emissions) if shared else None
        for chosen, tokens, lengths, _ in padded_batches(
            grammar, encoded, parsable(encoded), respect_brackets=False
        ):
            model = shared or language_model(grammar, None if vectors is None else vectors[chosen])
            scores = score_batch(model, tokens, lengths)
            lexical = _lexical_parts(model, scores.by_emitter, tokens, costs)
            rows = scores.tokens.tolist(), scores.sentences.tolist(), lexical.tolist()
            for position, prefixes, whole, parts in zip(chosen, *rows, strict=True):
                found[position] = [*prefixes[: len(encoded[position].token_ids)], whole], parts
    return [
        _over_words(grammar, item, *found.get(position, ([-math.inf], [])))
        for position, item in enumerate(encoded)
    ]


def refuse_past(max_length: int, length: int, what: str) -> None:
    if length > max_length:
        raise LimitError(
            f"{what} has {length:,} tokens, and the time for it grows with the cube of that. Put "
            f"one sentence on each line, or give --max-length {length} to take it anyway."
        )


def written_word_costs(
    productions: Sequence[Production],
    log_weights: Tensor,
    normal_form: NormalForm,
    emissions: Tensor,
) -> Tensor:
    """`[V, T]`: -log P(word | its written preterminal), averaged over an emitter's unary chains.

    The normal form's `emissions` are linear in the weights of the lexical rules. Scaling each of
    those by one plus its cost therefore scales an emission by one plus the average cost.
    """
    weighted = list(zip(productions, log_weights.exp().tolist(), strict=True))
    totals: dict[str, float] = defaultdict(float)
    for rule, weight in weighted:
        totals[rule.parent] += weight * rule.is_lexical
    costs = [
        math.log(totals[rule.parent] / weight) if rule.is_lexical and weight else 0.0
        for rule, weight in weighted
    ]
    scaled, *_ = normal_form(log_weights + log_weights.new_tensor(costs).log1p())
    return (scaled - log_math.shift(emissions)).expm1()


def _lexical_parts(
    model: PrefixGrammar, by_emitter: Tensor, tokens: Tensor, costs: Tensor | None
) -> Tensor:
    """`[B, n]`: -log P(word | preterminal), averaged over the preterminals that it may have had."""
    terms = look_up(model.emissions, tokens)
    if costs is None:
        by_preterminal = model.lexical[..., model.first_emitter :] - terms
    else:
        by_preterminal = look_up(costs, tokens)
    shares = by_emitter.softmax(-1)  # NaN for an impossible prefix, which the next line leaves out.
    parts = (shares * by_preterminal).where(shares > 0, 0.0).sum(-1)
    return parts.masked_fill(terms.isneginf().all(-1), torch.inf)


def _over_words(
    grammar: Scorer, item: EncodedSentence, log_prefixes: list[float], lexical: list[float]
) -> Surprisal:
    """`log_prefixes` has the prefix that ends with each terminal, and then the whole sentence."""
    before = [0.0, *log_prefixes[:-1]]
    *bits, end = map(_bits, before, log_prefixes)

    def rows() -> Iterator[tuple[str, float, float, float, Status]]:
        columns = item.seen.words, bits, lexical[: len(bits)], before[:-1]
        for terminal, total, nats, earlier in zip(*columns, strict=True):
            status: Status = "ok"
            if terminal not in grammar.vocabulary:
                status = "unknown"
            elif total == math.inf:
                status = "unreached" if earlier == -math.inf else "impossible"
            word = min(max(0.0, nats / math.log(2)), total)
            yield terminal, total, 0.0 if word == math.inf else total - word, word, status

    by_position = dict(zip(item.kept(), rows(), strict=True))
    dropped = ("", 0.0, 0.0, 0.0, "dropped")
    table = [by_position.get(position, dropped) for position in range(len(item.original))]
    read, totals, syntactic, words, statuses = zip(*table, strict=True)
    return Surprisal(item.original.words, read, totals, syntactic, words, statuses, end)


def _bits(before: float, after: float) -> float:
    """Rounding can leave a certain token a hair below zero."""
    return math.inf if after == -math.inf else max(0.0, (before - after) / math.log(2))
