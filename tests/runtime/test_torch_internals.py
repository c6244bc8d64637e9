"""Each private name of torch is hidden in turn, and the chart must still give the same answers."""

import importlib
import sys
from types import SimpleNamespace

import pytest
import torch
from torch.autograd.graph import get_gradient_edge
from torch.utils import _pytree

from grammar_torch.runtime.torch_internals import gradient_may_be_seen
from tests.chart.oracle import assert_close
from tests.forking import child

# Torch itself needs most of these, so they are hidden only while the package is imported.
BOUND_AT_IMPORT = {
    "transforms": lambda patch: patch.delattr(torch._C, "_are_functorch_transforms_active"),
    "frames": lambda patch: patch.delattr(torch._C._dynamo.eval_frame, "set_eval_frame"),
    "dynamo": lambda patch: patch.delattr(torch._C, "_dynamo"),
    "exporting": lambda patch: patch.delattr(torch.compiler, "is_exporting"),
    "pytree": lambda patch: patch.delattr(_pytree, "register_pytree_node"),
    "threshold": lambda patch: patch.setattr(torch.ops, "aten", SimpleNamespace()),
}


def weights():
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(shape, generator=generator) for shape in [(2, 4, 2), (2, 2, 2), (2,)]]


def answers(compiles):
    gt = importlib.import_module("grammar_torch")
    terms, rules, root = weights()

    def log_z(terms):
        return gt.ParseDistribution(terms.tanh(), rules, root).log_partition.sum()

    trees = torch.func.vmap(lambda x: gt.ParseDistribution(x[None], rules, root).argmax)(terms)
    total = torch.compile(log_z, backend="eager") if compiles else log_z
    return [total(terms), torch.func.grad(log_z)(terms), trees.nodes]


def import_without(name):
    """In a child process: import the package afresh while a name is hidden, and use it."""
    compiles = name in ("frames", "dynamo")
    expected = answers(False)
    importlib.import_module("torch._dynamo" if compiles else "torch.export")
    for module in [each for each in sys.modules if each.startswith("grammar_torch")]:
        for library in filter(None, [vars(sys.modules.pop(module)).get("_library")]):
            library._destroy()
    with pytest.MonkeyPatch.context() as patch:
        BOUND_AT_IMPORT[name](patch)
        if name == "pytree":  # Its public replacement calls it under the same name.
            patch.setattr(_pytree, "__getattr__", only_for_torch, raising=False)
        importlib.import_module("grammar_torch.runtime.torch_internals")
        if name == "threshold":
            patch.undo()
        importlib.import_module("grammar_torch.chart")
    torch.testing.assert_close(answers(compiles), expected)


def only_for_torch(name, register=_pytree.register_pytree_node):
    if name == "register_pytree_node" and sys._getframe(1).f_globals["__name__"][:6] == "torch.":
        return register
    raise AttributeError(name)


@pytest.mark.parametrize("name", BOUND_AT_IMPORT)
def test_the_chart_works_without_a_name_that_it_binds_at_import(name, tmp_path, monkeypatch):
    monkeypatch.setenv("GRAMMAR_TORCH_BACKEND", "torch")
    with child(import_without, name, folder=tmp_path) as process:
        process.join(120)
        assert process.exitcode == 0


def missing(_):
    raise AttributeError


@pytest.mark.parametrize(
    "name",
    ["_is_checkpoint_valid", "_engine_run_backward", "_backward_hooks", "_saved_sizes", "_version"],
)
def test_the_chart_works_without_a_name_that_it_reads_later(name, monkeypatch):
    gt = importlib.import_module("grammar_torch")
    terms, table, root = weights()
    expected = gt.ParseDistribution(terms, table.repeat(2, 1, 1, 1), root).expected_counts.rules
    rules = table.requires_grad_().expand(2, -1, -1, -1)
    if name == "_is_checkpoint_valid":
        monkeypatch.delattr(torch.autograd, name)
    elif name == "_engine_run_backward":
        monkeypatch.delattr(torch.autograd.graph, name)
    elif name == "_saved_sizes":
        monkeypatch.setattr(
            torch.Tensor, "grad_fn", SimpleNamespace(name=rules.grad_fn.name), raising=False
        )
    else:
        monkeypatch.setattr(torch.Tensor, name, property(missing), raising=False)
    dist = gt.ParseDistribution(terms, rules, root)
    with torch.no_grad():
        assert torch.equal(dist.max, dist.max)
    dist.log_partition.sum().backward()
    assert_close(table.grad, expected.sum(0), 1e-5)
    total = gt.ParseDistribution(terms, rules, root).log_partition.sum()
    assert_close(torch.autograd.grad(total, rules)[0], expected, 1e-5)


@pytest.mark.parametrize(
    ("differentiate", "expected"),
    [
        (lambda total, leaf, middle: total.backward(), False),
        (lambda total, leaf, middle: torch.autograd.grad(total, leaf), False),
        (lambda total, leaf, middle: total.backward(inputs=[leaf]), False),
        (lambda total, leaf, middle: torch.autograd.grad(total, [leaf, middle]), True),
        (lambda total, leaf, middle: total.backward(inputs=[middle]), True),
        (lambda total, leaf, middle: torch.autograd.grad(total, get_gradient_edge(middle)), True),
    ],
)
def test_a_gradient_may_be_seen_only_if_the_caller_names_its_tensor(differentiate, expected):
    leaf, answers = torch.ones(2, requires_grad=True), []
    middle = leaf.expand(3, 2)
    total = middle.sum()
    total.register_hook(lambda _: answers.append(gradient_may_be_seen(middle)))
    differentiate(total, leaf, middle)
    assert answers == [expected]
