"""When the Triton kernels are trusted, and what a step on them asks of a device."""

import os
import subprocess
import sys

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import grammar_torch as gt
from benchmarks import launches
from grammar_torch.chart.backends import selection
from grammar_torch.chart.backends.gpu import backend, launching, self_check
from grammar_torch.chart.backends.protocol import Query
from grammar_torch.chart.backends.torch_path import DEFINITION
from grammar_torch.errors import ConfigError, GrammarTorchWarning, LimitError
from tests.chart.oracle import assert_close, random_problem
from tests.chart.test_on_a_device import assert_as_on_cpu, log_z_and_counts, on_device
from tests.interpreter import KERNEL_DEVICE, TRITON, only_in_sweep, triton_on_stand_in
from tests.kernels.gpu.recorder import SOURCE
from tests.stand_in import DEVICE

interpreted = pytest.mark.skipif(KERNEL_DEVICE != "cpu", reason="it needs Triton's interpreter")


@pytest.fixture
def first_use(on_triton, monkeypatch):
    """No kernel has been tried yet, and the back end is chosen as on a GPU."""
    monkeypatch.setattr(TRITON, "_checked", set())
    monkeypatch.setattr(TRITON, "_failed", set())
    monkeypatch.delenv("GRAMMAR_TORCH_BACKEND")
    monkeypatch.setattr(selection, "BACKENDS", [TRITON, DEFINITION])
    monkeypatch.setattr(TRITON, "is_preferred", lambda *_: True)
    yield
    monkeypatch.undo()


def simple_grammar():
    return random_problem(0, (3, 2), "disjoint", "headless", device=KERNEL_DEVICE)


def cannot_build(*_, **__):
    raise RuntimeError("at 1:1:\nFailed to find C compiler")


@pytest.mark.parametrize("fault", ["no compiler", "no Triton", "wrong gradient"])
def test_a_kernel_that_fails_leaves_the_device_to_torch(
    fault, first_use, on_triton, passes, monkeypatch
):
    launch, problem = launching.launch, simple_grammar()

    def slightly_wrong(kernel, grid, *arguments, **constants):
        launch(kernel, grid, *arguments, **constants)
        if kernel.__name__ == "factored_outside":
            arguments[-2].mul_(1.001)

    with monkeypatch.context() as patch, pytest.warns(GrammarTorchWarning) as warnings:
        if fault == "no Triton":
            patch.delattr(sys.modules[backend.__package__], "dense")
            patch.setitem(sys.modules, f"{backend.__package__}.dense", None)
        patch.setattr(
            launching, "launch", cannot_build if fault == "no compiler" else slightly_wrong
        )
        log_z, _ = problem.distribution().log_partition, problem.distribution().argmax
    reason = {
        "no compiler": "(Failed to find C",
        "no Triton": "import",
        "wrong gradient": "differs",
    }
    (warning,) = (each for each in warnings if each.category is GrammarTorchWarning)
    assert reason[fault] in str(warning.message)
    assert {each.backend for each in passes} == {"torch"}

    monkeypatch.setenv("GRAMMAR_TORCH_BACKEND", "triton")
    with pytest.raises(ConfigError, match="triton, but that back end cannot run here"):
        _ = problem.distribution().log_partition
    TRITON._failed.clear()
    assert_close(problem.distribution().log_partition, log_z)


@pytest.mark.filterwarnings("error::grammar_torch.errors.GrammarTorchWarning")
def test_the_check_runs_once_and_the_caller_does_not_notice(first_use, monkeypatch):
    problem, checks = simple_grammar().map(lambda tensor: tensor.float().requires_grad_()), []
    compare, state = self_check.compare, torch.get_rng_state()
    monkeypatch.setattr(self_check, "compare", lambda *case: checks.append(compare(*case)))

    def loss(*tensors):
        return problem.with_tensors(tensors).distribution().log_partition.sum()

    with torch.autocast(KERNEL_DEVICE, torch.bfloat16), gt.without_sync() as deferred:
        checkpoint(loss, *problem.tensors, use_reentrant=False).backward()
    assert len(checks) == 1 and not deferred.failed and torch.equal(state, torch.get_rng_state())
    assert_close(problem.terms.grad.sum(), 5, 1e-5)


@pytest.mark.parametrize("query", [Query.LOG_PARTITION, Query.VITERBI])
@pytest.mark.parametrize("kind", self_check.SIZES)
@only_in_sweep
def test_the_check_that_a_gpu_gets(kind, query, on_triton):
    case = query, kind, torch.float32, torch.device(KERNEL_DEVICE), self_check.SIZES[kind]
    self_check.compare(backend.passes_of, *case)


@interpreted
@pytest.mark.parametrize("kind", ["dense", "per_sentence", "low_rank", "headless"])
def test_a_step_without_sync_neither_waits_nor_uploads(kind):
    problem = random_problem(0, (4, 2), "disjoint", kind, "mask", "plain")
    with triton_on_stand_in() as counts:
        there = on_device(problem)
        there.lengths, there.mask = (
            torch.tensor(problem.lengths).to(DEVICE),
            problem.mask.to(DEVICE),
        )
        counts.clear()
        with gt.without_sync() as checks:
            found = log_z_and_counts(there.distribution(), there.tensors)
            crf = gt.TreeCRF(there.span_scores, there.lengths)
            assert crf.span_marginals.device == crf.argmax.nodes.device == DEVICE
            if kind != "low_rank":  # Its factors are multiplied out.
                assert there.distribution().argmax.nodes.device == DEVICE
        assert set(counts) == {"launches"} and not checks.failed
        with gt.use_kernels(False):
            assert_as_on_cpu(found, problem)


@interpreted
def test_brackets_cost_one_upload_and_no_wait_and_skip_the_spans_that_cross_them(on_triton):
    problem = random_problem(0, (8,), "disjoint", "headless")
    problem.brackets = [[(0, 4), (4, 8), (0, 2), (2, 4), (4, 6), (6, 8)]]
    with triton_on_stand_in() as counts:
        there = on_device(problem)
        counts.clear()
        log_z_and_counts(there.distribution(), there.tensors)
    assert (counts["uploads"], counts["waits"]) == (1, 1)
    assert on_triton["factored_inside"] == 3


@interpreted
@pytest.mark.parametrize(
    ("work", "most"), [(work, 25 if "TreeCRF" in work else 400) for work in launches.WORK]
)
def test_launches_at_40_tokens(work, most):
    counts = launches.count(launches.with_triton, work)
    assert 10 < counts["launches"] <= most


@interpreted
def test_the_counts_are_the_same_when_the_kernels_compute():
    step = "Dense rules, 30 / 60 symbols", 1, 3
    assert launches.count(triton_on_stand_in, *step) == launches.count(launches.with_triton, *step)


def test_memory_kept_for_backward_is_far_less_than_the_splits():
    assert 0.6e9 < launches.bytes_kept(16, 40, 4096, 8192) < 2.5e9


@interpreted
def test_a_chart_that_cannot_fit_is_refused(on_triton, limit_memory):
    _ = simple_grammar().distribution().log_partition
    limit_memory(2**26)
    terms, factor = torch.zeros(64, 60, 256), torch.zeros(256, 256)
    with pytest.raises(LimitError, match="A chart of 117,120 spans"):
        _ = gt.ParseDistribution(
            terms, gt.LowRankRules(None, factor, factor), factor[0]
        ).log_partition


_SCRIPT = """
import sys, torch, grammar_torch as gt
crf = gt.TreeCRF(torch.zeros(1, 5, 5))
with gt.use_kernels(False):
    crf.span_marginals
assert "triton" not in sys.modules
assert crf.count == 5 and "triton.runtime.interpreter" in sys.modules
"""


@pytest.mark.slow
def test_two_variables_run_the_interpreter_and_nothing_sooner_imports_triton():
    variables = os.environ | {"GRAMMAR_TORCH_BACKEND": "triton", "TRITON_INTERPRET": "1"}
    subprocess.run([sys.executable, "-c", _SCRIPT], env=variables, check=True)


@pytest.mark.slow
def test_every_kernel_builds_for_four_gpus():
    """The table of registers and spills is in the test's output. `make triton` builds the rest."""
    targets = ["sm_75:float32", "sm_80:float32", "sm_90:float64", "gfx942:float32"]
    command = [sys.executable, "-m", "benchmarks.gpu_builds", *targets]
    print(table := subprocess.check_output(command, text=True))
    source = "".join(path.read_text("utf-8") for path in SOURCE.glob("*.py"))
    for definition in source.split("@kernel\ndef ")[1:]:
        assert table.count(f"| {definition.partition('(')[0]} |") == len(targets)


def test_lightning_trains_the_same_grammar_on_the_kernels(on_triton):
    def trained(kernels):
        sentences = [gt.Sentence(tuple(words)) for words in ("abc", "bc")]
        sizes = {"preterminals": 3, "rank": 3, "embedding": 4}
        options = {"iterations": 1, "restarts": 1, "device": KERNEL_DEVICE, "kernels": kernels}
        return gt.induce(
            sentences, 2, grammar="low-rank", sizes=sizes, terminals="words", **options
        )

    ours = trained(True)
    assert on_triton["factored_outside"]
    with gt.use_kernels(False):
        terms = [
            each(torch.tensor([[0, 1]]), torch.tensor([2])).terms for each in (ours, trained(False))
        ]
    assert_close(terms[0], terms[1].detach(), 1e-3)
