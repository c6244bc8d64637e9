import pytest
import torch
import torch_struct

from grammar_torch.compat import SentCFG
from tests.chart.oracle import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:.*arg_constraints")
LENGTHS = torch.tensor([6, 2, 5])


def potentials(seed=0):
    generator = torch.Generator().manual_seed(seed)
    shapes = (3, 6, 4), (3, 3, 7, 7), (3, 3)
    return [torch.randn(shape, dtype=torch.float64, generator=generator) for shape in shapes]


def both():
    return SentCFG(potentials(), LENGTHS), torch_struct.SentCFG(potentials(), LENGTHS)


def assert_same_parts(ours, theirs):
    for mine, other in zip(ours, theirs, strict=True):
        assert_close(mine, other.detach())


@pytest.mark.parametrize("query", ["partition", "max", "entropy"])
def test_totals_equal_torch_structs(query):
    ours, theirs = both()
    assert_close(getattr(ours, query), getattr(theirs, query).detach())


@pytest.mark.parametrize("query", ["marginals", "argmax", "mode"])
def test_parts_equal_torch_structs(query):
    ours, theirs = both()
    assert_same_parts(getattr(ours, query), getattr(theirs, query))


def test_k_best_equal_torch_structs():
    ours, theirs = both()
    assert_close(ours.kmax(3), theirs.kmax(3).detach())
    assert_same_parts(ours.topk(3), theirs.topk(3))


def test_gradients_equal_torch_structs():
    ours, theirs = both()
    for tensor in ours.log_potentials:
        tensor.requires_grad_()
    theirs.log_potentials = [tensor.requires_grad_() for tensor in theirs.log_potentials]
    gradients = [torch.autograd.grad(d.partition.sum(), d.log_potentials) for d in (ours, theirs)]
    assert_same_parts(*gradients)


def test_queries_that_raise_in_torch_struct_work():
    ours, other = SentCFG(potentials(), LENGTHS), SentCFG(potentials(1), LENGTHS)
    assert_close(ours.log_prob(ours.argmax), ours.max - ours.partition)
    assert_close(ours.kl(other), ours.cross_entropy(other) - ours.entropy)
    assert ours.count.tolist() == [42 * 3**5 * 4**6, 3 * 4**2, 14 * 3**4 * 4**5]
    torch.manual_seed(0)
    samples = ours.sample((3000,))
    for sampled, expected in zip(samples, ours.marginals, strict=True):
        assert_close(sampled.mean(0), expected, 0.05)
    assert_close(-ours.log_prob(samples).mean(0), ours.entropy, 0.03)


def test_brackets_rule_out_crossing_spans():
    spans = SentCFG(potentials(), LENGTHS, brackets=[[(1, 4)], [], []]).marginals.spans.sum(-1)
    assert_close(spans[0, 3 - 2, 1], 1.0)
    assert spans[0, 2 - 2, 0] == 0


def test_a_tree_that_crosses_the_brackets_has_no_probability():
    right = SentCFG(potentials(), LENGTHS, brackets=[[(1, 6)], [], []])
    left = SentCFG(potentials(), LENGTHS, brackets=[[(0, 2)], [], []])
    assert right.log_prob(left.argmax).isfinite().tolist() == [False, True, True]
    assert_close(right.log_prob(right.argmax), right.max - right.partition)


def test_gumbel_sample_is_a_tree_with_gradients():
    inputs = [tensor.requires_grad_() for tensor in potentials()]
    spans = SentCFG(inputs, LENGTHS).gumbel_crf().spans
    assert_close(spans.sum((1, 2, 3)), LENGTHS - 1)
    assert set(spans.detach().unique().tolist()) == {0.0, 1.0}
    (gradient,) = torch.autograd.grad(spans[:, 0].sum(), inputs[1])
    assert gradient.isfinite().all() and gradient.any()
