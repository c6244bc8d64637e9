import math
from collections import Counter

import nltk
import pytest
import torch
from hypothesis import assume, given, strategies as st

from grammar_torch.chart import ParseDistribution, SparseRules
from grammar_torch.corpus import Corpus, read_corpus
from grammar_torch.errors import CorpusError
from grammar_torch.grammar import (
    Production,
    SparsePCFG,
    Terminal,
    from_nltk,
    treebank_grammar,
)
from grammar_torch.grammar.cfg.productions import START, normalised, productive_symbols
from grammar_torch.grammar.models import sparse
from tests.grammar.examples import ENGLISH, ENGLISH_SENTENCES, TREES, all_trees, one_line, treebank


@pytest.fixture(params=["dense", "sparse"])
def english(request, monkeypatch):
    monkeypatch.setattr(sparse, "MAX_DENSE_SYMBOLS", 99 * (request.param == "dense"))
    return from_nltk(ENGLISH)


def test_string_probabilities_and_best_trees_are_nltks(english):
    peer = nltk.PCFG.fromstring(ENGLISH)
    parses = english.parse_all(ENGLISH_SENTENCES, log_probabilities=True)
    for tokens, parse in zip(ENGLISH_SENTENCES, parses, strict=True):
        total = sum(tree.prob() for tree in nltk.InsideChartParser(peer).parse(tokens))
        (best,) = nltk.ViterbiParser(peer).parse(tokens)
        assert math.exp(parse.log_probability) == pytest.approx(total, rel=1e-9)
        assert parse.k_best[0].log_probability == pytest.approx(math.log(best.prob()))
        assert str(parse) == one_line(nltk.Tree.convert(best))
        assert english.parse(tokens) == nltk.Tree.convert(best)


def test_k_best_trees_include_those_that_differ_only_in_a_unary_chain(english):
    parses = english.parse_all(ENGLISH_SENTENCES, k_best=12)
    for tokens, parse in zip(ENGLISH_SENTENCES, parses, strict=True):
        expected = all_trees(english.productions(), tokens)
        weights = {text: weight for weight, text, _ in expected}
        found = {str(tree): math.exp(tree.log_probability) for tree in parse.k_best}
        assert list(found.values()) == pytest.approx([t[0] for t in expected[:12]], rel=1e-9)
        assert found == pytest.approx({text: weights[text] for text in found}, rel=1e-9)


def test_the_best_tree_is_not_that_of_the_heaviest_sum_of_chains():
    grammar = from_nltk("""
        S -> A [0.3] | B [0.3] | 'x' Y [0.4]
        A -> C [1.0]
        B -> C [1.0]
        C -> 'x' 'y' [1.0]
        Y -> 'y' [1.0]""")
    assert one_line(grammar.parse(["x", "y"])) == "(S x (Y y))"


def test_unary_cycles_sum_as_a_geometric_series():
    grammar = from_nltk("S -> A [0.5] | 'a' [0.5]\nA -> S [0.4] | A [0.2] | 'b' [0.4]")
    assert grammar.log_probabilities([["a"], ["b"]]).exp().tolist() == pytest.approx([2 / 3, 1 / 3])
    (parse,) = grammar.parse_all([["b"]], k_best=2)
    assert str(parse) == "(S (A b))"
    assert math.exp(parse.k_best[1].log_probability) == pytest.approx(0.04)


CHILD = st.sampled_from(["A", "B", "C", Terminal("x"), Terminal("y")])
RULE = st.tuples(st.sampled_from("ABC"), st.lists(CHILD, min_size=1, max_size=4).map(tuple))


@given(st.dictionaries(RULE, st.floats(0.1, 1), max_size=7), st.text("xy", min_size=1, max_size=4))
def test_any_grammar_keeps_its_probabilities(weights, text):
    weights = {("A", ("B",)): 0.5, ("B", (Terminal("x"),)): 0.5, **weights}
    rules = [Production(*rule, weight) for rule, weight in weights.items()]
    rules = normalised(r for r in rules if not r.is_unary or r.parent < r.children[0])
    assume("A" in productive_symbols(rules))
    grammar = SparsePCFG(rules)
    assume(all(token in grammar.vocabulary for token in text))
    trees = all_trees(grammar.productions(), text)
    (parse,) = grammar.parse_all([list(text)], log_probabilities=True, k_best=3, fallback=False)
    assert math.exp(parse.log_probability) == pytest.approx(sum(tree[0] for tree in trees))
    found = [math.exp(tree.log_probability) for tree in parse.k_best]
    assert found == pytest.approx([tree[0] for tree in trees[:3]])


def test_em_reestimates_the_rules_as_they_were_written(english):
    tokens = ENGLISH_SENTENCES[3]
    trees = all_trees(english.productions(), tokens)
    counts = Counter()
    for weight, text, _ in trees:
        for rule in nltk.Tree.fromstring(text).productions():
            counts[str(rule)] += weight
    parents = Counter()
    for rule, count in counts.items():
        parents[rule.split()[0]] += count

    leaves = [t.detach().requires_grad_() for t in (english.rules, english.emissions, english.root)]
    rules, emissions, root = leaves
    ids, _ = english.encode([tokens])
    log_z = ParseDistribution(emissions[ids], english.chart_rules(rules), root).log_partition
    expected_counts = torch.autograd.grad(log_z.sum(), leaves)
    with torch.inference_mode():
        english.reestimate(*expected_counts)

    found = {str(r): r.probability for r in english.productions() if r.parent in parents}
    assert found == pytest.approx({r: c / parents[r.split()[0]] for r, c in counts.items()})


def test_a_small_grammar_becomes_a_table_with_the_same_probabilities():
    grammar = from_nltk(ENGLISH)
    expected = grammar.log_probabilities(ENGLISH_SENTENCES)
    assert torch.allclose(grammar.to_table().log_probabilities(ENGLISH_SENTENCES), expected)


def test_weights_that_nearly_sum_to_one_are_kept_as_written():
    grammar = from_nltk("S -> 'a' [0.333] | 'b' [0.333] | 'c' [0.333]")
    assert grammar.log_probabilities([["a"]]).exp().item() == pytest.approx(0.333, rel=1e-12)


def test_the_treebank_grammar_is_nltks_relative_frequency_estimate():
    rules = [rule for text in TREES for rule in nltk.Tree.fromstring(text).productions()]
    peer = nltk.induce_pcfg(nltk.Nonterminal("S"), rules)
    expected = {str(rule).rpartition(" [")[0]: rule.prob() for rule in peer.productions()}
    productions = treebank_grammar(treebank("words")).productions()
    found = {str(rule): rule.probability for rule in productions if rule.parent != START}
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("terminals", ["tags", "words"])
def test_the_treebank_grammar_gives_back_unambiguous_trees(terminals):
    grammar = treebank_grammar(treebank(terminals))
    assert [str(parse) for parse in grammar.parse_all(treebank())] == TREES


def test_a_treebank_grammar_needs_labels():
    with pytest.raises(CorpusError, match=r"sentence 1: .* tokens 1 to 2 has no label"):
        treebank_grammar(Corpus.from_tokens([["a", "b", "c"]], [[(0, 2)]]))


def test_a_real_treebank_grammar_is_sparse_and_parses_as_nltk_does(data):
    corpus = read_corpus(data / "wsj-tags/dev.mrg.gz")
    grammar = treebank_grammar(corpus[:300])
    assert isinstance(grammar.weights().rules, SparseRules)
    peer = nltk.ViterbiParser(grammar.to_nltk())
    for sentence in corpus[300:].filter_length(3, 6)[:4]:
        (parse,) = grammar.parse_all([sentence], fallback=False)
        expected = [math.log(tree.prob()) for tree in peer.parse(sentence.tags)]
        assert [tree.log_probability for tree in parse.k_best] == pytest.approx(expected)
