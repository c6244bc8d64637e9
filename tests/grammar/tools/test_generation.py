import math
from collections import Counter

import pytest

from grammar_torch.errors import GrammarError, GrammarTorchWarning
from grammar_torch.grammar import from_nltk, generate, summarise
from grammar_torch.grammar.parsing.output import format_tree
from tests.grammar.examples import ENGLISH, all_trees


def test_trees_come_as_often_as_their_probability_says():
    grammar, size = from_nltk(ENGLISH), 4000
    sample = generate(grammar, size, seed=1, max_length=10_000)
    words = {format_tree(sentence): sentence.words for sentence in sample}
    for text, count in Counter(map(format_tree, sample)).most_common(6):
        expected = size * {t: p for p, t, _ in all_trees(grammar.productions(), words[text])}[text]
        assert abs(count - expected) < 4 * math.sqrt(expected)


def test_the_seed_decides_the_sample():
    grammar = from_nltk(ENGLISH)
    assert generate(grammar, seed=1) == generate(grammar, seed=1) != generate(grammar, seed=2)


def test_derivations_that_run_on_are_drawn_again_or_given_up():
    with pytest.warns(GrammarTorchWarning, match="drawn again"):
        sample = generate(from_nltk("S -> S S [0.9] | 'a' [0.1]"), 20, max_length=30)
    assert len(sample) == 20
    assert max(map(len, sample)) <= 30
    for text in ["S -> S S [1.0] | 'a' [1e-12]", "S -> S [0.99999999] | 'a' [1e-8]"]:
        with pytest.raises(GrammarError, match="did not end"):
            generate(from_nltk(text), max_length=2)


def test_a_summary_counts_the_nodes_of_a_corpus():
    grammar = from_nltk("S -> N V\nN -> '<b>' [0.7] | 'it' [0.3]\nV -> 'ran'")
    summary = summarise(grammar, [["it", "ran"]] * 3 + [["<b>", "ran"]], top=1)
    assert summary.as_dict()["symbols"]["N"] == {
        "share": pytest.approx(100 / 3),
        "rules": [{"rule": "N -> '<b>'", "probability": pytest.approx(0.7)}],
        "yields": [{"tokens": ["it"], "share": 75}],
    }
    sampled = summarise(grammar).as_dict()["symbols"]["N"]["yields"][0]
    assert sampled == {"tokens": ["<b>"], "share": pytest.approx(70, abs=6)}
    assert "&lt;b&gt;" in grammar._repr_html_()
    assert "<b>" not in grammar._repr_html_()
