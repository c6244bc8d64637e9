"""Every prefix of a batch of sentences, from one inside pass."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart.definition.cells import CellScores, Chart
from grammar_torch.chart.definition.inside import inside as fill, log_inside
from grammar_torch.chart.inputs import arguments
from grammar_torch.chart.inputs.forest import Forest, Weights
from grammar_torch.chart.numerics import log_math
from grammar_torch.chart.queries.prefix.prediction import Predictor, PrefixGrammar
from grammar_torch.chart.queries.prefix.rule_sums import Role
from grammar_torch.chart.schedule.blocks import Schedule
from grammar_torch.chart.schedule.brackets import Lengths
from grammar_torch.chart.semirings import Log, Real


class Prefixes(NamedTuple):
    """Logs in the widest float, given that the derivation ends."""

    tokens: Tensor  # [B, n]: the prefix that ends with each token; -inf past the sentence
    by_emitter: Tensor  # [B, n, T]: the same, for each symbol that may emit that token
    sentences: Tensor  # [B]


class Inside(NamedTuple):
    """The log inside chart, in the widest float."""

    words: Tensor  # [B, n, T]
    phrases: Tensor  # [B, cells, N], sorted by end and then by start
    whole: Tensor  # [B, 1, S]: the span of each sentence
    is_word: Tensor  # [B, n]

    def by_end(self, phrases: Tensor) -> tuple[Tensor, ...]:
        """A tensor laid out as `phrases` is, cut into the cells that end with each token."""
        return phrases.split(list(range(self.words.shape[1])), 1)


def _exact(schedule: Schedule, scores: CellScores) -> Tensor:
    return log_inside(schedule, scores).values()


def _unscaled(schedule: Schedule, scores: CellScores) -> Tensor:
    return log_math.log(fill(Chart(Real(), schedule, scores)).values())


def inside_scores(
    grammar: PrefixGrammar,
    terms: Tensor,
    lengths: Lengths | None = None,
    cells: Callable[[Schedule, CellScores], Tensor] = _exact,
) -> Inside:
    (batch, longest, _), rules, device = terms.shape, grammar.rules, terms.device
    listed = arguments.checked_lengths(lengths, batch, longest)
    on_device = torch.tensor(listed, device=device)
    forest = Forest(listed, on_device, longest, [[]] * batch, None, rules.symbols, may_list=False)
    schedule, scores = forest.schedule, forest.arrange(Weights(terms, rules, grammar.root, None))
    words, pad = scores.words.to(grammar.dtype), Log().pad
    whole = pad(words[:, 0], grammar.first_emitter, 0)
    phrases = words.new_empty(batch, 0, rules.nonterminals)
    if schedule.blocks:
        phrases = cells(schedule, scores).to(grammar.dtype)
        phrase = pad(phrases[schedule.root_cells], 0, rules.symbols - rules.nonterminals)
        whole = phrase.where(on_device[:, None] > 1, whole)
        assert schedule.places is not None
        _, start, end = schedule.places
        phrases = phrases.index_select(1, (end * longest + start).argsort())
    return Inside(words, phrases, whole.unsqueeze(1), forest.is_word)


def log_prefixes(grammar: PrefixGrammar, terms: Tensor, lengths: Lengths) -> Prefixes:
    """For the emissions `terms [B, n, T]` of a batch, by the fastest arithmetic that is exact.

    Probabilities only shrink along a sentence, so whatever underflows in plain real numbers is too
    small to show in any result that stays well above the least float. The range of float64 thus
    holds most sentences with no scaling at all, even in the chart.
    """
    if terms.dtype != torch.float64 or grammar.rules.per_sentence:
        return _from_exact_chart(grammar, terms, lengths)
    inside = inside_scores(grammar, terms, lengths, _unscaled)
    prefixes = _scored(grammar, inside, grammar.in_real_numbers())
    (redo,) = _is_doubtful(prefixes.sentences).nonzero(as_tuple=True)
    if not len(redo):
        return prefixes
    redone = _from_exact_chart(grammar, terms[redo], inside.is_word[redo].sum(-1))
    return Prefixes(
        *(old.index_put((redo,), new) for old, new in zip(prefixes, redone, strict=True))
    )


def _from_exact_chart(grammar: PrefixGrammar, terms: Tensor, lengths: Lengths) -> Prefixes:
    inside = inside_scores(grammar, terms, lengths)
    prefixes = _scored(grammar, inside, grammar.in_real_numbers())
    doubtful = _is_doubtful(prefixes.tokens) & inside.is_word
    if doubtful.any():
        with torch.no_grad():
            possible = _scored(grammar, inside, grammar.in_truth_values()).tokens > -torch.inf
        if (doubtful & possible).any():
            return _scored(grammar, inside, grammar.in_logs)
    return prefixes


def _is_doubtful(logs: Tensor) -> Tensor:
    return logs < math.log(log_math.smallest_exact(logs.dtype))


def _scored(grammar: PrefixGrammar, inside: Inside, predictor: Predictor) -> Prefixes:
    expected = _expected(predictor, inside)
    if not isinstance(predictor.semiring, Log):
        expected = log_math.log(expected)
    by_emitter = expected + inside.words
    sentences = log_math.logsumexp(inside.whole + grammar.start, -1).squeeze(-1)
    return Prefixes(log_math.logsumexp(by_emitter, -1), by_emitter, sentences)


def _expected(predictor: Predictor, inside: Inside) -> Tensor:
    """`[B, n, T]`: the weight of expecting each emitter before each token."""
    sums, lift = predictor.sums, predictor.semiring.lift
    batch, _, emitters = inside.words.shape
    words = sums.stored(Role.LEFT, lift(inside.words), sums.symbols - emitters).split(1, 1)
    spans = inside.by_end(sums.stored(Role.LEFT, lift(inside.phrases)))

    awaited = [predictor.start.expand(batch, -1, -1)]
    phrases = [predictor.expected_phrases(awaited[0])]
    parents = sums.stored(Role.PARENT, phrases[0])
    for column in zip(spans[:-1], words[:-1], strict=True):
        awaited.append(predictor.awaited(parents, torch.cat(column, 1)))
        phrases.append(predictor.expected_phrases(awaited[-1]))
        parents = torch.cat([parents, sums.stored(Role.PARENT, phrases[-1])], 1)
    return predictor.expected_words(torch.cat(awaited, 1), torch.cat(phrases, 1))
