"""Prefix probabilities under learned subcategories, with their unary chains and cycles."""

import math

import pytest
import torch

import grammar_torch as gt
from grammar_torch.chart.numerics import log_math
from grammar_torch.chart.rules import Role, chained
from grammar_torch.chart.semirings import Log
from grammar_torch.grammar import Terminal
from grammar_torch.grammar.cfg.productions import START
from tests.grammar.models.treebank.examples import TREES, refined

WORDS = ["dogs", "try", "the", "saw", "so", "."]


def by_intersection(productions, words, steps=400):
    """The weight of the sentences that start with `words`, with no chart and no closure.

    `weights[i, j, A]` is that of A's derivations from state i to j. The last state takes any word.
    """
    names = list(dict.fromkeys(rule.parent for rule in productions))
    size, states = len(names), len(words) + 1
    binary, unary = torch.zeros(size, size, size).double(), torch.zeros(size, size).double()
    lexical = torch.zeros(states, states, size).double()
    for parent, children, probability in productions:
        if isinstance(children[0], Terminal):
            lexical[-1, -1, names.index(parent)] += probability
            for at in (at for at, word in enumerate(words) if word == children[0].token):
                lexical[at, at + 1, names.index(parent)] = probability
        else:
            table = binary if len(children) == 2 else unary
            table[tuple(map(names.index, (parent, *children)))] = probability
    weights = lexical
    for _ in range(steps):
        pairs = torch.einsum("ijb,jkc->ikbc", weights, weights).flatten(2)
        weights = lexical + weights @ unary.T + pairs @ binary.flatten(1).T
    return float(weights[0, -1, names.index(START)] / weights[-1, -1, names.index(START)])


@pytest.fixture(scope="module", params=["split", "unsplit", "pruned"])
def grammar(request):
    whole = refined(0 if request.param == "unsplit" else 2)
    return gt.prune(whole, threshold=0.005) if request.param == "pruned" else whole


@pytest.fixture(scope="module")
def expected(grammar):
    prefixes = (WORDS[: end + 1] for end in range(len(WORDS)))
    return [by_intersection(grammar.productions(), prefix) for prefix in prefixes]


@pytest.mark.parametrize("way", ["products", "gathers", "logs"])
def test_prefixes_are_those_of_the_rules_intersected_with_an_automaton(
    grammar, expected, way, monkeypatch
):
    monkeypatch.setattr(chained, "_PAIRS_AT_ONCE", 2000)
    monkeypatch.setattr(chained, "_MOST_WASTE", 0 if way == "gathers" else 10**6)
    if way == "logs":  # Everything seems to have underflowed.
        monkeypatch.setattr(log_math, "smallest_exact", lambda _: 0.01)
    prefixes, _ = grammar.prefix_log_probabilities(*grammar.encode([WORDS, WORDS[:1]]))
    assert min(expected) > 0
    assert prefixes[0, 1:].exp().tolist() == pytest.approx(expected, rel=1e-8, abs=0)
    assert prefixes[1, -1].exp().item() == pytest.approx(expected[0], rel=1e-8)


def test_the_next_word_sums_to_one_at_every_position(grammar, expected):
    (found,), state = grammar.surprisal([WORDS]), grammar.prefix_state()
    for word, probability, entropy in zip(WORDS, expected, found.entropy, strict=True):
        state = state.advance(word)
        following = state.next_token()
        assert math.exp(state.log_probability) == pytest.approx(probability, rel=1e-8, abs=0)
        assert following.log_probabilities.exp().sum().item() == pytest.approx(1, abs=1e-10)
        assert following.entropy == pytest.approx(entropy)


def test_surprisal_splits_as_it_does_under_the_rules_written_out(grammar):
    sentences = [*(tree.words for tree in TREES), ["the", "the"]]
    written = gt.SparsePCFG(grammar.productions())
    for ours, theirs in zip(*(g.surprisal(sentences) for g in (grammar, written)), strict=True):
        assert ours.status == theirs.status
        for part in ("syntactic", "lexical", "entropy", "end"):
            assert getattr(ours, part) == pytest.approx(getattr(theirs, part), abs=1e-6)


def test_chained_rules_are_those_of_the_normal_form():
    grammar = refined()
    ours, folded = grammar._prefix_weights().rules, grammar.weights().rules
    torch.testing.assert_close(ours.to_dense(), folded.to_dense())
    symbols = folded.parents[None], folded.lefts[None], folded.rights[None]
    torch.testing.assert_close(ours.score(*symbols), folded.scores[None])
    given = torch.arange(ours.nonterminals)[None], torch.rand(1, ours.nonterminals, 2, ours.symbols)
    found = (
        r.algebra(Log()).child_given(Role.LEFT, given[0], given[1].double()) for r in (ours, folded)
    )
    torch.testing.assert_close(*found)


def test_continuations_come_with_the_next_word_s_probabilities():
    grammar = refined()
    drawn = [each.words for each in gt.generate(grammar, 300, prefix=["dogs"], max_length=200)]
    for word, probability in grammar.next_token(["dogs"]).top(3):
        share = sum((*words, None)[1] == word for words in drawn) / len(drawn)
        assert share == pytest.approx(probability, abs=0.1)


def test_an_unseen_noun_of_the_wsj_is_more_surprising_than_a_common_one(data):
    trees = gt.read_corpus(
        data / "nltk_data/corpora/treebank/combined/wsj_00[0-4]*", terminals="words"
    )
    vocabulary = gt.Vocabulary.build((tree.words for tree in trees), word_classes=True)
    grammar = gt.TreebankGrammar.for_corpus(trees, vocabulary, horizontal=0)
    nouns = ["company", "market", "price", "years", "blicket", "wugs", "zorbation"]
    found = grammar.surprisal([["He", "saw", "the", noun] for noun in nouns])
    bits = [each.surprisal[-1] for each in found]
    assert max(bits[:4]) < min(bits[4:]) <= max(bits) < math.inf
