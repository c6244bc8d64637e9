"""The probability of every prefix of a batch of sentences, from one inside pass."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart.backends.extremes import require_in_range
from grammar_torch.chart.backends.passes import log_chart
from grammar_torch.chart.backends.torch_path import chart_over
from grammar_torch.chart.definition.layout import Layout
from grammar_torch.chart.inputs import arguments
from grammar_torch.chart.inputs.forest import Forest
from grammar_torch.chart.inputs.weights import SpanChart, Weights
from grammar_torch.chart.numerics import log_math
from grammar_torch.chart.numerics.retry import Attempt, Sentences, retry_underflow
from grammar_torch.chart.queries.prefix.prediction import Predictor, PrefixGrammar
from grammar_torch.chart.rules import Role
from grammar_torch.chart.schedule.brackets import Lengths
from grammar_torch.chart.semirings import Log, Real


class Prefixes(NamedTuple):
    """Log probabilities in the widest float, given that the derivation ends."""

    tokens: Tensor  # [B, n]: of the prefix that ends with each token; -inf past the sentence
    by_emitter: Tensor  # [B, n, T]: the same, for each symbol that may emit that token
    sentences: Tensor  # [B]
    expected: Tensor  # [B, n+1, T]: of each prefix, from the empty one, and then each emitter
    ends: Tensor  # [B, n]: of the sentence that ends with each token


class Inside(NamedTuple):
    """The log inside chart, in the widest float."""

    words: Tensor  # [B, n, T]
    phrases: Tensor  # [B, cells, N], sorted by end and then by start
    whole: Tensor  # [B, 1, S]: the span of each sentence
    is_word: Tensor  # [B, n]

    def by_end(self, phrases: Tensor) -> tuple[Tensor, ...]:
        """Split a tensor that is laid out like `phrases` into the cells that end at each token."""
        return phrases.split(list(range(self.words.shape[1])), 1)


def inside_scores(
    grammar: PrefixGrammar,
    terms: Tensor,
    lengths: Lengths | None = None,
    fill: Callable[[Forest, Weights], SpanChart] = log_chart,
) -> Inside:
    """Fill the chart of the sentences whose log weights are `terms [B, n, T]`."""
    (batch, longest, _), device = terms.shape, terms.device
    listed = arguments.checked_lengths(lengths, batch, longest)
    forest = Forest(listed, torch.tensor(listed, device=device), longest, [[]] * batch)
    weights = Weights(terms, grammar.rules, grammar.root)
    chart = fill(forest, weights)
    end, start = torch.tril_indices(longest + 1, longest + 1, -2, device=device)
    rows = chart.rows[:, : grammar.rules.nonterminals]
    phrases = torch.nn.functional.embedding(chart.row_of_span[:, start, end], rows)
    whole = chart.whole_sentences(forest.lengths).unsqueeze(1)
    return Inside(forest.words(weights).to(grammar.dtype), phrases, whole, forest.is_word)


def log_prefixes(grammar: PrefixGrammar, terms: Tensor, lengths: Lengths) -> Prefixes:
    """Score every prefix of the sentences whose log weights are `terms [B, n, T]`.

    A prefix's probability only shrinks along its sentence. So whatever underflows in real numbers
    is too small to change a result that stays above `smallest_exact`. The range of float64 holds
    most sentences in that way, with no scaling even in the chart.
    """

    def unscaled(_: Sentences) -> Attempt[Prefixes]:
        inside = inside_scores(grammar, terms, lengths, _in_real_numbers)
        prefixes = _scored(grammar, inside, grammar.in_real_numbers())
        return Attempt(prefixes, True, lambda: _is_too_small(prefixes.sentences))

    def exact_chart(sentences: Sentences) -> Inside:
        if sentences is None:
            return inside_scores(grammar, terms, lengths)
        listed = arguments.checked_lengths(lengths, *terms.shape[:2])
        return inside_scores(grammar, terms[sentences], [listed[k] for k in sentences.tolist()])

    def from_exact_chart(sentences: Sentences) -> Prefixes:
        inside = exact_chart(sentences)
        return retry_underflow(
            [lambda _: _predicted_in_real_numbers(grammar, inside)],
            lambda _: _scored(grammar, inside, grammar.in_logs),
        )

    may_be_unscaled = terms.dtype == torch.float64 and not grammar.rules.per_sentence
    prefixes = retry_underflow([unscaled] * may_be_unscaled, from_exact_chart)
    require_in_range(prefixes.tokens)  # A surprisal is the difference of two of them.
    return prefixes


def _in_real_numbers(forest: Forest, weights: Weights) -> SpanChart:
    return chart_over(Real(), Layout.of(forest, weights.rules, full=True), weights)


def _predicted_in_real_numbers(grammar: PrefixGrammar, inside: Inside) -> Attempt[Prefixes]:
    prefixes = _scored(grammar, inside, grammar.in_real_numbers())
    is_small = _is_too_small(prefixes.tokens) & inside.is_word

    @torch.no_grad()
    def any_is_possible() -> Tensor:
        possible = _scored(grammar, inside, grammar.in_truth_values()).tokens > -torch.inf
        return (is_small & possible).any()

    return Attempt(prefixes, is_small.any(), any_is_possible)


def _is_too_small(logs: Tensor) -> Tensor:
    return logs < math.log(log_math.smallest_exact(logs.dtype))


def _scored(grammar: PrefixGrammar, inside: Inside, predictor: Predictor) -> Prefixes:
    expected = _expected(predictor, inside)
    if not isinstance(predictor.semiring, Log):
        expected = log_math.log(expected)
    by_emitter = expected[:, :-1] + inside.words
    sentences = log_math.logsumexp(inside.whole + grammar.start, -1).squeeze(-1)
    tokens = log_math.logsumexp(by_emitter, -1)
    return Prefixes(tokens, by_emitter, sentences, expected, _ends(grammar, inside))


def _ends(grammar: PrefixGrammar, inside: Inside) -> Tensor:
    """Return the log probability `[B, n]` that each prefix is a whole sentence."""
    start, size = grammar.start, grammar.rules.nonterminals
    # The cells that end at token j + 2 follow 1 + 2 + ... + j others, and the widest is first.
    widest = torch.arange(inside.words.shape[1] - 1, device=start.device).cumsum(0)
    word = inside.words[:, :1] + start[..., grammar.first_emitter :]
    phrases = inside.phrases[:, widest] + start[..., :size]
    return torch.cat([log_math.logsumexp(word, -1), log_math.logsumexp(phrases, -1)], 1)


def _expected(predictor: Predictor, inside: Inside) -> Tensor:
    """Return f of `prediction.py` for each emitter at each fencepost, `[B, n+1, T]`."""
    sums, lift = predictor.sums, predictor.semiring.lift
    batch, _, emitters = inside.words.shape
    words = sums.project(Role.LEFT, lift(inside.words), sums.symbols - emitters).split(1, 1)
    spans = inside.by_end(sums.project(Role.LEFT, lift(inside.phrases)))

    awaited = [predictor.start.expand(batch, -1, -1)]
    phrases = [predictor.expected_phrases(awaited[0])]
    parents = sums.project(Role.PARENT, phrases[0])
    for column in zip(spans, words, strict=True):
        awaited.append(predictor.awaited(parents, torch.cat(column, 1)))
        phrases.append(predictor.expected_phrases(awaited[-1]))
        parents = torch.cat([parents, sums.project(Role.PARENT, phrases[-1])], 1)
    return predictor.expected_words(torch.cat(awaited, 1), torch.cat(phrases, 1))
