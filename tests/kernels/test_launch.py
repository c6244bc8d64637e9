"""Kernels in a real process: forks, Ctrl-C, and requests that cannot fit."""

import multiprocessing
import signal
import sys
import threading

import pytest
import torch

import grammar_torch as gt
from grammar_torch.chart.backends.cpu import batch_calls
from grammar_torch.errors import LimitError
from grammar_torch.kernels.cpu import cache, launch
from grammar_torch.kernels.cpu.plan import GRAPH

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


@pytest.mark.skipif(sys.platform == "win32", reason="It has no signals for threads.")
def test_ctrl_c_stops_a_long_kernel_before_it_is_done(monkeypatch):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("Only the main thread receives signals.")
    scores, run, claimed = torch.zeros(1, 400, 400).expand(100, -1, -1), launch._run, []

    def interrupted(*arguments):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        run(*arguments)

    def counting(variant, threads, values, *rest):
        try:
            launch.launch(variant, threads, values, *rest)
        finally:
            claimed.append(batch_calls.ctypes.c_int64.from_address(values["claimed"]).value)

    monkeypatch.setattr(launch, "_run", interrupted)
    monkeypatch.setattr(batch_calls, "launch", counting)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            gt.TreeCRF(scores).log_partition.sum()
    finally:
        signal.signal(signal.SIGINT, before)
    assert claimed[0] < len(scores)


def test_a_path_object_in_sys_path_does_not_stop_the_compiler(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "path", [*sys.path, tmp_path])
    assert cache._compile(GRAPH)


def test_too_many_samples_are_refused_before_their_noise_is_drawn(monkeypatch):
    monkeypatch.setattr(torch, "rand", lambda *_, **__: pytest.fail("It drew the noise."))
    with pytest.raises(LimitError, match="10,000,000,000 tree"):
        gt.TreeCRF(torch.zeros(1, 41, 41)).sample((10**10,))
