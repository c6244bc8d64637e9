"""Symbols in brackets, and trees of any arity, against a list of every derivation."""

import math
from collections import defaultdict

import numpy as np
import pytest
import torch

import grammar_torch as gt
from grammar_torch.errors import ChartError, GrammarTorchWarning
from tests.chart.oracle import Problem, assert_close, enumerations, random_problem

pytestmark = pytest.mark.filterwarnings("error")


def span_problem(lengths, labels=2):
    generator, posts = torch.Generator().manual_seed(0), max(lengths) + 1
    scores = torch.randn(len(lengths), posts, posts, labels, generator=generator).double()
    zeros = torch.zeros(len(lengths), posts - 1, labels), torch.zeros([labels] * 3)
    return Problem(*zeros, torch.zeros(labels), lengths, span_scores=scores)


def loss_by_enumeration(problem, brackets, empty=None):
    def fits(tree, i, j, symbol=None):
        found = {node[:2]: node[2] for node in tree}.get((i, j))
        return found not in (None, empty) if symbol is None else found == symbol

    shares = [
        sum(p for tree, p in each.probabilities.items() if all(fits(tree, *b) for b in wanted))
        for each, wanted in zip(enumerations(problem), brackets, strict=True)
    ]
    return [-math.log(share) if share else math.inf for share in shares]


@pytest.mark.parametrize("layout", ["shared", "disjoint"])
@pytest.mark.parametrize("span_axis", [None, "plain", "labelled"])
def test_a_labelled_bracket_is_a_constituent_with_its_symbol(layout, span_axis, device):
    problem = random_problem(0, (4, 3, 3, 2), layout, "dense", "mask", span_axis, device=device)
    brackets = [[(1, 4, 1), (2, 4, None)], [(0, 3, 0), (1, 2, 1)], [(0, 2), (0, 2, 1)], []]
    loss = problem.distribution().bracket_loss(brackets, labelled=True)
    assert_close(loss, loss_by_enumeration(problem, brackets))


def test_the_function_takes_a_padded_tensor_and_has_gradients():
    problem = random_problem(0, (4, 3))
    padded = torch.tensor([[[1, 3, 1], [0, 3, -1]], [[0, 1, 0], [-1, -1, -1]]])

    def loss(terms, rules):
        return gt.bracket_loss(terms, rules, problem.root, [4, 3], brackets=padded, labelled=True)

    given = [problem.terms.nan_to_num().requires_grad_(), problem.rules.requires_grad_()]
    assert_close(loss(*given), loss_by_enumeration(problem, [[(1, 3, 1), (0, 3)], [(0, 1, 0)]]))
    assert torch.autograd.gradcheck(loss, given, fast_mode=True)


def test_a_number_that_is_ignored_warns_and_a_name_does_not():
    scores = span_problem([4]).span_scores
    crf = gt.TreeCRF(scores)
    plain = crf.bracket_loss([[(1, 3, "NP"), (0, 4, None)]])
    for numbered in [[(1, 3, 0)]], np.array([[[1, 3, 1]]]), [[(1, 3, torch.tensor(1))]]:
        with pytest.warns(GrammarTorchWarning, match="labelled=True"):
            assert_close(crf.bracket_loss(numbered), plain)
    with pytest.warns(GrammarTorchWarning, match="ignored"):
        gt.TreeCRF(scores, brackets=[[(1, 3, 0)]])


@pytest.mark.parametrize(
    ("brackets", "message"),
    [
        ([(0, 2, "NP")], "symbol's number"),
        ([(0, 2, 2)], "from 0 to 1"),
        ([(0, 2, 1.0)], "symbol's number"),
        ([(0, 2, 0), (0, 2, 1)], "unary chain"),
        ([(0, 9, 0)], r"holds \(0, 9\)"),
    ],
)
def test_bad_symbols_are_named(brackets, message):
    with pytest.raises(ChartError, match=message):
        gt.TreeCRF(torch.zeros(1, 4, 4, 2)).bracket_loss([brackets], labelled=True)


@pytest.mark.parametrize("empty", [0, 1])
def test_a_tree_of_any_arity_sums_its_binarisations(empty):
    problem = span_problem([4])
    shares = defaultdict(float)
    for derivation, probability in enumerations(problem)[0].probabilities.items():
        shares[tuple(node for node in derivation if node[2] != empty)] += probability
    trees = sorted(shares)[::7]
    crf = gt.TreeCRF(problem.span_scores, empty_label=empty)
    assert_close(crf.expand([len(trees)]).log_prob(trees).exp(), [shares[tree] for tree in trees])
    for found in crf.sample((2, 2)), crf.topk(3), crf.mbr:
        flat = gt.Derivations(found.nodes.reshape(-1, 7, 3), empty).spans
        expected = torch.tensor([shares[tuple(tree)] for tree in flat], dtype=torch.float64)
        assert_close(crf.log_prob(found).exp(), expected.view(found.shape))
        assert_close(crf.log_prob(found.spans).exp(), expected.view(found.shape))
    assert_close(crf.max, [max(enumerations(problem)[0].scores.values())])


def test_with_an_empty_label_any_symbol_means_a_real_one():
    problem, brackets = span_problem([3, 2], 3), [[(0, 2, None), (2, 3, 0)], [(0, 2)]]
    crf = gt.TreeCRF(problem.span_scores, problem.lengths, empty_label=0)
    assert_close(
        crf.bracket_loss(brackets, labelled=True), loss_by_enumeration(problem, brackets, 0)
    )


def test_trees_come_out_without_the_empty_label():
    scores = torch.zeros(2, 5, 5, 3)
    scores[..., 0] = 1
    scores[0, 0, 4, 1] = scores[0, 0, 3, 2] = scores[1, 1, 2, 2] = 5
    best = gt.TreeCRF(scores, [4, 2], empty_label=0).argmax
    assert best.spans == [[(0, 4, 1), (0, 3, 2)], [(1, 2, 2)]]
    trees = best.to_trees([["the", "old", "dog", "slept"], ["go", "home"]], ["TOP", "S", "NP"])
    assert list(map(str, trees)) == ["(S (NP the old dog) slept)", "(TOP go (NP home))"]
    with pytest.raises(ChartError, match="empty_label is 3"):
        gt.TreeCRF(scores, empty_label=3)
