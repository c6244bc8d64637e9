"""Every prefix of a batch of sentences, from one inside pass."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart import arguments, log_math
from grammar_torch.chart.brackets import Lengths
from grammar_torch.chart.forest import Forest, Weights
from grammar_torch.chart.inside import log_inside
from grammar_torch.chart.prefix.prediction import Predictor, PrefixGrammar
from grammar_torch.chart.prefix.rule_sums import Role
from grammar_torch.chart.semirings import Log


class Prefixes(NamedTuple):
    """Logs in the widest float, given that the derivation ends."""

    tokens: Tensor  # [B, n]: the prefix that ends with each token; -inf past the sentence
    by_emitter: Tensor  # [B, n, T]: the same, for each symbol that may emit that token
    sentences: Tensor  # [B]


class Inside(NamedTuple):
    """The log inside chart, in the widest float."""

    words: Tensor  # [B, n, T]
    phrases: Tensor  # [B, cells, N], from the narrowest spans to the widest
    whole: Tensor  # [B, 1, S]: the span of each sentence
    by_end: Tensor  # [cells + n]: the phrases and then the words, sorted by end and then by start
    is_word: Tensor  # [B, n]


def inside_scores(grammar: PrefixGrammar, terms: Tensor, lengths: Lengths | None = None) -> Inside:
    (batch, longest, _), rules, device = terms.shape, grammar.rules, terms.device
    listed = arguments.checked_lengths(lengths, batch, longest)
    on_device = torch.tensor(listed, device=device)
    forest = Forest(listed, on_device, longest, [[]] * batch, None, rules.symbols, may_list=False)
    schedule, scores = forest.schedule, forest.arrange(Weights(terms, rules, grammar.root, None))
    words, pad = scores.words.to(grammar.dtype), Log().pad
    whole = pad(words[:, 0], grammar.first_emitter, 0)
    phrases = words.new_empty(batch, 0, rules.nonterminals)
    if schedule.blocks:
        phrases = log_inside(schedule, scores).values().to(grammar.dtype)
        phrase = pad(phrases[schedule.root_cells], 0, rules.symbols - rules.nonterminals)
        whole = phrase.where(on_device[:, None] > 1, whole)

    assert schedule.places is not None
    position = torch.arange(longest, device=device)
    starts = torch.cat([schedule.places.start, position])
    ends = torch.cat([schedule.places.end, position + 1])
    by_end = (ends * longest + starts).argsort()
    return Inside(words, phrases, whole.unsqueeze(1), by_end, forest.is_word)


def log_prefixes(grammar: PrefixGrammar, terms: Tensor, lengths: Lengths | None) -> Prefixes:
    """For the emissions `terms [B, n, T]` of a batch, by the fastest arithmetic that is exact."""
    inside = inside_scores(grammar, terms, lengths)
    sentences = log_math.logsumexp(inside.whole + grammar.start, -1).squeeze(-1)

    def scored(expected: Tensor) -> Prefixes:
        by_emitter = expected + inside.words
        return Prefixes(log_math.logsumexp(by_emitter, -1), by_emitter, sentences)

    # Probabilities only shrink along a sentence, so whatever underflows in plain real numbers is
    # too small to show in any prefix that stays well above the least float.
    prefixes = scored(log_math.log(_expected(grammar.in_real_numbers(), inside)))
    least = math.log(log_math.smallest_exact(grammar.dtype))
    doubtful = (prefixes.tokens < least) & inside.is_word
    if doubtful.any():
        with torch.no_grad():
            possible = scored(_expected(grammar.in_truth_values(), inside).log()).tokens
        if (doubtful & (possible > -torch.inf)).any():
            return scored(_expected(grammar.in_logs, inside))
    return prefixes


def _expected(predictor: Predictor, inside: Inside) -> Tensor:
    """`[B, n, T]`: the weight of expecting each emitter before each token."""
    sums, lift = predictor.sums, predictor.semiring.lift
    batch, longest, emitters = inside.words.shape
    lefts = sums.stored(Role.LEFT, lift(inside.words), sums.symbols - emitters)
    if longest > 1:
        lefts = torch.cat([sums.stored(Role.LEFT, lift(inside.phrases)), lefts], 1)
    columns = lefts.index_select(1, inside.by_end).split(list(range(1, longest + 1)), 1)

    awaited = [predictor.start.expand(batch, -1, -1)]
    phrases = [predictor.expected_phrases(awaited[0])]
    parents = sums.stored(Role.PARENT, phrases[0])
    for column in columns[:-1]:
        awaited.append(predictor.awaited(parents, column))
        phrases.append(predictor.expected_phrases(awaited[-1]))
        parents = torch.cat([parents, sums.stored(Role.PARENT, phrases[-1])], 1)
    return predictor.expected_words(torch.cat(awaited, 1), torch.cat(phrases, 1))
