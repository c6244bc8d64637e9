import pytest
import torch

from grammar_torch.corpus import Vocabulary
from grammar_torch.errors import GrammarTorchWarning
from grammar_torch.grammar import generate, prune, summarise
from grammar_torch.grammar.models.neural import tabulate
from tests.grammar.models.neural.small import CLASSES, SHARED_RULES, small

SENTENCES = [list("abca"), ["b"], list("ca")]


def probabilities(grammar, top=None):
    return {str(rule): rule.probability for rule in grammar.tabular().productions(top)}


@pytest.mark.parametrize("kind", SHARED_RULES)
def test_the_table_gives_sentences_the_same_probabilities(kind):
    grammar = small(kind).double()
    torch.testing.assert_close(
        grammar.tabular().log_probabilities(SENTENCES), grammar.log_probabilities(SENTENCES)
    )


def test_the_compound_table_is_that_of_the_zero_vector():
    grammar = small("compound")
    terms, rules, root = grammar.given(torch.zeros(1, 1), torch.tensor([[0, 1, 2]]))
    torch.testing.assert_close(tuple(grammar.tabular().weights()), (terms[0], rules[0], root[0]))


@pytest.mark.parametrize("kind", ["low-rank", "simple"])
@pytest.mark.parametrize("top", [2, 7, 100])
def test_a_grammar_too_large_to_write_out_keeps_its_likeliest_rules(kind, top, monkeypatch):
    grammar = small(kind).double()
    expected = probabilities(grammar, top)
    share = (sum(expected.values()) - 1) / 5
    monkeypatch.setattr(tabulate, "MAX_RULES", 49)
    monkeypatch.setattr(tabulate, "KEPT_RULES", 5 * top)
    with pytest.warns(GrammarTorchWarning, match=f"50 binary.* {top} likeliest.* {share:.1%}"):
        assert probabilities(grammar) == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::grammar_torch.errors.GrammarTorchWarning")
@pytest.mark.parametrize("kind", ["low-rank", "simple"])
def test_the_likeliest_rules_can_be_shown_pruned_and_sampled(kind, monkeypatch, tmp_path):
    monkeypatch.setattr(tabulate, "MAX_RULES", 0)
    monkeypatch.setattr(tabulate, "KEPT_RULES", 100)
    grammar = small(kind)
    assert {symbol.name for symbol in summarise(grammar, SENTENCES).symbols} == {*grammar.symbols}
    assert {word for sentence in generate(grammar, 30) for word in sentence.words} == {*"abc"}
    pruned = prune(grammar, top_binary=15, top_lexical=1)
    pruned.save(tmp_path / "pruned.safetensors")
    assert sum(rule.is_lexical for rule in pruned.productions()) == 3


@pytest.mark.parametrize("kind", CLASSES)
def test_a_notebook_shows_the_rules_with_tokens_escaped(kind):
    html = small(kind, Vocabulary(["<b>"]))._repr_html_()
    assert "&lt;b&gt;" in html and "<b>" not in html and CLASSES[kind].__name__ in html
