"""What a PyTorch user may do to any of our distributions, and may pass to one."""

import copy
import os
import pickle
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from torch.func import grad, hessian, jacrev, vmap

import grammar_torch as gt
from grammar_torch import compat
from grammar_torch.chart.backends.selection import BACKENDS
from grammar_torch.errors import ChartError
from grammar_torch.runtime.nesting import map_tensors, tensors_in
from tests.chart.oracle import RULE_KINDS, assert_close, random_problem


def randn(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


RULES, ROOT = randn(1, 2, 4, 4), randn(1, 2)
# The shape of one sentence's scores, and what makes a distribution of them.
KINDS = {
    "grammar": ((4, 2), lambda x, *a, **k: gt.ParseDistribution(x, RULES, ROOT, *a, **k)),
    "spans": ((5, 5, 2), gt.TreeCRF),
    "empty label": ((5, 5, 2), lambda *a, **k: gt.TreeCRF(*a, **k, empty_label=0)),
    "SentCFG": ((4, 2), lambda x, *a, **k: compat.SentCFG((x, RULES, ROOT), *a, **k)),
    "fork": ((4, 2), lambda x, *a, **k: compat.WordSpanSentCFG((x, RULES, ROOT), *a, **k)),
    "TreeCRF": ((4, 4, 2), compat.TreeCRF),
    "SuPar": ((5, 5), compat.ConstituencyCRF),
}
EVERY_KIND = pytest.mark.parametrize(("shape", "make"), KINDS.values(), ids=KINDS)


def either(dist, ours, theirs):
    return getattr(dist, ours if hasattr(type(getattr(dist, "base", dist)), ours) else theirs)


def log_z(dist):
    return either(dist, "log_partition", "partition")


def marginals(dist):
    return tensors_in(either(dist, "span_marginals", "marginals"))[-1]


def best(dist):
    if isinstance(dist, compat.ConstituencyCRF):
        return dist.distribution.argmax.to_chart(1)[..., 0]
    return dist.argmax


def answers(dist):
    found = log_z(dist), dist.max, marginals(dist), best(dist), dist.log_prob(best(dist))
    return tensors_in(found)


def loss(dist):
    return (log_z(dist) - dist.log_prob(best(dist))).sum() + marginals(dist).square().sum()


def gradient_of(function, x):
    return torch.autograd.grad(function(x := x.clone().requires_grad_()), x)[0]


@pytest.mark.parametrize("kind", ["grammar", "TreeCRF"])
def test_a_whole_training_step_compiles(kind):
    shape, make = KINDS[kind]

    def step(x, lengths):
        dist = make(x.tanh(), lengths, brackets=[[(0, 2)], []])
        total = log_z(dist).sum() + dist.max.sum() + marginals(dist).square().sum()
        return torch.autograd.grad(total, x)

    given = randn(2, *shape).requires_grad_(), torch.tensor([4, 3])
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph.forward

    torch.compiler.reset()
    torch.testing.assert_close(torch.compile(step, backend=backend)(*given), step(*given))
    traced = [node.meta.get("stack_trace", "") for graph in graphs for node in graph.graph.nodes]
    assert any("tanh" in trace for trace in traced)
    assert not any("grammar_torch/chart" in trace for trace in traced)


@EVERY_KIND
def test_vmap_of_grad_takes_lengths_and_brackets_of_its_own(shape, make):
    def function(x, length, brackets):
        return loss(make(x[None], length[None], brackets=brackets[None]))

    given = randn(2, *shape), torch.tensor([4, 3]), torch.tensor([[[1, 3]], [[-1, -1]]])
    expected = gradient_of(lambda x: loss(make(x, given[1], brackets=given[2])), given[0])
    assert_close(vmap(grad(function))(*given), expected)


@pytest.mark.parametrize("rule_kind", RULE_KINDS)
def test_jacrev_reaches_every_kind_of_rules(rule_kind):
    problem = random_problem(0, (3, 2), "shared", rule_kind, "mask", "plain")

    def totals(*tensors):
        dist = problem.with_tensors(tensors).distribution()
        return dist.log_partition + dist.entropy()

    found = jacrev(totals, tuple(range(len(problem.tensors))))(*problem.tensors)
    expected = torch.autograd.functional.jacobian(totals, tuple(problem.tensors))
    torch.testing.assert_close(found, expected)


def test_forward_mode_composes_with_reverse_mode():
    def total(x):
        return gt.ParseDistribution(x, RULES, ROOT).log_partition.sum()

    terms = randn(1, 3, 2)
    assert_close(hessian(total)(terms), torch.autograd.functional.hessian(total, terms))


def test_vmap_gives_trees_takes_trees_and_obeys_its_randomness():
    scores = randn(3, 1, 9, 9)
    crf, trees = gt.TreeCRF(scores[0]), vmap(lambda x: gt.TreeCRF(x).argmax)(scores)
    assert [tree for (tree,) in trees.spans] == gt.TreeCRF(scores[:, 0]).argmax.spans
    assert_close(vmap(crf.log_prob)(trees), crf.log_prob(trees))

    def distinct(randomness):
        draw = vmap(lambda x: gt.TreeCRF(x).sample().nodes, randomness=randomness)
        return len(draw(torch.zeros(20, 1, 9, 9)).unique(dim=0))

    assert distinct("same") == 1 < distinct("different")


def test_a_transform_differentiates_the_sample_that_it_returned():
    def total(x):
        tree = compat.TreeCRF(x).sample()
        return (tree * x).sum(), tree

    def relaxed(x):
        tree = compat.TreeCRF(x).gumbel_crf(1e9)  # So warm that the tree itself has no gradient.
        return (tree * x).sum(), tree

    for function in total, relaxed:
        assert_close(*grad(function, has_aux=True)(randn(2, 5, 5, 2)), 1e-6)


def test_straight_through_is_a_tree_with_the_marginals_gradient():
    scores, costs = randn(2, 5, 5, 2).requires_grad_(), randn(2, 5, 5, 2, seed=1)
    crf = gt.TreeCRF(scores, [4, 3])
    expected = gradient_of(lambda x: (gt.TreeCRF(x, [4, 3]).label_marginals * costs).sum(), scores)
    for trees, given in (crf.argmax, None), (drawn := crf.sample((1,)), drawn):
        chart = crf.straight_through(given)
        assert torch.equal(chart, trees.to_chart(2).double())
        assert_close(torch.autograd.grad((chart * costs).sum(), scores)[0], expected)
    with pytest.raises(ChartError, match="derivations"):
        crf.straight_through(gt.TreeCRF(randn(2, 4, 4)).argmax)


@EVERY_KIND
def test_copies_can_be_made_after_a_query(shape, make):
    scores = randn(2, *shape).requires_grad_()
    dist = make(scores, [4, 3])
    expected = answers(dist)
    for twin in copy.deepcopy(dist), pickle.loads(pickle.dumps(dist)):
        torch.testing.assert_close(answers(twin), expected)
        log_z(twin).sum().backward()
        assert scores.grad is None


@EVERY_KIND
def test_expand_and_a_batch_axis_of_one_equal_repeating(shape, make):
    scores, brackets = randn(1, *shape), [[(1, 3)]]
    one, three = (
        make(scores, brackets=brackets),
        make(torch.cat([scores] * 3), brackets=brackets * 3),
    )
    expected = answers(three)
    torch.testing.assert_close(answers(one.expand([3])), expected)
    torch.testing.assert_close(answers(make(scores, brackets=brackets * 3)), expected)
    assert_close(three.log_prob(best(one)), three.log_prob(best(three)))
    stacked = three.expand([2, 3])
    assert stacked.batch_shape == (2, 3)
    assert_close(stacked.max, three.max.expand(2, 3))
    assert_close(torch.distributions.kl_divergence(stacked, stacked), torch.zeros(2, 3))
    assert_close(marginals(stacked), torch.stack([marginals(three)] * 2))
    drawn = stacked.sample((2,))
    assert stacked.log_prob(drawn).shape == (2, 2, 3)
    assert_close(stacked.log_prob(drawn), three.log_prob(drawn))
    with pytest.raises(ChartError, match="batch_shape"):
        three.expand([2])


def test_counts_have_the_shapes_of_broadcast_arguments():
    terms, spans = randn(1, 4, 2), randn(3, 5, 5)
    rules, mask = gt.LowRankRules(None, randn(1, 4, 2), randn(3, 4, 2)), torch.ones(1, 5, 5).bool()
    dist = gt.ParseDistribution(terms, rules, ROOT, torch.tensor([3]), mask=mask, span_scores=spans)
    repeated = map_tensors(
        lambda part: part.expand(3, *part.shape[1:]).clone(), (terms, rules, ROOT)
    )
    full = gt.ParseDistribution(*repeated, [3] * 3, span_scores=spans).expected_counts
    given = tensors_in((terms, rules, ROOT))
    for found, counts, like in zip(
        *map(tensors_in, (dist.expected_counts, full)), given, strict=True
    ):
        assert_close(found, counts.sum_to_size(like.shape))


@EVERY_KIND
def test_an_empty_batch_gives_empty_answers(shape, make):
    scores = randn(2, *shape).requires_grad_()
    empty = make(scores[:0], torch.zeros(0).long(), brackets=[])
    for found, like in zip(answers(empty), answers(make(scores)), strict=True):
        assert (found.shape, found.dtype) == (like[:0].shape, like.dtype)
    assert empty.log_prob(empty.sample((3,))).shape == (3, 0) and empty.kl(empty).shape == (0,)
    log_z(empty).sum().backward()
    assert not scores.grad.any()


def test_an_empty_batch_counts_nothing():
    empty = gt.ParseDistribution(randn(0, 4, 2), RULES[0], randn(0, 2), [])
    terms, rules, root = empty.expected_counts
    assert (terms.shape, root.shape) == ((0, 4, 2), (0, 2)) and torch.equal(rules, 0 * RULES[0])
    assert empty.bracket_loss([], labelled=True).shape == empty.count.shape == (0,)
    assert empty.argmax.to_trees() == empty.mbr.spans == [] and empty.topk(2).shape == (2, 0)
    assert gt.bracket_mask([], [], 4).shape == empty.allowed.shape == (0, 5, 5)


@EVERY_KIND
def test_numpy_arrays_of_any_stride_and_padded_brackets_are_taken(shape, make):
    def awkward(values, dtype):
        return np.asfortranarray(np.array(values, dtype)[::-1])[::-1]

    scores, padded = randn(2, *shape), [[[1, 3], [0, 3]], [[0, 2], [-1, -1]]]
    expected = answers(make(scores, [4, 3], brackets=[[(1, 3), (0, 3)], [(0, 2)]]))
    for brackets in awkward(padded, "i2"), torch.tensor(padded):
        dist = make(awkward(scores.tolist(), ">f8"), awkward([4, 3], "u4"), brackets=brackets)
        torch.testing.assert_close(answers(dist), expected)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"span_scores": np.full((2, 5, 5), "a")}, "array of <U1"),
        ({"span_scores": torch.zeros(2, 5, 5).to_sparse()}, "sparse"),
        ({"span_scores": torch.zeros(2, 5, 5, 0)}, "shape"),
        ({"span_scores": [[[0.0]]]}, "is a list"),
        ({"lengths": np.array([4.0, 3.0])}, "lengths is float64"),
        ({"lengths": torch.tensor(4)}, "lengths is"),
        ({"lengths": [True, True]}, "lengths is torch.bool"),
        ({"lengths": "43"}, "lengths is '43'"),
        ({"brackets": 3}, "brackets is 3"),
        ({"brackets": torch.tensor(3)}, "brackets is"),
        ({"brackets": torch.ones(2, 1, 2)}, "integer pairs"),
        ({"brackets": [[(-1, 2)], []]}, r"holds \(-1, 2\)"),
        ({"mask": np.ones((3, 5, 5), bool)}, "expected B = 2"),
    ],
)
def test_the_rest_is_refused(wrong, message):
    with pytest.raises(ChartError, match=message):
        gt.TreeCRF(**{"span_scores": torch.zeros(2, 5, 5), **wrong})


@EVERY_KIND
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_answers_follow_the_scores_and_nothing_else(shape, make, mode):
    with mode():
        scores, lengths, brackets = randn(2, *shape), torch.tensor([4, 3]), [[(1, 3)], []]
        dist = make(scores, lengths, brackets=brackets)
        for handed_out in answers(dist) + answers(dist):
            handed_out.zero_()
        getattr(dist, "distribution", dist).lengths.fill_(2)
        lengths.fill_(2)
        brackets[0].clear()
        for _ in range(2):
            expected = answers(make(scores.clone(), [4, 3], brackets=[[(1, 3)], []]))
            torch.testing.assert_close(answers(dist), expected)
            scores.numpy()[:] = randn(2, *shape, seed=1)  # No version counter sees this.


def test_a_repeated_query_is_kept_until_backward_frees_it(passes):
    scores = randn(1, 5, 5).requires_grad_()
    crf = gt.TreeCRF(scores)
    assert len({crf.log_partition.item() for _ in range(5)}) == 1 and len(passes) == 2
    for _ in range(3):
        crf.log_partition.sum().backward()
    assert_close(scores.grad, 3 * crf.span_marginals.detach())


@EVERY_KIND
def test_a_log_probability_is_never_above_zero(shape, make):
    dist = make(1e5 * randn(64, *shape).float())
    assert dist.log_prob(best(dist)).max() <= 0
    if isinstance(dist, gt.ParseDistribution):
        assert dist.bracket_loss(dist.argmax.nodes, labelled=True).min() >= 0


@pytest.mark.parametrize("brackets", [None, [[(0, 2), (0, 3)], [], [(1, 3)]]])
def test_expanded_rules_are_shared_yet_keep_a_gradient_for_each_sentence(brackets, monkeypatch):
    terms, table, shares = randn(3, 4, 2), RULES[0].clone().requires_grad_(), randn(3)

    def total(rules):
        return gt.ParseDistribution(terms, rules, ROOT, brackets=brackets).log_partition @ shares

    expected = gradient_of(total, torch.stack([RULES[0]] * 3))
    seen, named = [], [b for b in BACKENDS if b.name == os.environ["GRAMMAR_TORCH_BACKEND"]]
    backend = next((each for each in named if each.takes_corpus_forests), named[0])
    inside = backend.inside
    monkeypatch.setitem(
        vars(backend),
        "inside",
        lambda p, w, b: seen.append(w.rules.weights.stride()[:-3]) or inside(p, w, b),
    )
    total(table.expand(3, -1, -1, -1)).backward()
    assert_close(table.grad, expected.sum(0))
    assert seen == [
        (0,) if backend.name == "numba" else ()
    ]  # The kernel sees the one table itself.

    rules, leaf = table.expand(3, -1, -1, -1), RULES.expand(3, -1, -1, -1).requires_grad_()
    assert_close(torch.autograd.grad(total(rules), rules)[0], expected)
    rules.retain_grad()
    (total(rules) + total(leaf.expand(3, -1, -1, -1))).backward()
    assert_close(rules.grad, expected)
    assert_close(leaf.grad, expected)
    assert torch.autograd.gradgradcheck(
        lambda t: total(t.expand(3, -1, -1, -1)), table, fast_mode=True
    )


def test_a_planned_corpus_batch_is_opaque_too():
    (batch,) = gt.chart.plan_batches([[0, 1, 0], [1, 1, 0]], None, symbols=4)

    def total(emissions):
        return batch.log_partition(emissions, RULES[0], ROOT[0]).sum()

    assert_close(grad(total)(randn(2, 2)), gradient_of(total, randn(2, 2)))


class Layer(torch.nn.Module):
    def __init__(self, kind, context):
        super().__init__()
        self.make, self.context = KINDS[kind][1], context

    def forward(self, scores):
        with self.context():
            return log_z(self.make(scores, [4, 3]))


@pytest.mark.chooses_its_back_end
@pytest.mark.parametrize(
    ("kind", "context"), [("grammar", nullcontext), ("spans", gt.without_sync)]
)
def test_an_exported_chart_has_the_right_value_and_refuses_what_it_cannot_do(kind, context):
    layer, shape = Layer(kind, context), (2, *KINDS[kind][0])
    exported = torch.export.export(layer, (randn(*shape),)).module()
    scores = (300 * randn(*shape, seed=1)).requires_grad_()
    assert_close(exported(scores), layer(scores).detach())
    with pytest.raises(NotImplementedError, match="derivative"):
        exported(scores).sum().backward()
    assert exported(torch.full(shape, 1e30, dtype=torch.float64)).isnan().all()
    assert "grammar_torch" not in str([node.target for node in exported.graph.nodes])


def test_tensors_without_values_still_give_shapes():
    crf = gt.TreeCRF(torch.zeros(2, 5, 5, 3, device="meta"), [4, 4])
    assert crf.log_partition.shape == (2,) and crf.label_marginals.shape == (2, 5, 5, 3)
