import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from grammar_torch.corpus import Vocabulary
from grammar_torch.errors import LimitError
from grammar_torch.grammar import PCFG
from grammar_torch.runtime import host_memory, limits

CPU, GPU, MB = torch.device("cpu"), torch.device("cuda:0"), 2**20


@pytest.fixture(autouse=True)
def nothing_granted(monkeypatch):
    monkeypatch.setattr(limits, "_granted", {})


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Lays out the files of /proc and of a cgroup mount."""
    monkeypatch.setattr(host_memory, "_PROC", tmp_path / "proc")

    def lay_out(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text).format(mount=tmp_path / "groups"))

    return lay_out


def test_the_tightest_cgroup_above_the_process_counts(system):
    system(
        {
            "proc/self/cgroup": "0::/jobs/7/step\n",
            "proc/self/mountinfo": "30 20 0:25 / {mount} rw shared:4 - cgroup2 cgroup2 rw\n",
            "groups/jobs/7/step/memory.max": "max\n",
            "groups/jobs/7/memory.max": 800 * MB,
            "groups/jobs/7/memory.stat": f"anon {420 * MB}\nfile {290 * MB}\n",
            "groups/jobs/memory.max": 1000 * MB,
            "groups/jobs/8/memory.max": MB,
        }
    )
    assert (host_memory.host_limit(), host_memory.host_free()) == (800 * MB, 300 * MB)
    limits.require_bytes(300 * MB, CPU, "It", "Shrink it")
    with pytest.raises(LimitError, match=r"^It needs about 301 MB, .* 300 MB\. Shrink it\.$"):
        limits.require_bytes(301 * MB, CPU, "It", "Shrink it")


@pytest.mark.parametrize(("root", "folder"), [("/", "groups/pod/a"), ("/pod/a", "groups")])
def test_a_first_version_cgroup_is_found_on_a_host_and_in_a_container(system, root, folder):
    system(
        {
            "proc/self/cgroup": "5:cpu:/other\n4:memory:/pod/a\n",
            "proc/self/mountinfo": f"36 32 0:33 {root} {{mount}} rw - cgroup cgroup rw,memory\n",
            f"{folder}/memory.limit_in_bytes": 400 * MB,
        }
    )
    assert limits.room_on(CPU) == 300 * MB


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_limit_on_address_space_counts_what_is_mapped_already():
    import resource

    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (mapped + 200 * MB, before[1]))
    try:
        limits.require_bytes(100 * MB, CPU, "It", "Shrink it")
        with pytest.raises(LimitError):
            limits.require_bytes(300 * MB, CPU, "It", "Shrink it")
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def test_a_gpu_offers_what_is_free_and_what_torch_can_reuse_and_is_seldom_asked(monkeypatch):
    asked = []
    answers = {
        "get_device_properties": lambda _: SimpleNamespace(total_memory=8000 * MB),
        "mem_get_info": lambda _: asked.append(1) or (100 * MB, 8000 * MB),
        "memory_reserved": lambda _: 500 * MB,
        "memory_allocated": lambda _: 300 * MB,
    }
    for name, answer in answers.items():
        monkeypatch.setattr(torch.cuda, name, answer)
    monkeypatch.setattr(limits, "time", SimpleNamespace(monotonic=lambda: 0.0))
    for size in (1, 20, 20, 30):
        limits.require_bytes(size * MB, GPU, "It", "Shrink it")
    assert len(asked) == 1
    with pytest.raises(LimitError, match="cuda:0 has room for 300 MB"):
        limits.require_bytes(400 * MB, GPU, "It", "Shrink it")


def test_requests_that_each_fit_are_refused_once_they_are_all_kept(monkeypatch):
    kept = []
    monkeypatch.setattr(limits, "host_free", lambda: 1000 * MB - sum(kept))
    with pytest.raises(LimitError):
        for _ in range(100):
            limits.require_bytes(30 * MB, CPU, "It", "Shrink it")
            kept.append(30 * MB)
    assert sum(kept) == 990 * MB


def test_too_many_trees_are_refused_and_many_are_found_a_sentence_at_a_time(limit_memory):
    limit_memory(10 * MB)
    grammar = PCFG.random(Vocabulary(["a"]), 8)
    with pytest.raises(LimitError, match=r"1,000,000 tree.*--k-best"):
        grammar.parse_all([["a"] * 3], k_best=10**6)
    parses = grammar.parse_all([["a"] * 3] * 12, k_best=300)
    assert [len(parse.k_best) for parse in parses] == [300] * 12
