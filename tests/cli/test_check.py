import sys

import pytest
import torch

from grammar_torch.chart.backends.protocol import Backend, Query
from grammar_torch.chart.backends.selection import BACKENDS
from grammar_torch.chart.backends.torch_path import DEFINITION, TorchBackend
from grammar_torch.chart.check import cases, comparisons, report, times
from grammar_torch.chart.semirings import Max
from grammar_torch.runtime import timing
from tests.stand_in import DEVICE, stand_in


@pytest.fixture
def check(cli, monkeypatch):
    """Run the command for one kind of rules, at tiny sizes."""
    tiny = cases.Size((3, 3), 2, 3)
    for module in report, times:
        monkeypatch.setattr(module, "timed_size", lambda *_: tiny)
    monkeypatch.setattr(comparisons, "_SMALL", cases.Size((6, 1, 3), 2, 3))
    monkeypatch.setattr(times, "in_turns", lambda *works, turns: [0.001] * len(works))

    def run(kind, device="cpu"):
        monkeypatch.setattr(report, "KINDS", [kind])
        return cli("check", "--device", device)

    return run


def rows(text):
    return [line[2:-2].split(" | ") for line in text.splitlines() if line.startswith("| ")]


def test_every_query_is_compared():
    assert set(comparisons.QUERIES) == set(Query)


@pytest.mark.parametrize("kind", cases.KINDS)
def test_a_sound_machine_passes(kind, check):
    status, out, _ = check(kind)
    assert status == 0 and out.endswith("All agree.\n") and "Error" not in out
    assert torch.__version__ in out
    assert [kind, "torch", "enumeration", str(len(Query))] in [row[:4] for row in rows(out)]
    if "span" in kind or "dense" in kind:
        assert rows(out)[-1][-3:] == ["1.00"] * 3
        assert [kind, "numba", "numba"] in [row[:3] for row in rows(out)]


class Faulty(TorchBackend):
    """The definition under another name, for one query, with one pass spoilt."""

    name = "faulty"

    def __init__(self, query, method, spoil):
        self.query, right = query, getattr(self, method)
        setattr(self, method, lambda *arguments: spoil(right(*arguments)))

    def serves(self, query, weights):
        return query is self.query


def steeper(estimate):
    return estimate._replace(
        value=1.01 * estimate.value - 0.01 * estimate.value.detach().nan_to_num()
    )


def higher(chart):
    return chart._replace(value=chart.value._replace(rows=chart.value.rows + 0.01))


def first_only(trees):
    return trees._replace(nodes=trees.nodes[:1].expand_as(trees.nodes))


def symbol_zero(trees):
    return trees._replace(nodes=trees.nodes * torch.tensor([1, 1, 0]))


@pytest.mark.parametrize(
    ("query", "method", "spoil", "reason"),
    [
        (Query.LOG_PARTITION, "inside", steeper, "an error of"),
        (Query.VITERBI, "viterbi", symbol_zero, "an error of"),
        (Query.K_BEST, "viterbi", first_only, "an error of"),
        (Query.SAMPLE, "sample", first_only, "an error of"),
        (Query.LOG_CHART, "log_chart", higher, "an error of"),
        (Query.DERIVABLE, "derivable", torch.ones_like, "an error of"),
        (Query.VITERBI, "viterbi", lambda _: 1 / 0, "ZeroDivisionError"),
        (Query.VITERBI, "prepare", lambda _: None, "it cannot run here"),
    ],
)
def test_a_wrong_back_end_fails_by_name(query, method, spoil, reason, check, monkeypatch):
    idle = type("Idle", (Backend,), {"name": "faulty", "serves": lambda *_: False})()
    monkeypatch.setattr(comparisons, "QUERIES", {query: comparisons.QUERIES[query]})
    BACKENDS[:0] = idle, Faulty(query, method, spoil)
    try:
        status, out, _ = check("labelled span CRF")
    finally:
        del BACKENDS[:2]
    assert status == 1 and [row[1] for row in rows(out) if row[-1] == "FAILED"] == ["faulty"]
    assert f"- faulty, labelled span CRF, {report.QUERIES[query]}, torch.float32: {reason}" in out


def test_a_wrong_definition_fails_even_if_it_is_alone(check, monkeypatch):
    monkeypatch.setattr(comparisons, "BACKENDS", [DEFINITION])
    monkeypatch.setattr(Max, "dot", lambda _, left, right: (left + right).amin(-2))
    status, out, _ = check("simple")
    assert status == 1 and "- torch, simple, best tree" in out


def test_a_device_with_no_float64_and_a_machine_with_no_peer(check, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_struct", None)
    with stand_in(float64=False):
        status, out, _ = check("span CRF", DEVICE)
    compared = [(row[1], row[2], row[5]) for row in rows(out) if row[-1] == "ok"]
    assert compared == [("torch", "enumeration", "-"), ("torch", "torch on the CPU", "-")]
    assert status == 0 and "pip install torch-struct" in out and "torch-struct (ms)" not in out


def test_a_missing_device_is_refused(check):
    status, out, err = check("dense", "cuda:99")
    assert (status, out) == (2, "") and "device is cuda:99" in err


def test_the_clock_waits_for_the_gpu(monkeypatch):
    now, queued = [0.0], []

    def synchronize():
        now[0] += sum(queued)
        queued.clear()

    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "synchronize", synchronize)
    monkeypatch.setattr(timing.time, "perf_counter", lambda: now[0])
    queued.append(100.0)  # Earlier work must not count.
    assert timing.in_turns(lambda: queued.append(1.0), lambda: queued.append(2.0)) == [1, 2]
