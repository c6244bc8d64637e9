"""No kernel races, strays out of bounds or reads unwritten memory, and the recorder would tell."""

import re
from unittest.mock import patch

import pytest
import torch

import grammar_torch as gt
from grammar_torch.chart.backends.gpu import launching
from tests.chart.oracle import assert_close, random_problem
from tests.interpreter import KERNEL_DEVICE, only_in_sweep
from tests.kernels.gpu.recorder import SOURCE, recording

pytestmark = pytest.mark.skipif(KERNEL_DEVICE != "cpu", reason="it needs Triton's interpreter")

BARRIERS = [
    f"{path.name}:{number}"
    for path in sorted(SOURCE.glob("*.py"))
    for number, line in enumerate(path.read_text("utf-8").splitlines(), 1)
    if "debug_barrier" in line
]


def answers(kind, lengths, layout=(3, 3, 3), restriction=None, span_axis="labelled", absent=0.0):
    rule_kind = "dense" if kind == "spans" else kind
    problem = random_problem(5, lengths, layout, rule_kind, restriction, span_axis, absent)
    problem = problem.map(torch.Tensor.requires_grad_)
    dist, tensors = problem.distribution(), problem.tensors
    if kind == "spans":
        tensors = [problem.span_scores]
        dist = gt.TreeCRF(*tensors, lengths, brackets=problem.brackets, mask=problem.mask)
    log_z = dist.log_partition
    gradients = torch.autograd.grad(log_z, tensors, torch.arange(1.0, 1 + len(lengths)).double())
    return log_z, *gradients, dist.max


def assert_as_defined(found, *case):
    with gt.use_kernels(False):
        for ours, theirs in zip(found, answers(*case), strict=True):
            assert_close(ours, theirs.detach())


@pytest.mark.parametrize(
    "case",
    [
        # Each of the first five fills more than one tile of some loop.
        ("spans", (35, 1, 2), (17, 17, 17)),
        ("dense", (4,), (33, 34, 37), None, None),
        ("headless", (3,), (257, 3, 258), None, "plain"),
        ("dense", (12,), (1, 2, 3), "brackets", None),
        ("low_rank", (10, 1), (2, 2, 3), None, "plain"),
        ("spans", (9, 6), (1, 1, 1), "both", "plain", 0.1),
        ("dense", (5, 1, 2), (3, 5, 8), "both", "labelled", 0.1),
        ("per_sentence", (5, 3), (3, 2, 4), "both", "plain", 0.1),
        ("headless", (5, 1, 2), (3, 5, 8), "both", "labelled", 0.1),
        ("low_rank_per_sentence", (4, 2), (3, 2, 4), "both", "labelled", 0.1),
    ],
    ids=lambda case: f"{case[0]}-{case[1]}",
)
def test_no_fault_is_recorded(case):
    with recording() as recorder:
        found = answers(*case)
    assert recorder.accesses > 500 and len(+recorder.launches) >= 2
    assert_as_defined(found, *case)


@only_in_sweep
@pytest.mark.parametrize("kind", ["dense", "headless"])
def test_a_span_with_more_splits_than_are_scanned_at_once(kind):
    def halves(i, j):
        return [(i, j), *halves(i, (i + j) // 2), *halves((i + j) // 2, j)] if j - i > 1 else []

    problem = random_problem(0, (132,), "disjoint", kind)
    problem.brackets = [halves(0, 130)]

    def queries(dist):
        return dist.expected_counts.terms, dist.log_partition, dist.max

    with recording():
        found = queries(problem.distribution())
    with gt.use_kernels(False):
        torch.testing.assert_close(found, queries(problem.distribution()))


@pytest.mark.parametrize("barrier", BARRIERS)
def test_every_barrier_is_missed_when_it_is_removed(barrier):
    kinds = ["spans"] if "spans" in barrier else ["headless", "dense"]
    with pytest.raises(Exception, match="a race within a program"), recording(barrier), trusted():
        for kind in kinds:
            answers(kind, (3,))


def trusted():
    """Leave out the self-check, which would take a fault for a reason to fall back."""
    return patch("tests.interpreter.TRITON._works", lambda *_: True)


@pytest.mark.parametrize(
    ("kernel", "argument", "spoil", "fault"),
    [
        ("span_inside", 2, lambda scores: scores[:, :1].clone(), "an access out of bounds"),
        ("span_outside", 5, torch.empty_like, "a read of unwritten memory"),
        ("dense_outside", 1, lambda rows: rows.where(rows > 2, 0), "a race between programs"),
    ],
)
def test_the_recorder_finds_each_other_kind_of_fault(kernel, argument, spoil, fault):
    with pytest.raises(Exception, match=re.escape(fault)), recording(), trusted():
        launch = launching.launch

        def spoiled(launched, grid, *arguments, **constants):
            arguments = list(arguments)
            if launched.__name__ == kernel:
                arguments[argument] = spoil(arguments[argument])
            launch(launched, grid, *arguments, **constants)

        with patch.object(launching, "launch", spoiled):
            answers("spans" if "span" in kernel else "dense", (3,))
