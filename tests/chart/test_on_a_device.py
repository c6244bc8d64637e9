"""What the chart asks of an accelerator, counted on the stand-in."""

import math

import pytest
import torch

import grammar_torch as gt
from grammar_torch.chart import length_batches
from grammar_torch.chart.numerics import products
from grammar_torch.chart.rules import dense
from grammar_torch.runtime import limits
from grammar_torch.runtime.devices import upload
from tests.chart.oracle import Problem, assert_close, random_problem
from tests.stand_in import DEVICE, stand_in


def log_z_and_counts(dist, tensors):
    log_z = dist.log_partition
    return log_z.detach(), *torch.autograd.grad(log_z.sum(), tensors)


def on_device(problem):
    return problem.map(lambda tensor: tensor.float().to(DEVICE).requires_grad_())


def assert_as_on_cpu(found, problem):
    problem = problem.map(lambda tensor: tensor.float().double().requires_grad_())
    expected = log_z_and_counts(problem.distribution(), problem.tensors)
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours.cpu(), theirs, 1e-4)


def test_the_stand_in_is_as_strict_as_a_gpu_and_counts():
    with stand_in(float64=False) as counts:
        there = torch.ones(3).to(DEVICE)
        assert (there + there)[1:].sum().item() == 4
        assert counts == {"uploads": 1, "launches": 2, "waits": 1}
        with pytest.raises(RuntimeError, match="both"):
            there + torch.ones(3)
        with pytest.raises(TypeError, match="float64"):
            there.double()
        with pytest.raises((TypeError, RuntimeError)):
            there.numpy()


@pytest.mark.parametrize(
    ("kind", "shapes", "most"),
    [
        (gt.TreeCRF, [(4, 41, 41)], 600),
        (gt.TreeCRF, [(4, 41, 41, 3)], 600),
        (gt.ParseDistribution, [(4, 40, 60), (30, 90, 90), (30,)], 1100),
    ],
)
def test_launches_of_forward_and_backward(kind, shapes, most):
    with stand_in() as counts:
        weights = [torch.randn(shape).to(DEVICE).requires_grad_() for shape in shapes]
        counts.clear()
        kind(*weights).log_partition.sum().backward()
    assert counts["launches"] <= most and counts["waits"] <= 1


@pytest.mark.parametrize("folds", [False, True])
@pytest.mark.parametrize("float64", [False, True])
@pytest.mark.parametrize(("restriction", "scale"), [(None, 1), (None, 60), ("brackets", 60)])
def test_it_agrees_with_the_cpu(restriction, scale, float64, folds, monkeypatch):
    monkeypatch.setattr(dense, "_MULTIPLICATIONS_WORTH_FOLDING", 0 if folds else math.inf)
    problem = random_problem(0, (7, 2, 1), "disjoint", "dense", restriction, "plain", scale=scale)
    with stand_in(float64):
        there = on_device(problem)
        assert_as_on_cpu(log_z_and_counts(there.distribution(), there.tensors), problem)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("rule_kind", ["dense", "per_sentence", "low_rank"])
def test_a_step_without_sync_neither_waits_nor_uploads(rule_kind, exact):
    problem = random_problem(0, (5, 2, 1), "disjoint", rule_kind, span_axis="plain")
    problem.rule_tensors[0][..., 0, 0] = -math.inf
    problem.mask = gt.bracket_mask([[(1, 3)], [], []], problem.lengths)
    with stand_in() as counts:
        there = on_device(problem)
        there.lengths, there.mask = (
            torch.tensor(problem.lengths).to(DEVICE),
            problem.mask.to(DEVICE),
        )
        counts.clear()
        with gt.without_sync(exact=exact) as checks:
            dist = there.distribution()
            found = log_z_and_counts(dist, there.tensors)
            assert dist.span_marginals.shape == problem.mask.shape
        assert set(counts) == {"launches"} and not checks.failed
        assert_as_on_cpu(found, problem)


@pytest.mark.parametrize("query", ["log_partition", "inside", "outside"])
def test_without_sync_underflow_is_flagged_or_avoided(query):
    rules, terms = torch.full((2, 2, 2), -math.inf), torch.zeros(1, 6, 2)
    rules[0, 0, 0] = rules[1, 1, 1] = 0
    terms[0, [0, -1], 0], terms[0, 1:-1, 1] = -900.0, -600.0
    problem = Problem(terms, rules, torch.zeros(2), None)
    expected = getattr(problem.distribution(), query)
    with stand_in() as counts:
        there = on_device(problem)
        for exact in False, True:
            counts.clear()
            with gt.without_sync(exact=exact) as checks:
                found = getattr(there.distribution(), query)
            assert set(counts) == {"launches"} and bool(checks.failed) != exact
        assert_close(found.cpu(), expected, 1e-5)


@pytest.mark.parametrize("length", [0, 4, 5])
def test_without_sync_a_length_out_of_range_is_flagged(length):
    with stand_in():
        scores, lengths = torch.zeros(1, 5, 5).to(DEVICE), torch.tensor([length]).to(DEVICE)
        with gt.without_sync() as checks:
            _ = gt.TreeCRF(scores, lengths).log_partition
        assert bool(checks.failed) == (length != 4)


def test_a_query_that_needs_unread_lengths_reads_them():
    scores, lengths, brackets = torch.randn(2, 7, 7), torch.tensor([6, 3]), [[(0, 4)], [(1, 3)]]
    expected = gt.TreeCRF(scores, lengths)
    with stand_in(), gt.without_sync():
        crf = gt.TreeCRF(scores.to(DEVICE), lengths.to(DEVICE))
        assert crf.mbr.spans == expected.mbr.spans and crf.argmax.spans == expected.argmax.spans
        assert_close(crf.bracket_loss(brackets).cpu(), expected.bracket_loss(brackets), 1e-5)
        assert_close(crf.expand([2, 2]).log_partition[1].cpu(), expected.log_partition, 1e-5)


def test_batches_grow_with_the_free_memory(monkeypatch):
    def sizes(gigabytes, device=DEVICE):
        monkeypatch.setattr(limits, "room_on", lambda _: gigabytes * 2**30)
        return {len(group) for group in length_batches([30] * 64, 750, device)}

    assert sizes(16, "cpu") == sizes(0.1) == {1}
    assert (sizes(8), sizes(32)) == ({8}, {32})


def test_a_corpus_goes_up_in_one_copy():
    tokens, brackets = [[0, 1, 0], [1] * 18, [1, 0]], [[(0, 2)], [], []]
    plans = gt.chart.plan_batches(tokens, brackets, 2, DEVICE)
    weights = torch.randn(2, 2), torch.randn(2, 2, 2), torch.randn(2)
    with stand_in() as counts:
        moved = upload(plans, DEVICE)
        assert len(plans) == 2 and counts == {"uploads": 1}
        for plan, there in zip(plans, moved, strict=True):
            found = there.log_partition(*(weight.to(DEVICE) for weight in weights))
            assert_close(found.cpu(), plan.log_partition(*weights), 1e-5)


def refusing(a, b):
    raise RuntimeError("The operator takes other arguments now.")


@pytest.mark.parametrize("changed", [refusing, lambda a, b: (a @ b).relu()])
def test_a_private_operator_that_has_changed_is_not_used(changed, monkeypatch):
    monkeypatch.setattr(products, "_ONEDNN_PAYS", True)
    monkeypatch.setattr(products, "_onednn_matmul", changed)
    monkeypatch.setattr(products, "_onednn_works", products._onednn_works.__wrapped__)
    a = torch.randn(256, 256)
    assert torch.equal(products.matmul(a, a), a @ a)


def test_sparse_rules_take_their_indices_to_their_scores():
    index, terms, root = torch.zeros(1, dtype=torch.long), torch.zeros(1, 4, 1), torch.zeros(1)
    with stand_in():
        rules = gt.SparseRules(index, index, index, root.to(DEVICE), nonterminals=1, symbols=1)
        log_z = gt.ParseDistribution(terms.to(DEVICE), rules, root.to(DEVICE)).log_partition
        assert log_z.item() == pytest.approx(math.log(5))  # Four tokens have five trees.


def test_the_stand_in_takes_lists_as_indices():
    with stand_in():
        table = torch.arange(6.0).view(2, 3).to(DEVICE)
        assert table[[1, 0], [0, 2]].tolist() == [3, 2] and table[1][[2]].tolist() == [5]
