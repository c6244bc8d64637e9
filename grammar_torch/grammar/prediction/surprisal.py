"""The surprisal of each token (Hale 2001), split into a syntactic and a lexical part.

With t the preterminal of the token w_i:

    surprisal = -log₂ P(w_i | w_1 ... w_i-1)
    lexical   = -Σ_t P(t | w_1 ... w_i) · log₂ P(w_i | t)
    syntactic = surprisal - lexical

An unseen word has only a share of its word class. That adds to `surprisal` and to `lexical`.
"""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, zip_longest
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.special import entr

from grammar_torch.chart.toolkit import Prefixes, PrefixGrammar, log_math
from grammar_torch.corpus import Terminals
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.display.frames import DataFrame, data_frame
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
#: A word of several tokens has the first of these that any of them has.
_BY_GRAVITY: tuple[Status, ...] = ("impossible", "unknown", "unreached", "ok", "dropped")


@rebuildable
@dataclass(frozen=True)
class Surprisal:
    """One sentence's surprisal in bits. Each tuple has an entry for each token of the input.

    Where a word has only one preterminal T, `syntactic` is -log₂ P(T comes next), and `lexical` is
    -log₂ P(word | T). Otherwise `lexical` is averaged over the posterior of T, and `syntactic` is
    the KL divergence of that posterior from the prediction of T. Neither is negative. A terminal
    inside a longer written rule is all syntactic. An infinite surprisal is lexical if no symbol
    emits the word. No value is NaN.

    Only surprisal and `NextToken.probability` give an unseen word a share of its class. Entropies
    and log probabilities count a class as one token.

    Attributes:
        words: The input tokens.
        terminals: Each token after preprocessing, or "" if it was dropped.
        surprisal: -log₂ P(token | the tokens before it), which is `syntactic` + `lexical`.
        syntactic: The part due to predicting the preterminal.
        lexical: The part due to predicting the word from its preterminal.
        status: `ok`, `unknown`, `dropped`, `impossible`, or `unreached` after an impossible token.
        end: The surprisal of the end of the sentence.
        entropy: The entropy of what comes after the token, which is the next token or the end.
        within_class: The part of `lexical` for telling an unseen word from others of its class.
    """

    words: tuple[str, ...]
    terminals: tuple[str, ...]
    surprisal: tuple[float, ...]
    syntactic: tuple[float, ...]
    lexical: tuple[float, ...]
    status: tuple[Status, ...]
    end: float
    entropy: tuple[float, ...] = ()
    within_class: tuple[float, ...] = ()

    @property
    def total(self) -> float:
        """The summed surprisal of the tokens and the end, which is -log₂ P(sentence)."""
        return math.fsum([*self.surprisal, self.end])

    def to_frame(self) -> DataFrame:
        """Return a pandas data frame with a row for each token, and none for the `end`.

        The columns are named as the `surprisal` command names them. Positions count from 1.
        """
        names = "surprisal", "syntactic", "lexical", "status", "entropy", "within_class"
        columns = {"position": range(1, len(self.words) + 1), "word": self.words}
        columns |= {"terminal": self.terminals} | {name: getattr(self, name) for name in names}
        return data_frame(zip_longest(*columns.values()), list(columns))


class _Scores(NamedTuple):
    """What the chart gives for one sentence of n terminals, in nats."""

    log_prefixes: list[float]  # of the prefix that ends at each terminal, and then of the sentence
    lexical: list[float]  # for each terminal
    entropies: list[float]  # at each of the n + 1 fenceposts


def summed(sentence: Surprisal, words: Sequence[tuple[Hashable, str]]) -> Surprisal:
    """Sum the tokens of each word. `words` gives each token a key of its word, and its spelling.

    A word's entropy is that after its last token.
    """
    groups = [list(group) for _, group in groupby(range(len(words)), words.__getitem__)]

    def sums(bits: Sequence[float]) -> tuple[float, ...]:
        return tuple(math.fsum(bits[at] for at in group) for group in groups)

    return Surprisal(
        tuple(words[group[0]][1] for group in groups),
        tuple(" ".join(filter(None, (sentence.terminals[at] for at in g))) for g in groups),
        *(sums(sentence.surprisal), sums(sentence.syntactic), sums(sentence.lexical)),
        tuple(min((sentence.status[at] for at in g), key=_BY_GRAVITY.index) for g in groups),
        sentence.end,
        tuple(sentence.entropy[group[-1]] for group in groups),
        sums(sentence.within_class),
    )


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
    found: dict[int, _Scores] = {}
    with grammar.evaluating():
        vectors = checked_latent(grammar, latent, len(encoded))
        shared = language_model(grammar, vectors) if vectors is None or vectors.ndim == 1 else None
        costs = word_costs(shared.emissions) if shared else None
        for chosen, batch in padded_batches(grammar, encoded, parsable(encoded), False):
            tokens, lengths = batch.tokens, batch.lengths
            model = shared or language_model(grammar, None if vectors is None else vectors[chosen])
            scores = score_batch(grammar, model, tokens, lengths)
            lexical = _lexical_parts(model, scores.by_emitter, tokens, costs)
            tables = scores.tokens, scores.sentences, lexical, _entropies(model, scores)
            rows = (table.tolist() for table in tables)
            for position, prefixes, whole, parts, entropies in zip(chosen, *rows, strict=True):
                n = len(encoded[position].token_ids)
                found[position] = _Scores([*prefixes[:n], whole], parts[:n], entropies[: n + 1])
    return [
        _assemble(grammar, item, found.get(position, _Scores([-math.inf], [], [0.0])))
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


def _entropies(model: PrefixGrammar, scores: Prefixes) -> Tensor:
    """Return the entropy in nats `[B, n+1]` of what follows each prefix, from the empty one on."""
    prefixes = torch.nn.functional.pad(scores.tokens, (1, 0))
    ends = torch.nn.functional.pad(scores.ends, (1, 0), value=-torch.inf)
    given = prefixes.masked_fill(prefixes.isneginf(), torch.inf)  # Nothing follows the impossible.
    emitters = (scores.expected - given[..., None]).exp()
    emissions = model.emissions.to(emitters.dtype).exp().expand(len(emitters), -1, -1)
    # One sentence at a time, since each position has a row as long as the vocabulary.
    tokens = [entr(f @ table.T).sum(-1) for f, table in zip(emitters, emissions, strict=True)]
    return (torch.stack(tokens) + entr((ends - given).exp())).clamp_min(0)


def _assemble(grammar: Scorer, item: EncodedSentence, scores: _Scores) -> Surprisal:
    """Assemble one sentence's `Surprisal`, in bits, with entries for dropped tokens too."""
    before = [0.0, *scores.log_prefixes[:-1]]
    *bits, end = map(_bits, before, scores.log_prefixes)

    def rows() -> Iterator[tuple[str, float, float, float, Status, float]]:
        columns = item.seen.words, item.token_ids, bits, scores.lexical, before[:-1]
        for terminal, number, total, nats, earlier in zip(*columns, strict=True):
            status: Status = "ok"
            if terminal not in grammar.vocabulary:
                status = "unknown"
            elif total == math.inf:
                status = "unreached" if earlier == -math.inf else "impossible"
            word = min(max(0.0, nats / math.log(2)), total)
            syntactic = 0.0 if word == math.inf else total - word
            within = math.log2(1 / grammar.vocabulary._share(terminal, number))
            yield terminal, total + within, syntactic, word + within, status, within

    kept, positions = item.kept(), range(len(item.original))
    by_position = dict(zip(kept, rows(), strict=True))
    table = [by_position.get(at, ("", 0.0, 0.0, 0.0, "dropped", 0.0)) for at in positions]
    read, totals, syntactic, words, status, within = zip(*table, strict=True)
    entropy = tuple(scores.entropies[bisect_right(kept, at)] / math.log(2) for at in positions)
    typed = item.original.words
    return Surprisal(typed, read, totals, syntactic, words, status, end, entropy, within)


def _bits(before: float, after: float) -> float:
    """Return the surprisal between two log prefix probabilities, clamped at 0 against rounding."""
    return math.inf if after == -math.inf else max(0.0, (before - after) / math.log(2))
