"""Which back end answers: the list's order, the environment, and `use_kernels`."""

import sys
import threading
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import grammar_torch as gt
from grammar_torch.chart.backends import selection
from grammar_torch.errors import ConfigError

pytestmark = pytest.mark.chooses_its_back_end

ONE_SYMBOL = torch.zeros(2, 4, 1), torch.zeros(1, 1, 1), torch.zeros(1)


@pytest.fixture(autouse=True)
def unforced(monkeypatch):
    """Nothing is forced here, and a call for the whole process ends with the test."""
    monkeypatch.delenv("GRAMMAR_TORCH_BACKEND", raising=False)
    monkeypatch.delenv("GRAMMAR_TORCH_KERNELS", raising=False)
    monkeypatch.setattr(selection, "_calls_for_process", deque())


@pytest.fixture
def used(passes):
    """Run some work, and return the names of the back ends that it used."""

    def run(work=lambda: gt.ParseDistribution(*ONE_SYMBOL).log_partition):
        passes.clear()
        work()
        return {each.backend for each in passes}

    return run


def in_a_thread(work):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


def test_the_setting_overrides_the_environment(used, monkeypatch):
    assert used() == {"numba"}
    with gt.use_kernels(False):
        assert used() == {"torch"}
        with gt.use_kernels(None):
            assert used() == {"torch"}
    quick = {"restarts": 1, "iterations": 1}
    assert used(lambda: gt.induce(gt.toy_treebank(5), 2, **quick)) == {"numba"}
    assert used(lambda: gt.induce(gt.toy_treebank(5), 2, kernels=False, **quick)) == {"torch"}
    monkeypatch.setenv("GRAMMAR_TORCH_KERNELS", "0")
    assert used() == {"torch"}
    with gt.use_kernels(True):
        assert used() == {"numba"}


def test_a_forced_back_end_takes_what_it_serves_and_no_more(used, monkeypatch):
    large = torch.zeros(1, 2, 129), torch.zeros(129, 129, 129), torch.zeros(129)
    low_rank = ONE_SYMBOL[0], gt.LowRankRules(None, *torch.zeros(2, 2, 1, 1)), ONE_SYMBOL[2]
    assert used(lambda: gt.ParseDistribution(*large).log_partition) == {"torch"}
    monkeypatch.setenv("GRAMMAR_TORCH_BACKEND", "numba")
    monkeypatch.setenv("GRAMMAR_TORCH_KERNELS", "0")
    assert used(lambda: gt.ParseDistribution(*large).log_partition) == {"numba"}
    assert used(lambda: gt.ParseDistribution(*low_rank).log_partition) == {"torch"}
    with gt.use_kernels(False):
        assert used() == {"torch"}
    monkeypatch.setenv("GRAMMAR_TORCH_BACKEND", "torch")
    with gt.use_kernels(True):
        assert used() == {"torch"}
    monkeypatch.setenv("GRAMMAR_TORCH_BACKEND", "cython")
    with pytest.raises(ConfigError, match=r"BACKEND is 'cython'. Give numba or triton or torch"):
        used()


def test_kernels_serve_a_step_without_sync(used):
    with gt.without_sync() as checks:
        assert used() == {"numba"}
    assert not checks.failed


def test_a_block_holds_for_its_thread_and_a_plain_call_for_the_process(used):
    with gt.use_kernels(False):
        assert in_a_thread(used) == {"numba"}
        gt.use_kernels(True)
        assert used() == {"numba"}
    gt.use_kernels(False)
    assert used() == in_a_thread(used) == {"torch"}
    with gt.use_kernels(True):
        assert used() == {"numba"} and in_a_thread(used) == {"torch"}
    assert used() == {"torch"}


def test_a_thread_never_sees_a_block_that_another_is_about_to_enter(passes):
    done, interval = threading.Event(), sys.getswitchinterval()

    def enter_and_leave():
        while not done.is_set():
            with gt.use_kernels(False):
                pass

    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(2) as pool:
            pool.submit(enter_and_leave), pool.submit(enter_and_leave)
            try:
                for _ in range(100):
                    _ = gt.ParseDistribution(*ONE_SYMBOL).log_partition
            finally:
                done.set()
    finally:
        sys.setswitchinterval(interval)
    assert [each.backend for each in passes] == ["numba"] * 100
