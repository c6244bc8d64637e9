"""Continuations are drawn with their exact conditional probabilities."""

from collections import Counter

import pytest
from scipy.stats import chisquare

from grammar_torch.corpus import Preprocessing
from grammar_torch.errors import ConfigError, GrammarError, GrammarTorchWarning
from grammar_torch.grammar import from_nltk, generate
from grammar_torch.grammar.models import sparse
from grammar_torch.grammar.parsing.output import format_tree
from tests.grammar.models.neural.small import small
from tests.grammar.prediction import oracle

DRAWS = 2000


def assert_drawn_from(draws, probabilities):
    """Whatever is rare, or not listed, counts as one more outcome."""
    counts = Counter(draws)
    common = [key for key, p in probabilities.items() if p * DRAWS >= 10]
    seen, expected = [counts[k] for k in common], [probabilities[k] * DRAWS for k in common]
    if DRAWS - sum(expected) > 1e-6:
        seen, expected = [*seen, DRAWS - sum(seen)], [*expected, DRAWS - sum(expected)]
    assert len(common) > 2 and chisquare(seen, expected).pvalue > 1e-4


@pytest.mark.parametrize("most_dense", [0, 48])
@pytest.mark.parametrize("prefix", [("fish",), ("fish", "fish"), ("if", "the", "fish", "fish")])
def test_trees_and_their_unary_chains_against_enumeration(prefix, most_dense, monkeypatch):
    monkeypatch.setattr(sparse, "MAX_DENSE_SYMBOLS", most_dense)
    grammar = from_nltk(oracle.FINITE)
    derivations = oracle.every_derivation(grammar.productions())
    trees = {tree: p for p, tree, words, _ in derivations if words[: len(prefix)] == prefix}
    drawn = list(map(format_tree, generate(grammar, DRAWS, prefix=prefix)))
    assert set(drawn) <= set(trees)
    assert_drawn_from(drawn, {tree: p / sum(trees.values()) for tree, p in trees.items()})


@pytest.mark.parametrize("p", [0.25, 0.75])
def test_left_recursion_and_endless_derivations(p):
    drawn = generate(from_nltk(oracle.branching(p)), DRAWS, prefix=["a"] * 4)
    given = oracle.at_least(p, 4)
    assert_drawn_from(map(len, drawn), {n: oracle.exactly(p, n) / given for n in range(4, 30)})
    of_five = {format_tree(sentence) for sentence in drawn if len(sentence) == 5}
    assert len(of_five) == 14
    each = oracle.exactly(p, 5) / given / 14
    assert_drawn_from(map(format_tree, drawn), dict.fromkeys(of_five, each))


def test_a_unary_cycle_goes_round_as_often_as_it_should():
    drawn = generate(from_nltk("S -> T [0.6] | 'a' [0.4]\nT -> S [1.0]"), DRAWS, prefix=["a"])
    rounds = [format_tree(sentence).count("(T") for sentence in drawn]
    assert_drawn_from(rounds, {count: 0.4 * 0.6**count for count in range(20)})


@pytest.mark.parametrize("kind", ["neural", "low-rank", "simple"])
@pytest.mark.filterwarnings("ignore:.*did not end within")
def test_the_token_after_the_prefix_follows_next_token(kind):
    grammar, prefix = small(kind, preterminals=9).double(), list("abc")
    drawn = [(*s.words, None)[3] for s in generate(grammar, DRAWS, prefix=prefix)]
    assert_drawn_from(drawn, dict(grammar.next_token(prefix).top()))


def test_the_prefix_keeps_its_spelling_and_the_seed_fixes_the_rest():
    grammar = from_nltk(oracle.FINITE)
    grammar.preprocessing = Preprocessing(lowercase=True, drop_punctuation=True)
    drawn, again, other = (generate(grammar, prefix=["Kim", ","], seed=s) for s in (1, 1, 2))
    assert list(drawn) == list(again) != list(other)
    assert all(s.words[:2] == ("Kim", ",") and s.words[2] in ("fish", "saw") for s in drawn)
    assert grammar.log_probabilities(generate(grammar, prefix=[","])).isfinite().all()


def test_max_length_counts_the_prefix():
    grammar = from_nltk(oracle.branching(0.4))
    with pytest.warns(GrammarTorchWarning, match="did not end within 4 tokens"):
        assert set(map(len, generate(grammar, 50, prefix=["a"] * 3, max_length=4))) == {3, 4}
    with pytest.raises(ConfigError, match="counts the prefix"):
        generate(grammar, prefix=["a"] * 3, max_length=2)


@pytest.mark.parametrize(("word", "reason"), [("the", "rules out"), ("zebra", "does not know")])
def test_an_impossible_prefix_is_refused_at_its_token(word, reason):
    with pytest.raises(GrammarError, match=f"{reason} token 2, '{word}'"):
        generate(from_nltk(oracle.FINITE), prefix=["kim", word, "net"])
