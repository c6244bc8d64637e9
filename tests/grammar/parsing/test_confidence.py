import json
import math

import pytest

import grammar_torch as gt
from grammar_torch.plots import plot_tree

# The flat rule is binarised over a span that the other tree has as a phrase.
TEXT = """
S -> A A A [0.3] | A P [0.2] | Q A [0.1] | A A [0.4]
P -> A A [1.0]
Q -> R [0.5] | A A [0.5]
R -> A A [1.0]
A -> 'a' [1.0]
"""


@pytest.mark.parametrize("decode", ["viterbi", "mbr"])
def test_helper_symbols_are_no_phrases_and_unary_chains_add_up(decode):
    given = gt.Sentence(("a",) * 3, None, (gt.Bracket(1, 3),))
    grammar = gt.from_nltk(TEXT.replace("[0.3]", "[0.15]").replace("[0.4]", "[0.55]"))
    (free,) = grammar.confidences([given], decode=decode)
    assert [b.probability for b in free.brackets] == pytest.approx([1, 0.2 / 0.45])
    assert free.doubt == pytest.approx((1 - 0.2 / 0.45) / 2)
    (bound,) = grammar.confidences([given], decode=decode, respect_brackets=True)
    assert bound.brackets[1][::3] == (1, 1.0)


@pytest.mark.parametrize("kind", [gt.PCFG.random, gt.NeuralPCFG, gt.ContextualGrammar])
def test_posteriors_are_shares_of_all_trees_over_the_inputs_own_words(kind):
    grammar = kind(gt.Vocabulary("ab"), 2).eval()
    grammar.preprocessing = gt.Preprocessing(drop_punctuation=True)
    (found,) = grammar.confidences([["a", ",", "b", "a", "."]])
    tokens, lengths = grammar.encode(["aba"])
    root, inner = found.brackets
    span = {(0, 3): (0, 2), (2, 4): (1, 3)}[inner[:2]]
    within, every = (
        grammar.distribution(tokens, lengths, b).log_partition for b in ([[span]], None)
    )
    assert inner.probability == pytest.approx(math.exp((within - every).item()), abs=1e-4)
    assert root[:2] == (0, 5) and root.probability == pytest.approx(1, abs=1e-4)


def test_a_drawn_tree_shows_them():
    (found,) = gt.from_nltk(TEXT).confidences([["a", "a"]])
    assert "S 1.00" in [text.get_text() for text in plot_tree(found.annotated()).axes[0].texts]
    assert "S 1.00" in found._repr_svg_()


def test_parse_lists_the_least_sure_first(cli, tmp_path):
    grammar, text = tmp_path / "grammar.pcfg", tmp_path / "text.txt"
    grammar.write_text(TEXT.replace("[0.3]", "[0.1]").replace("[0.4]", "[0.6]"))
    text.write_text("a a\na a a\na a a a a a\na\n")
    command = "parse", grammar, text, "--max-length", 5, "--no-fallback", "--least-sure"
    records = [json.loads(line) for line in cli(*command, 9, "--json").out.splitlines()]
    assert [record["source"][-1] for record in records] == ["4", "2", "1"]
    assert [record["doubt"] for record in records] == pytest.approx([1, 0.25, 0], abs=1e-6)
    expected = {"start": 1, "end": 3, "label": "P", "probability": pytest.approx(0.5)}
    assert records[1]["brackets"][1] == expected
    assert cli(*command, 2).out.splitlines() == [record["tree"] for record in records[:2]]
    assert f"{text}:4, {text}:2." in cli(*command, 2).err
    assert cli(*command, 0).status == 2
