import itertools
import json
import math

import pytest
import torch

from grammar_torch import Ensemble, Sentence, TreebankGrammar, evaluate, prune
from grammar_torch.chart import use_kernels
from grammar_torch.chart.pruned import definition, passes
from grammar_torch.errors import GrammarTorchWarning
from grammar_torch.grammar.models.treebank.pruned.parser import ProductParser, Pruning
from tests.grammar.models.treebank.pruned.oracle import (
    CYCLIC,
    TREES,
    all_trees,
    brackets_of,
    encoded,
    max_rule_tree,
    meeting,
    posteriors,
    sentence,
    toy_grammar,
)

TEXTS = ["fish", "dogs fish", "fish like fish", "fish fish like fish", "dogs like fish like cats"]
TEXTS = [text.split() for text in TEXTS]
LONG = ["fish", "fish", "like", "fish", "fish"]


@pytest.mark.parametrize("members", [1, 3])
def test_the_tree_has_the_highest_product_of_posteriors(members, either_path):
    grammar = toy_grammar(members)
    for words, parse in zip(TEXTS, grammar.parse_all(TEXTS), strict=True):
        assert brackets_of(parse.sentence) == max_rule_tree(all_trees(grammar, words))
        assert parse.fallback is None


def test_a_grammar_of_many_cycles_is_multiplied_by_the_root_of_its_projection():
    grammar = toy_grammar(splits=4)
    both = TreebankGrammar(
        grammar.vocabulary, [grammar.members[0], grammar.members[0].projected(2)]
    )
    texts = [[*words] for words in itertools.product(["fish", "like"], repeat=4)]
    listed = [(words, trees) for words in texts if (trees := all_trees(both, words))]
    found = [brackets_of(p.sentence) for p in grammar.parse_all([words for words, _ in listed])]
    assert found == [max_rule_tree(trees, torch.tensor([1, 0.5])) for _, trees in listed]


def test_a_unary_chain_comes_out_whole():
    given = Sentence(("see", "fish"), brackets=[(1, 2, "C")])
    (parse,) = toy_grammar().parse_all([given], respect_brackets=True)
    assert str(parse) == "(S (VP (V see) (C (S (VP (V fish))))))"


@pytest.mark.parametrize(
    "known",
    [
        {"brackets": [(3, 5, None)]},
        {"brackets": [(2, 5, "S")]},
        {"brackets": [(2, 5, "C"), (2, 5, "VP")]},
        {"brackets": [(2, 3, "V")]},
        {"non_phrases": [(2, 5)]},
    ],
)
def test_given_brackets_condition_the_tree_and_its_confidences(known, either_path):
    grammar, given = toy_grammar(), Sentence(tuple(LONG), **known)
    trees = meeting(every := all_trees(grammar, LONG), given)
    assert 0 < len(trees) < len(every)
    (found,) = grammar.confidences([given], respect_brackets=True)
    assert brackets_of(found.parse.sentence) == max_rule_tree(trees)
    expected = posteriors(trees, "brackets")
    assert len(found.brackets) == len(found.parse.sentence.brackets)
    for *bracket, probability in found.brackets:
        assert probability == pytest.approx(expected[tuple(bracket)].item(), abs=2e-3)


def test_the_confidence_of_a_product_is_the_mean_of_its_members():
    grammar = toy_grammar(2)
    parser = ProductParser(grammar.members, [Pruning(0.0, 0.0)])
    ((_, marginals, names),) = parser.marginals(
        [encoded(grammar, Sentence(LONG))], [0], False, True
    )
    expected = torch.zeros_like(marginals)
    for (i, j, label), each in posteriors(all_trees(grammar, LONG), "brackets").items():
        expected[i, j, names.index(label)] = each.mean()
    torch.testing.assert_close(marginals, expected)


def test_labels_that_no_rule_allows_are_kept_by_a_fallback():
    grammar = toy_grammar()
    given = Sentence(("dogs", "see", "the", "fish"), brackets=[(2, 4, "PP"), (0, 1, "NEW")])
    (found,) = grammar.confidences([given], respect_brackets=True)
    assert str(found.parse) == "(S (NEW (N dogs)) (VP (V see) (PP (D the) (N fish))))"
    assert found.parse.fallback == "given labels"
    assert {b.probability for b in found.brackets if b.label in ("NEW", "PP")} == {1}
    (strict,) = grammar.parse_all([given], respect_brackets=True, fallback=False)
    assert strict.failure == "no derivation"


def test_a_sentence_without_a_derivation_does_not_disturb_its_batch(either_path):
    grammar, texts = toy_grammar(), [["the", "the"], ["dogs", "see"]]
    failed, fine = grammar.parse_all(texts, fallback=False, log_probabilities=True)
    assert (failed.failure, failed.log_probability) == ("no derivation", -math.inf)
    assert str(fine) == "(S (NP (N dogs)) (VP (V see)))"
    assert grammar.parse_all(texts)[0].fallback == "unseen terminal"


def test_a_sentence_that_pruning_kills_is_tried_again(either_path):
    grammar = toy_grammar()
    items, harsh = [encoded(grammar, Sentence(LONG))], Pruning(0.99, 0.0)
    assert not [*ProductParser(grammar.members, [harsh]).trees(items, [0], False, False)]
    (found,) = ProductParser(grammar.members, [harsh, Pruning(0, 0)]).trees(
        items, [0], False, False
    )
    assert found[1:] == (max_rule_tree(all_trees(grammar, LONG)), None)


def test_a_forest_that_outgrows_its_room_is_listed_again(monkeypatch):
    grammar = toy_grammar()
    before = grammar.confidences([*TEXTS, LONG])
    monkeypatch.setattr(passes, "_EDGES_PER_SPAN", 3)
    assert grammar.confidences([*TEXTS, LONG]) == before


@pytest.mark.parametrize("splits", [0, 2, 4])
def test_probabilities_are_those_of_the_ordinary_chart_with_unary_cycles(splits):
    grammar = toy_grammar(trees=CYCLIC, splits=splits)
    given = [Sentence(words) for words in TEXTS] + [Sentence(LONG, brackets=[(1, 3)])]
    items = [encoded(grammar, each) for each in given]
    found = ProductParser(grammar.members).log_probabilities(items, range(len(items)), True)
    batch = grammar.encode([each.words for each in given])
    expected = grammar.distribution(*batch, [each.spans for each in given]).log_partition
    assert [found[at] for at in range(len(items))] == pytest.approx(expected.tolist(), rel=1e-10)


def test_a_long_sentence_does_not_underflow():
    grammar, words = toy_grammar(), ["dogs", "see"] * 45
    grammar.members[0].lexicon.seen *= 1e-6
    (found,) = grammar.confidences([words], log_probabilities=True)
    expected = grammar.distribution(*grammar.encode([words])).log_partition.item()
    assert expected < -1000 and found.parse.log_probability == pytest.approx(expected)
    assert found.parse.fallback is None and found.brackets[0].probability == pytest.approx(1)


def test_subcategories_too_far_apart_for_one_scale_are_redone_in_logarithms(monkeypatch):
    """Each subcategory of S keeps to itself, and only the far less likely one may be the root."""
    grammar = toy_grammar(trees=["(S (N a) (S (N a) (S (N a))))"], splits=0)
    member = grammar.members[0] = grammar.members[0].split(torch.Generator())
    for rule in range(2):
        block = member.layout.block(member.rules, rule)
        block[0] *= 1e-30
        if block.shape[2] == 2:
            block[0, :, 1] = block[1, :, 0] = 0
    member.root[1] = 0
    redone, refine = [], definition.refine
    monkeypatch.setattr(definition, "refine", lambda *given: redone.append(1) or refine(*given))
    (found,) = grammar.confidences([["a"] * 15], log_probabilities=True)
    assert redone and [b.probability for b in found.brackets] == pytest.approx([1] * 15)
    ((_, weight),) = all_trees(grammar, ["a"] * 2)
    ((_, longer),) = all_trees(grammar, ["a"] * 3)
    expected = weight.log() + 13 * (longer / weight).log()
    assert found.parse.log_probability == pytest.approx(expected.item())


def test_the_parser_follows_changes_to_the_weights():
    grammar = toy_grammar()
    before = grammar.log_probabilities([LONG])
    grammar.members[0].root /= 2
    assert grammar.log_probabilities([LONG]) == pytest.approx(before - math.log(2))


def test_an_ensemble_of_one_treebank_is_a_product(cli, tmp_path):
    product = toy_grammar(3)
    apart = [
        TreebankGrammar(product.vocabulary, [member], preprocessing=product.preprocessing)
        for member in product.members
    ]
    texts = [*TEXTS, LONG]
    expected = [str(parse) for parse in product.parse_all(texts)]
    assert [str(parse) for parse in Ensemble(apart).parse_all(texts)] == expected
    assert [str(parse) for parse in apart[0].parse_all(texts)] != expected
    gold = [*map(sentence, TREES)]
    assert evaluate(Ensemble(apart), gold).labelled_f1 == evaluate(product, gold).labelled_f1
    for number, grammar in enumerate(apart):
        grammar.save(tmp_path / f"{number}.safetensors")
    (tmp_path / "in.txt").write_text("".join(" ".join(words) + "\n" for words in texts))
    first, *others = sorted(tmp_path.glob("*.safetensors"))
    flags = [word for path in others for word in ("--with", path)]
    assert cli("parse", first, tmp_path / "in.txt", *flags).out.splitlines() == expected


def test_an_ensemble_of_different_treebanks_warns_that_it_loses_the_labels():
    with pytest.warns(GrammarTorchWarning, match="make no product"):
        ensemble = Ensemble([toy_grammar(), toy_grammar(trees=CYCLIC)])
    assert str(ensemble.parse(["dogs", "fish"])) == "(X (X dogs) (X fish))"


def test_the_kernels_prune_as_the_definition_does_on_any_number_of_threads():
    grammar, texts = toy_grammar(trees=CYCLIC, splits=4), [LONG * 2, *TEXTS]
    parser = ProductParser(grammar.members, [Pruning(1e-2, 0.0)])
    items = [encoded(grammar, Sentence(words)) for words in texts]

    def marginals():
        return {at: m for at, m, _ in parser.marginals(items, range(len(items)), False, True)}

    with use_kernels(False):
        expected = marginals()
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(3)
        torch.testing.assert_close(marginals(), expected)
    finally:
        torch.set_num_threads(threads)
    assert len(expected) == len(texts)


def test_a_grammar_without_its_rare_rules_falls_back_on_the_whole_one(either_path):
    grammar = toy_grammar(splits=0)
    member, number = grammar.members[0], grammar.backbone.names.index
    rare = grammar.backbone.rule_ids[number("NP"), number("D"), number("N")]
    member.layout.block(member.rules, rare).fill_(1e-6)
    texts, pruned = [["dogs", "see"], ["the", "cats", "see"]], prune(grammar, threshold=1e-5)
    kept, lost = pruned.confidences(texts)
    assert (kept.parse.fallback, lost.parse.fallback) == (None, "unpruned grammar")
    assert lost.brackets == grammar.confidences(texts)[1].brackets


def test_subcategories_that_allow_no_tree_end_the_retries(monkeypatch):
    """The categories derive any number of words, but the subcategories derive only one or two."""
    grammar = toy_grammar(trees=["(S (N a) (S (N a)))"], splits=0)
    member = grammar.members[0] = grammar.members[0].split(torch.Generator())
    block = member.layout.block(member.rules, grammar.backbone.rule_ids[0, 1, 0])
    block[1] = block[:, :, 0] = 0
    monkeypatch.setattr(definition, "refine", None)  # Zeros are no underflow.
    parses = grammar.parse_all([["a"] * 2, ["a"] * 3])
    assert [parse.failure for parse in parses] == [None, "no derivation"]


def test_evaluate_can_skip_the_exact_probabilities(cli, tmp_path):
    toy_grammar().save(grammar := tmp_path / "grammar.safetensors")
    (trees := tmp_path / "trees.mrg").write_text("\n".join(TREES))
    whole, quick = (
        json.loads(cli("evaluate", grammar, trees, "--json", *flags).out)
        for flags in ([], ["--no-likelihood"])
    )
    assert whole["cross_entropy"] > 0 and quick["cross_entropy"] is None
    assert quick["labelled_f1"] == whole["labelled_f1"] > 50
