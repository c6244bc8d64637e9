from dataclasses import replace

import pytest
import torch

import grammar_torch as gt
from grammar_torch import Sentence
from grammar_torch.grammar.models.treebank.evidence import Evidence
from grammar_torch.grammar.models.treebank.pruned.parser import Pruning
from grammar_torch.grammar.models.treebank.pruned.partial import PartialTrees, coverage
from grammar_torch.grammar.models.treebank.refinement import Counts
from tests.grammar.models.treebank.pruned.oracle import (
    CYCLIC,
    TREES,
    all_trees,
    encoded,
    meeting,
    sentence,
    toy_grammar,
)

WORDS = ("fish", "like", "fish", "fish")
UNPRUNED = [Pruning(0.0, 0.0)]


def by_autograd(member, score):
    """Return `score()`, and the counts that its gradient gives."""
    leaves = [each.requires_grad_() for each in (member.rules, member.root, member.lexicon.seen)]
    scores = score()
    gradients = torch.autograd.grad(scores.sum(), leaves)
    for leaf in leaves:
        leaf.requires_grad_(False)
    weights = member.rules, member.root, member.lexicon.on_support()
    return scores.detach(), Counts(*map(torch.mul, gradients, weights))


def test_unpruned_counts_are_the_gradient_of_the_chart(either_path):
    grammar = toy_grammar(trees=CYCLIC, splits=4)
    member, texts = grammar.members[0], [WORDS, ("fish",), ("dogs", "see")]
    partial = PartialTrees([member], [encoded(grammar, Sentence(each)) for each in texts], UNPRUNED)
    found = partial.expected_counts(member)
    expected = by_autograd(
        member, lambda: grammar.distribution(*grammar.encode(texts)).log_partition
    )
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-6)


def test_counts_are_over_the_trees_that_meet_the_annotation_even_after_a_split(either_path):
    grammar = toy_grammar(splits=1)
    given = [
        Sentence(WORDS, brackets=[(1, 3, "PP")]),
        Sentence(WORDS),
        Sentence(WORDS, brackets=[(2, 4, None), (3, 4, "VP")]),
        Sentence(WORDS, ("N", "V", "N", "V")),
        Sentence(WORDS, non_phrases=[(2, 4)]),
    ]
    partial = PartialTrees(grammar.members, [encoded(grammar, each) for each in given], UNPRUNED)
    member = grammar.members[0] = grammar.members[0].split(torch.Generator())

    def log_likelihoods():
        trees = all_trees(grammar, WORDS)
        return torch.cat([sum(w for _, w in meeting(trees, each)).log() for each in given])

    expected = by_autograd(member, log_likelihoods)
    assert len(expected[0].unique()) >= 3
    torch.testing.assert_close(partial.expected_counts(member), expected)


def test_a_phrase_without_a_bracket_costs_the_chance_that_it_would_have_had_none():
    grammar, given = toy_grammar(), Sentence(WORDS, brackets=[(0, 4, "S")])
    examples, member = [encoded(grammar, given)], grammar.members[0]

    def log_likelihood():
        trees = meeting(all_trees(grammar, WORDS), given)
        phrases = [len(tree.brackets) - len(WORDS) for tree, _ in trees]
        assert len(set(phrases)) > 1
        return sum(w * 0.75 ** (n - 1) for (_, w), n in zip(trees, phrases, strict=True)).log()

    score, (rules, root, words) = by_autograd(member, log_likelihood)
    found = PartialTrees([member], examples, UNPRUNED, shown=0.25).expected_counts(member)
    torch.testing.assert_close(found, (score, Counts(rules / 4, root / 4, words)))
    full = encoded(grammar, sentence(TREES[0]))._replace(is_full_tree=True)
    assert (coverage([*examples, full]), coverage(examples)) == (0.25, None)


def test_partial_trees_teach_a_rule_that_no_full_tree_has():
    full = [sentence(TREES[0]), sentence("(S (NP (J old) (X ones)) (VP (V see)))")]
    partial = Sentence(("old", "dogs", "see"), ("J", "N", "V"), [(0, 2, "NP")], is_full_tree=False)
    options = {"config": "split-merge", "stages": [{"iterations": 3}], "progress": False}
    (taught,) = gt.induce([*full, *[partial] * 5], **options).parse_all([partial], fallback=False)
    assert str(taught) == "(S (NP (J old) (N dogs)) (VP (V see)))"


def test_a_full_tree_counts_the_same_as_a_partial_tree_that_allows_no_other(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    grammar = toy_grammar()
    examples = [encoded(grammar, sentence(each)) for each in (TREES[0], TREES[2], TREES[3])]
    full = [each._replace(is_full_tree=True) for each in examples]
    expected = Evidence(grammar, full).expected_counts(grammar.members[0])
    mixed = Evidence(grammar, [examples[0], full[1], examples[2]])
    assert len(mixed.partial) == 2
    torch.testing.assert_close(mixed.expected_counts(grammar.members[0]), expected)


@pytest.mark.parametrize("tags", [("N", "V", "D", "N"), None])
def test_training_learns_new_words_from_partial_trees(tags):
    words = ("cats", "chase", "the", "mice")
    partial = Sentence(words, tags, [(1, 4, "VP"), (2, 4, "NP")], is_full_tree=False)
    raw = replace(partial, brackets=())
    corpus = [*map(sentence, TREES), *[partial, raw] * 10]
    stages = [{"split": True, "iterations": 4}, {"merge": 0.5, "iterations": 2}]
    grammar = gt.induce(corpus, config="split-merge", stages=stages, progress=False)
    unsplit, first = grammar.members[0].projected(0), grammar.backbone.first_tag
    emissions = unsplit.emissions(torch.tensor(grammar.vocabulary.encode(words)))
    assert [grammar.backbone.names[first + tag] for tag in emissions.argmax(1)] == [*"NVDN"]
    assert emissions[1].max() > 0.4
