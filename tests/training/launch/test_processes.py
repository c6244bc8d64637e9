"""Two processes against one. All traffic is on loopback."""

import socket
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import torch.distributed as distributed
from torch.distributed.run import main as torchrun

from grammar_torch.corpus import write_corpus
from grammar_torch.grammar import load_grammar
from grammar_torch.training import Run, Settings
from grammar_torch.training.launch.processes import run_distributed
from grammar_torch.training.runs.folder import RunFolder
from tests.forking import START_METHOD, child
from tests.training.reference import assert_same_grammar, toy_corpus

NODE = Path(__file__).parents[1] / "node.py"
# Five sentences, all 101, and then batches so small that a process often has no share.
SETTINGS = {
    "nonterminals": 3,
    "restarts": 4,
    "trial_iterations": 1,
    "iterations": 2,
    "precision": "64-true",
    "stages": [
        {"sample": 5, "time_limit": 1000},
        {},
        {"method": "stepwise", "sample": 5, "batch_size": 2},
        {"method": "gradient", "sample": 5, "batch_size": 2, "patience": 2},
    ],
}


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    write_corpus(toy_corpus(101), folder / "train.jsonl", "jsonl")
    write_corpus(toy_corpus(5, seed=1), folder / "valid.jsonl", "jsonl")
    run = Run(folder / "train.jsonl", valid=folder / "valid.jsonl", out=folder / "run", **SETTINGS)
    run.fit()
    return run


def assert_same_run(path, alone):
    folder = RunFolder(path)
    assert_same_grammar(load_grammar(folder.grammar), alone.grammar, 1e-6)
    for row, expected in zip(folder.read_rows(1000), alone.history, strict=True):
        assert row | {"seconds": 0} == pytest.approx(expected | {"seconds": 0}, abs=1e-6)


@pytest.mark.slow
def test_two_processes_give_the_grammar_and_scores_of_one(alone, tmp_path, cli):
    outcome = cli("train", "--config", alone.folder.config, "--devices", 2, "--out", tmp_path)
    assert outcome.status == 0
    assert Settings.create(tmp_path / "config.yaml").devices == 2
    assert_same_run(tmp_path, alone)


@pytest.mark.slow
def test_two_torchrun_nodes_do_too_and_only_the_first_writes(alone, tmp_path):
    with socket.socket() as probe, socket.socket() as second:
        probe.bind(("127.0.0.1", 0))
        second.bind(("127.0.0.1", 0))
        port, spare_port = probe.getsockname()[1], second.getsockname()[1]
    launch = f"--nnodes 2 --master-addr 127.0.0.1 --master-port {port} --run-path"
    launch = [*launch.split(), f"--start-method={START_METHOD}"]
    train = [str(NODE), "train", f"--config={alone.folder.config}"]
    environment = {
        "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
        "SPARE_PORT": str(spare_port),
    }
    (folder := tmp_path / "work").mkdir()
    outputs = [tmp_path / f"printed{n}" for n in range(2)]
    with ExitStack() as stack:
        nodes = []
        for n, output in enumerate(outputs):
            words = [*launch, f"--node-rank={n}", *train, f"--out=node{n}"]
            node = child(torchrun, words, folder=folder, environment=environment, output=output)
            nodes.append(stack.enter_context(node))
        for node in nodes:
            node.join(600)
        assert [node.exitcode for node in nodes] == [0, 0]
    assert outputs[0].read_text() and not outputs[1].read_text()
    assert [path.name for path in folder.iterdir()] == ["node0"]
    assert_same_run(folder / "node0", alone)


@pytest.mark.parametrize("change", ["removed", "new signature"])
def test_a_job_runs_without_torchs_private_get_backend(change, tmp_path, monkeypatch):
    environment = {"TORCHELASTIC_RUN_ID": "test", "WORLD_SIZE": "1", "LOCAL_WORLD_SIZE": "1"}
    environment |= {"RANK": "0", "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    distributed.init_process_group("gloo", (tmp_path / "store").as_uri(), world_size=1, rank=0)
    try:
        with monkeypatch.context() as patch:  # torch needs the name to make and destroy a group.
            if change == "removed":
                patch.delattr(distributed.ProcessGroup, "_get_backend", raising=False)
            else:
                patch.setattr(distributed.ProcessGroup, "_get_backend", lambda _: 0, raising=False)
            assert run_distributed(lambda processes: processes.size, 1) == 1
    finally:
        distributed.destroy_process_group()
