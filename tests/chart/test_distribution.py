"""The distribution as a layer: torch's modes, devices, and what it does with bad arguments."""

import contextlib
import math

import nltk
import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import grammar_torch as gt
from grammar_torch.chart import Derivations, bracket_loss
from grammar_torch.errors import ChartError, LimitError
from tests.chart.oracle import (
    RULE_KINDS,
    assert_close,
    enumerations,
    random_problem,
)

QUERIES = {
    "log_partition": lambda d: d.log_partition,
    "max": lambda d: d.max,
    "inside": lambda d: d.inside,
    "outside": lambda d: d.outside,
    "span_marginals": lambda d: d.span_marginals,
    "label_marginals": lambda d: d.label_marginals,
    "expected_counts": lambda d: d.expected_counts.terms,
    "count": lambda d: d.count,
    "entropy": lambda d: d.entropy(),
    "kl": lambda d: torch.distributions.kl_divergence(d, d),
    "argmax": lambda d: d.argmax.nodes,
    "mbr": lambda d: d.mbr.nodes,
    "topk": lambda d: d.log_prob(d.topk(3)),
    "sample": lambda d: (
        d.sample((2,), generator=torch.Generator(d.terms.device).manual_seed(0)).nodes
    ),
}


# No kernel serves these, so a case that asks only them runs on one back end.
ON_THE_TORCH_PATH = {"inside", "outside", "entropy", "kl", "sample"}


def answers(dist, names=QUERIES):
    return {name: QUERIES[name](dist) for name in sorted(names)}


def scattered(tensor):
    return torch.stack([tensor, tensor], -1)[..., 0]


@pytest.mark.parametrize("rule_kind", RULE_KINDS)
@pytest.mark.parametrize("restriction", ["brackets", "mask"])
@pytest.mark.parametrize("names", [QUERIES.keys() - ON_THE_TORCH_PATH, ON_THE_TORCH_PATH])
def test_every_query_in_every_mode_leaves_its_inputs_alone(names, restriction, rule_kind, device):
    plain = random_problem(1, (6, 5, 1), "disjoint", rule_kind, restriction, "plain", device=device)
    plain = plain.map(torch.Tensor.float)
    contexts = {
        "grad": contextlib.nullcontext,
        "no_grad": torch.no_grad,
        "inference": torch.inference_mode,
        "autocast": lambda: torch.autocast(device, torch.bfloat16),
        # A tensor made without its inputs' device lands on this one, and the query fails.
        "elsewhere": lambda: torch.device("meta"),
    }
    plain_answers = answers(plain.map(torch.Tensor.clone).distribution(), names)
    for mode, context in contexts.items():
        with context():
            problem = plain.map(scattered)
            problem.root.requires_grad_(mode != "inference")
            found = answers(problem.distribution(), names)
        for name, expected in plain_answers.items():
            assert found[name].device == expected.device and found[name].dtype == expected.dtype
            assert_close(found[name], expected, 1e-5)
        differentiable = found["span_marginals" if "span_marginals" in names else "entropy"]
        assert differentiable.requires_grad == (mode not in ("no_grad", "inference"))
        for tensor, original in zip(problem.tensors, plain.tensors, strict=True):
            torch.testing.assert_close(tensor, original, equal_nan=True, atol=0, rtol=0)
            assert tensor.grad is None and (tensor is problem.root or not tensor.requires_grad)


def test_bfloat16_inputs_are_summed_in_float32():
    half = random_problem(0, (9, 7)).map(lambda tensor: tensor.bfloat16().requires_grad_())
    with torch.autocast("cpu", torch.bfloat16):
        log_z = half.distribution().log_partition
    assert log_z.dtype == torch.float32
    assert_close(log_z, half.map(torch.Tensor.double).distribution().log_partition.detach(), 1e-5)
    log_z.sum().backward()
    assert_close(half.terms.grad.sum(), 16, 1e-2)


def test_a_query_first_asked_without_a_graph_gets_one_later():
    problem = random_problem(0).map(torch.Tensor.requires_grad_)
    dist = problem.distribution()
    with torch.inference_mode():
        counts = dist.expected_counts
        assert not dist.log_partition.requires_grad
    dist.log_partition.sum().backward()
    assert_close(problem.rules.grad, counts.rules)


@pytest.mark.parametrize("rule_kind", ["dense", "per_sentence", "low_rank"])
def test_backward_inside_autocast_is_exact(rule_kind):
    problem = random_problem(0, (7, 6), "disjoint", rule_kind)
    single = problem.map(lambda tensor: tensor.float().requires_grad_())
    with torch.autocast("cpu", torch.bfloat16):
        single.distribution().log_partition.sum().backward()
    assert_close(single.terms.grad, problem.distribution().expected_counts.terms, 1e-5)


def test_changing_an_answer_in_place_changes_no_other():
    dist, untouched = (random_problem(0).distribution() for _ in range(2))
    dist.log_partition.mul_(5)
    assert_close(dist.log_prob(dist.argmax), untouched.log_prob(untouched.argmax))


class HostReads(TorchDispatchMode):
    """Counts the operations whose result the host must wait for."""

    WAITING = ("local_scalar_dense", "nonzero", "masked_select", "unique", "equal", "is_nonzero")

    def __init__(self):
        super().__init__()
        self.count = 0

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Nothing is compiled here, and torch's guard would wrap every operation.

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        name = operation.__name__
        by_mask = name.startswith("index") and any(
            getattr(index, "dtype", None) == torch.bool
            for index in (arguments[1] if isinstance(arguments[1], list) else ())
        )
        self.count += by_mask or name.lstrip("_").startswith(self.WAITING)
        return operation(*arguments, **(options or {}))


@pytest.mark.parametrize("rule_kind", ["dense", "per_sentence", "low_rank"])
@pytest.mark.parametrize("restriction", [None, "brackets"])
def test_host_synchronisations_do_not_grow_with_length(rule_kind, restriction, monkeypatch):
    monkeypatch.setenv("GRAMMAR_TORCH_BACKEND", "torch")

    def reads(length):
        problem = random_problem(0, (length, length - 1), "disjoint", rule_kind, restriction)
        counter, tolist = HostReads(), torch.Tensor.tolist

        def counted(tensor):
            counter.count += 1
            return tolist(tensor)

        with monkeypatch.context() as patch, counter:
            patch.setattr(torch.Tensor, "tolist", counted)
            dist = problem.map(torch.Tensor.requires_grad_).distribution()
            answers(dist)["log_partition"].sum().backward()
        return counter.count

    assert 0 < reads(14) <= reads(6)


def test_bracket_loss_is_the_log_probability_of_the_brackets():
    free = random_problem(0, (4, 4), span_axis="plain")
    bound = random_problem(0, (4, 4), span_axis="plain")
    bound.brackets = [[(0, 2)], [(1, 3)]]
    loss = bracket_loss(
        free.terms, free.rules, free.root, brackets=bound.brackets, span_scores=free.span_scores
    )
    pairs = zip(enumerations(free), enumerations(bound), strict=True)
    assert_close(loss, [everything.log_z - within.log_z for everything, within in pairs])
    crf = gt.TreeCRF(torch.zeros(1, 5, 5))
    assert_close(crf.bracket_loss([[(0, 2)]]), [math.log(5 / 2)], 1e-6)
    assert crf.bracket_loss(None, mask=torch.zeros(1, 5, 5, dtype=torch.bool)) == math.inf


def test_labelled_tree_crf_sums_out_its_labels():
    scores = torch.randn(2, 6, 6, 3, dtype=torch.float64)
    labelled, summed = gt.TreeCRF(scores, [5, 3]), gt.TreeCRF(scores.logsumexp(-1), [5, 3])
    assert_close(labelled.log_partition, summed.log_partition)
    assert_close(labelled.label_marginals, summed.label_marginals * scores.softmax(-1))
    assert_close(labelled.max, gt.TreeCRF(scores.amax(-1), [5, 3]).max)


def test_derivations_become_trees_and_come_back_from_spans():
    dist = random_problem(0, (3, 2), "disjoint").distribution()
    trees = dist.topk(2).to_trees([["a", "b", "c"], ["d", "e"]], "STUV")
    assert isinstance(trees[1][0], nltk.Tree) and trees[1][0].leaves() == ["a", "b", "c"]
    assert_close(dist.score([tree[::-1] for tree in dist.argmax.spans]), dist.max)
    for derivations in dist.topk(np.int64(20)), dist.sample((2, 3)):
        assert_close(dist.score(derivations.spans), dist.score(derivations))
    for junk in [], torch.zeros(2, 3), [[(0,)], []]:
        with pytest.raises(ChartError, match="spans"):
            dist.score(junk)
    with pytest.raises(ChartError, match="tokens"):
        dist.argmax.to_trees([["a"], ["b"]])
    with pytest.raises(ChartError, match=r"spans\[0\].*binary tree"):
        Derivations.from_spans([[(0, 3, 0), (0, 2, 0), (1, 3, 0), (0, 1, 0), (2, 3, 0)]])
    with pytest.raises(ChartError, match=r"trees over \[3, 2\] tokens"):
        dist.score(dist.argmax.spans[::-1])


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"terms": torch.zeros(4, 3)}, r"terms has shape \[4, 3\]: expected \[B, n, T\]"),
        ({"terms": torch.zeros(2, 4, 6)}, "terms has shape.*expected T from"),
        ({"terms": torch.zeros(2, 4, 3).long()}, "terms is torch.int64"),
        ({"rules": torch.zeros(2, 5, 4)}, r"rules has shape \[2, 5, 4\]"),
        ({"rules": torch.zeros(3, 2, 5, 5)}, "rules has shape.*expected B = 2"),
        ({"rules": None}, "rules is a NoneType"),
        ({"root": torch.zeros(3)}, "root has shape.*N = 2 or S = 5"),
        ({"root": torch.zeros(2, device="meta")}, "root is on meta"),
        ({"lengths": [4, 5]}, r"lengths\[1\] is 5: expected 1 to n = 4"),
        ({"lengths": torch.tensor([0, 4])}, r"lengths\[0\] is 0"),
        ({"lengths": [4, None]}, r"lengths is \[4, None\]"),
        ({"lengths": [4]}, "lengths has 1 entries"),
        ({"lengths": [4.0, 2.5]}, "lengths is torch.float32"),
        ({"brackets": [[], [(0, 2), (1, 3)]]}, r"brackets\[1\]: \(0, 2\) and \(1, 3\) cross"),
        ({"brackets": [[(0, 5)], []]}, r"brackets\[0\] holds \(0, 5\)"),
        ({"brackets": [(0, 2), (2, 4)]}, r"brackets\[0\] is \(0, 2\): expected a list"),
        ({"brackets": [[]]}, "brackets has 1 entries"),
        ({"mask": torch.ones(2, 5, 5)}, r"mask is torch.float32.*\[2, 5, 5\]"),
        ({"span_scores": torch.zeros(2, 4, 4)}, r"span_scores has shape.*\[2, 5, 5\]"),
    ],
)
def test_bad_arguments_are_named(wrong, message):
    right = {"terms": torch.zeros(2, 4, 3), "rules": torch.zeros(2, 5, 5), "root": torch.zeros(2)}
    with pytest.raises(ChartError, match=message):
        gt.ParseDistribution(**{**right, **wrong})


def test_bad_rules_are_named():
    with pytest.raises(ChartError, match=r"left \[S, R\]"):
        gt.LowRankRules(None, torch.zeros(2, 5), torch.zeros(2, 5))
    twice = torch.zeros(2, dtype=torch.long)
    with pytest.raises(ChartError, match="twice"):
        gt.SparseRules(twice, twice, twice, torch.zeros(2), nonterminals=1, symbols=1)
    with pytest.raises(ChartError, match=r"rules\.lefts"):
        gt.SparseRules(twice, twice + 1, twice, torch.zeros(2), nonterminals=1, symbols=1)


def test_a_chart_too_large_for_memory_is_refused():
    dist = gt.ParseDistribution(torch.zeros(1, 500_000, 2), torch.zeros(2, 2, 2), torch.zeros(2))
    with pytest.raises(LimitError, match="--max-length"):
        _ = dist.log_partition
