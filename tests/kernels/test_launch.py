"""Kernels in a real process: forks, Ctrl-C, and requests that cannot fit."""

import _thread
import itertools
import multiprocessing
import signal
import sys
import threading
import time

import pytest
import torch

import grammar_torch as gt
from grammar_torch.chart.backends.cpu import batch_calls, grammar_call
from grammar_torch.chart.backends.cpu.factored import levels, pruned, sweeps
from grammar_torch.errors import LimitError
from grammar_torch.kernels.cpu import cache, launch
from grammar_torch.kernels.cpu.plan import GRAPH
from grammar_torch.runtime import limits
from tests.chart.oracle import random_problem

pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks safely.")
def test_a_forked_child_runs_kernels_on_threads(on_kernels, monkeypatch):
    monkeypatch.setattr(batch_calls, "count_threads", lambda sentences, work: 2)
    scores = torch.randn(8, 11, 11)
    expected = gt.TreeCRF(scores).log_partition

    def agrees():
        return torch.equal(gt.TreeCRF(scores).log_partition, expected)

    child = multiprocessing.get_context("fork").Process(target=lambda: sys.exit(not agrees()))
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0 and agrees()


@pytest.fixture
def on_ctrl_c(monkeypatch):
    """Make every launch a long one, and return a function that sets the handler of Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("Only the main thread handles signals.")
    for module, name in [
        (batch_calls, "_LONG"),
        (grammar_call, "_LONG_CALL"),
        (levels, "_LONG_STEP"),
        (pruned, "_LONG_SEARCH"),
        (sweeps, "_LONG_SWEEP"),
    ]:
        monkeypatch.setattr(module, name, 0)
    monkeypatch.setattr(launch, "_SECONDS_BETWEEN_CHECKS", 0.001)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda handler: signal.signal(signal.SIGINT, handler)
    signal.signal(signal.SIGINT, before)


def one_long_sentence(kind):
    """Return the maker of a distribution whose passes take some milliseconds."""
    if kind in ("dense", "sparse"):
        layout, length = ((32, 32, 32), 120) if kind == "dense" else ((8, 8, 8), 100)
        problem = random_problem(0, [length], layout, kind)
        return problem.map(torch.Tensor.requires_grad_).distribution
    size, length = (1024, 30) if kind == "simple" else (48, 60)
    head, sides = None if kind == "simple" else torch.randn(size, size), torch.randn(2, size, size)
    terms, rules = torch.randn(1, length, size, requires_grad=True), gt.LowRankRules(head, *sides)
    return lambda: gt.ParseDistribution(terms, rules, torch.zeros(size))


@pytest.mark.parametrize(
    ("kind", "query"),
    [
        *itertools.product(
            ["dense", "sparse", "low-rank"], ["log_partition", "argmax", "backward"]
        ),
        ("simple", "argmax"),
    ],
)
def test_ctrl_c_stops_a_long_pass(kind, query, on_ctrl_c, on_kernels, monkeypatch):
    """The kernel sees the flag from the start, and so must take far less time than a whole pass."""
    make, run, seconds = one_long_sentence(kind), launch._run_interruptibly, []
    log_z = make().log_partition

    def ask():
        if query == "backward":
            return log_z.backward(retain_graph=True)
        return getattr(make(), query)

    def timed(work, stop, interrupts):
        def measured():
            if interrupts:
                _thread.interrupt_main()  # Like Ctrl-C on Windows, this ends no wait for a lock.
                deadline = time.monotonic() + 5
                while not stop.value and time.monotonic() < deadline:
                    time.sleep(0.001)
            began = time.thread_time()
            work()
            seconds.append(time.thread_time() - began)

        run(measured, stop)

    monkeypatch.setattr(launch, "_run_interruptibly", lambda *given: timed(*given, False))
    ask()
    whole = seconds[0]
    monkeypatch.setattr(launch, "_run_interruptibly", lambda *given: timed(*given, True))
    with pytest.raises(KeyboardInterrupt):
        ask()
    assert seconds[-1] < whole / 4


@pytest.mark.skipif(sys.platform == "win32", reason="It has no timer of CPU time.")
@pytest.mark.parametrize("query", ["log_partition", "argmax"])
def test_ctrl_c_stops_a_span_crf_within_a_sentence(query, on_ctrl_c, on_kernels):
    getattr(gt.TreeCRF(torch.zeros(1, 3, 3)), query)
    crf = gt.TreeCRF(torch.zeros(1, 2801, 2801))  # A whole pass takes seconds.
    before, began = signal.signal(signal.SIGPROF, signal.default_int_handler), time.process_time()
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_PROF, 0.1)
            getattr(crf, query)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
    assert time.process_time() - began < 0.6


def test_a_signal_handler_gets_scratch_memory_of_its_own(on_ctrl_c):
    """It may use the chart, to validate or to save a model, while a long kernel is running."""
    ours, theirs, is_handled = launch.reusable_memory("scratch", 100), [], threading.Event()

    def handle(*_):
        theirs.append(launch.reusable_memory("scratch", 100))
        is_handled.set()

    on_ctrl_c(handle)
    launch._run_interruptibly(lambda: (_thread.interrupt_main(), is_handled.wait(5)), None)
    assert theirs[0][1] != ours[1] == launch.reusable_memory("scratch", 100)[1]


@pytest.mark.parametrize(
    ("shape", "is_broadcast", "query"),
    [
        ((4, 31, 31, 600), True, "argmax"),
        ((4, 31, 31, 600), False, "label_marginals"),
        ((2000, 31, 31), False, "span_marginals"),
    ],
)
def test_a_copy_or_a_gradient_of_span_scores_that_cannot_fit_is_refused(
    shape, is_broadcast, query, monkeypatch
):
    monkeypatch.setattr(limits, "room_on", lambda device: 5 * 2**20)
    monkeypatch.setattr(limits, "_granted", {})
    monkeypatch.setenv("GRAMMAR_TORCH_BACKEND", "numba")
    scores = torch.zeros(()).expand(shape) if is_broadcast else torch.zeros(shape)
    with pytest.raises(LimitError, match="A table of the chart"):
        getattr(gt.TreeCRF(scores), query)


def test_a_path_object_in_sys_path_does_not_stop_the_compiler(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "path", [*sys.path, tmp_path])
    assert cache._compile(GRAPH)


def test_too_many_samples_are_refused_before_their_noise_is_drawn(monkeypatch):
    monkeypatch.setattr(torch, "rand", lambda *_, **__: pytest.fail("It drew the noise."))
    with pytest.raises(LimitError, match="10,000,000,000 tree"):
        gt.TreeCRF(torch.zeros(1, 41, 41)).sample((10**10,))
