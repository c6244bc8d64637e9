"""The surprisal of each token (Hale 2001), split into a syntactic and a lexical part.

With t the preterminal of the token w_i:

    surprisal = -log₂ P(w_i | w_1 ... w_i-1)
    lexical   = -Σ_t P(t | w_1 ... w_i) · log₂ P(w_i | t)
    syntactic = surprisal - lexical
"""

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
from grammar_torch.runtime.frozen import rebuildable

Status = Literal["ok", "unknown", "dropped", "impossible", "unreached"]


@rebuildable
@dataclass(frozen=True)
class Surprisal:
    """One sentence's surprisal in bits. Each tuple has an entry for each token of the input.

    Attributes:
        words: The input tokens.
        terminals: Each token after preprocessing, or "" if it was dropped.
        surprisal: -log₂ P(token | the tokens before it), which is `syntactic` + `lexical`.
        syntactic: The part due to predicting the preterminal.
        lexical: The part due to predicting the word from its preterminal.
        status: `ok`, `unknown`, `dropped`, `impossible`, or `unreached` after an impossible token.
        end: The surprisal of the end of the sentence.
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
        """The summed surprisal of the tokens and the end, which is -log₂ P(sentence)."""
        return math.fsum([*self.surprisal, self.end])


def surprisal(
    grammar: Scorer,
    sentences: Sentences,
    latent: Latent,
    terminals: Terminals,
    max_length: int,
    word_costs: Callable[[Tensor], Tensor | None],
) -> list[Surprisal]:
    """Return a `Surprisal` for each sentence.

    Args:
        grammar: A grammar that is a language model.
        sentences: Lists of tokens, or `Sentence`s.
        latent: A compound PCFG's latent vector, `[Z]` or `[sentences, Z]`.
        terminals: "words" or "tags" overrides the grammar's own choice.
        max_length: A sentence with more terminals raises `LimitError`.
        word_costs: Maps log `emissions [V, T]` to -log P(word | preterminal) `[V, T]`. It returns
            None if the chart's emitting symbols are the grammar's own preterminals.
    """
    encoded = encode_all(grammar, sentences, terminals)
    for item in encoded:
        if (length := len(item.token_ids)) > max_length:
            raise LimitError(
                f"{item.original.source} has {length:,} tokens, and the time for it grows with the "
                f"cube of that. Put one sentence on each line, or give --max-length {length} to "
                "take it anyway."
            )
    found: dict[int, tuple[list[float], list[float]]] = {}
    with grammar.evaluating():
        vectors = checked_latent(grammar, latent, len(encoded))
        shared = language_model(grammar, vectors) if vectors is None or vectors.ndim == 1 else None
        costs = word_costs(shared.emissions) if shared else None
        for chosen, batch in padded_batches(grammar, encoded, parsable(encoded), False):
            tokens, lengths = batch.tokens, batch.lengths
            model = shared or language_model(grammar, None if vectors is None else vectors[chosen])
            scores = score_batch(grammar, model, tokens, lengths)
            lexical = _lexical_parts(model, scores.by_emitter, tokens, costs)
            rows = scores.tokens.tolist(), scores.sentences.tolist(), lexical.tolist()
            for position, prefixes, whole, parts in zip(chosen, *rows, strict=True):
                found[position] = [*prefixes[: len(encoded[position].token_ids)], whole], parts
    return [
        _assemble(grammar, item, *found.get(position, ([-math.inf], [])))
        for position, item in enumerate(encoded)
    ]


def written_word_costs(
    productions: Sequence[Production],
    log_weights: Tensor,
    normal_form: NormalForm,
    emissions: Tensor,
) -> Tensor:
    """Return -log P(word | preterminal) `[V, T]`, for the preterminals of the original rules.

    An emission of the normal form sums over unary chains, which may end in different lexical rules.
    Its cost is the weighted mean of the costs of those rules. Emissions are linear in the lexical
    rules' weights, so scaling each rule by 1 + cost scales an emission by 1 + mean cost.

    Args:
        productions: The original rules.
        log_weights: `[productions]`, their log probabilities.
        normal_form: Their Chomsky normal form.
        emissions: `[V, T]`, the log emissions that `normal_form` computes from `log_weights`.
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
    """Return the lexical surprisal `[B, n]` in nats.

    `by_emitter [B, n, T]` is the log joint probability of each prefix and its last preterminal.
    """
    terms = look_up(model.emissions, tokens)
    if costs is None:
        by_preterminal = model.lexical[..., model.first_emitter :] - terms
    else:
        by_preterminal = look_up(costs, tokens)
    posterior = by_emitter.softmax(-1)  # NaN after an impossible prefix; masked out below.
    parts = (posterior * by_preterminal).where(posterior > 0, 0.0).sum(-1)
    return parts.masked_fill(terms.isneginf().all(-1), torch.inf)


def _assemble(
    grammar: Scorer, item: EncodedSentence, log_prefixes: list[float], lexical: list[float]
) -> Surprisal:
    """Assemble one sentence's `Surprisal`, in bits, with entries for dropped tokens too.

    `log_prefixes` holds the log probability of the prefix that ends at each terminal, and then that
    of the whole sentence. `lexical` is in nats, and may be padded.
    """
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
    """Return the surprisal between two log prefix probabilities, clamped at 0 against rounding."""
    return math.inf if after == -math.inf else max(0.0, (before - after) / math.log(2))
