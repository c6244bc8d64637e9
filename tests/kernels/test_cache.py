"""Compiling once, keeping the result, and doing without."""

import sys
import threading
from types import SimpleNamespace

import pytest
import torch

import grammar_torch as gt
from grammar_torch.errors import ConfigError
from grammar_torch.kernels.cpu import cache, launch
from grammar_torch.kernels.cpu.plan import GRAPH

ONE_SYMBOL = torch.zeros(2, 4, 1), torch.zeros(1, 1, 1), torch.zeros(1)


@pytest.fixture
def compiled(monkeypatch, tmp_path):
    """A new process's state, with empty folders and a compiler that counts its calls."""
    code, calls = cache._object_code(GRAPH), []
    monkeypatch.setattr(cache, "_compile", lambda variant: calls.append(variant) or code)
    monkeypatch.setattr(cache, "_addresses", {})
    monkeypatch.setattr(cache, "_failures", [])
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    cache._toolchain.cache_clear()
    yield calls
    cache._toolchain.cache_clear()


def load_afresh():
    cache._addresses.clear()
    return cache.available(GRAPH)


def test_a_kernel_is_compiled_once_and_again_only_if_its_file_is_damaged(compiled, tmp_path):
    assert load_afresh() and load_afresh() and len(compiled) == 1
    (path,) = tmp_path.rglob("*.kernel")
    path.write_bytes(path.read_bytes()[:-9])
    assert load_afresh() and load_afresh() and len(compiled) == 2


def test_a_folder_that_cannot_be_written_is_passed_over(compiled, tmp_path, monkeypatch, capsys):
    (tmp_path / "file").touch()
    folders = [tmp_path / "file" / "below", tmp_path / "second"]
    monkeypatch.setattr(cache, "_folders", lambda: folders)
    assert load_afresh() and load_afresh() and len(compiled) == 1
    del folders[1]
    assert load_afresh() and "NUMBA_CACHE_DIR" in capsys.readouterr().err


def test_without_numba_the_torch_path_answers_after_one_warning(compiled, monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    with pytest.warns(gt.GrammarTorchWarning, match="Numba is not installed") as caught:
        counts = [gt.ParseDistribution(*ONE_SYMBOL).count.tolist() for _ in range(2)]
    assert counts == [[5, 5]] * 2 and len(caught) == 1


def test_a_compile_says_so_and_a_broken_numba_is_named(tmp_path, monkeypatch, capsys):
    (tmp_path / "numba.py").write_text("raise ImportError('needs another NumPy')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(RuntimeError, match="needs another NumPy"):
        cache._compile(GRAPH)
    assert "Compiling" in capsys.readouterr().err


def test_a_forced_back_end_that_cannot_compile_is_an_error(compiled, monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.setenv("GRAMMAR_TORCH_BACKEND", "numba")
    with pytest.warns(gt.GrammarTorchWarning), pytest.raises(ConfigError, match="cannot run here"):
        _ = gt.ParseDistribution(*ONE_SYMBOL).count


def test_a_pass_launches_a_compiled_kernel_without_importing_numba(on_kernels):
    with torch.profiler.profile() as profile:
        assert gt.ParseDistribution(*ONE_SYMBOL).count.tolist() == [5, 5]
    assert "grammar_torch::dense_inside" in {event.name for event in profile.events()}
    assert "numba" not in sys.modules


def test_python_threads_give_the_same_bits_as_torchs_and_may_call_at_once(on_kernels, monkeypatch):
    terms, rules, root = torch.randn(6, 15, 5), torch.randn(5, 5, 5), torch.randn(5)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    results = []

    def count():
        results.append(gt.ParseDistribution(terms, rules, root).expected_counts.rules)

    count()
    monkeypatch.setattr(launch, "_openmp", lambda: None)
    callers = [threading.Thread(target=count) for _ in range(4)]
    for step in (threading.Thread.start, threading.Thread.join):
        for caller in callers:
            step(caller)
    assert len(results) == 5 and all(torch.equal(each, results[0]) for each in results)


def test_only_the_wait_for_a_missing_kernel_is_counted(compiled, monkeypatch):
    monkeypatch.setattr(cache, "_waits", [])
    monkeypatch.setattr(cache, "time", SimpleNamespace(perf_counter=lambda: 7 * len(compiled)))
    assert load_afresh() and cache.available(GRAPH) and cache.seconds_waited() == 7
