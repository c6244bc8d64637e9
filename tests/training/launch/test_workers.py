"""A process is lost at each point of a run. All traffic is on loopback."""

import multiprocessing
import os
import sys
import time
from importlib import import_module

import psutil
import pytest
import torch

from grammar_torch.errors import ConfigError, TrainingError
from grammar_torch.training import induce
from grammar_torch.training.launch import workers
from grammar_torch.training.launch.processes import run_distributed
from tests.forking import START_METHOD, child
from tests.training.launch import faults
from tests.training.reference import assert_same_grammar, toy_corpus

pytestmark = pytest.mark.slow
KILLED = r"Process 2 of 2 \(rank 1\) was killed by SIGKILL.* memory .*--resume"


class ForkedWorker:
    """Stands for `Popen`, so that a worker need not import torch again."""

    def __init__(self, command, **_):
        (job_out, job_in), (ready_out, ready_in) = os.pipe(), os.pipe()
        self.process = multiprocessing.get_context("fork").Process(
            target=self.work, args=(command[-1], job_out, ready_in)
        )
        self.process.start()
        os.close(job_out)
        os.close(ready_in)
        self.stdin, self.stdout = os.fdopen(job_in, "wb"), os.fdopen(ready_out, "rb")
        self.kill = self.process.kill

    @staticmethod
    def work(report, job, ready):
        torch.set_num_threads(1)
        sys.argv, sys.stderr = ["-c", report], sys.__stderr__
        sys.stdin, sys.stdout = os.fdopen(job), os.fdopen(ready, "w")
        workers.worker_main()

    def poll(self):
        self.returncode = self.process.exitcode
        return self.returncode

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.join()
        self.stdout.close()


@pytest.fixture(autouse=True)
def quickly_and_without_orphans(monkeypatch):
    monkeypatch.setattr(workers, "GRACE_SECONDS", 0.5)
    if START_METHOD == "fork":
        monkeypatch.setattr(workers, "Popen", ForkedWorker)
    before, start = set(psutil.Process().children()), time.monotonic()
    yield
    assert set(psutil.Process().children()) <= before
    assert time.monotonic() - start < 200


def test_a_worker_killed_in_validation_leaves_a_run_that_resumes_exactly(tmp_path):
    corpus = toy_corpus(9)
    settings = {"valid": corpus, "restarts": 1, "iterations": 3, "method": "gradient", "devices": 2}
    with pytest.raises(TrainingError, match=KILLED):
        induce(corpus, 2, out=tmp_path, callbacks=[faults.DiesInValidation()], **settings)
    resumed = induce(corpus, 2, out=tmp_path, resume=True, **settings)
    assert_same_grammar(resumed, induce(corpus, 2, **settings))


@pytest.mark.parametrize("fault", [faults.die, faults.break_the_rendezvous])
def test_a_worker_killed_before_they_meet_does_not_spoil_the_next_run(fault):
    with pytest.raises(TrainingError, match=KILLED):
        run_distributed(faults.Loaded(fault), 2)
    assert run_distributed(faults.size, 2) == 2


def test_rank_zero_is_interrupted_while_it_works_alone():
    with pytest.raises(TrainingError, match=r"Process 3 of 3 .* SIGKILL") as caught:
        run_distributed(faults.dies_while_rank_zero_is_busy, 3, resumable=False)
    assert "--resume" not in str(caught.value)


def test_a_workers_own_exception_is_reported_and_not_those_that_it_causes():
    message = r"Process 2 of 3 .* raised KeyError: 'no such picture' \(.*faults.py, line"
    with pytest.raises(TrainingError, match=message):
        run_distributed(faults.raises, 3)


@pytest.mark.parametrize("job", [faults.Loaded(import_module, "absent"), lambda _: None])
def test_code_that_a_worker_cannot_import_is_refused(job):
    with pytest.raises(ConfigError, match="importable module"):
        run_distributed(job, 2)


def as_a_task(rank, store):
    os.environ |= {"RANK": str(rank), "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}
    torch.distributed.init_process_group("gloo", store, world_size=2, rank=rank)
    torch.distributed.barrier()
    if rank:
        faults.die()
    with pytest.raises(TrainingError, match=r"Process 1 of 2 .* lost its connection .*--resume"):
        run_distributed(lambda processes: processes.require_same(dict), 1)


def test_under_a_launcher_the_survivor_explains(tmp_path):
    environment = {"TORCHELASTIC_RUN_ID": "test"}
    environment["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    store, place = (tmp_path / "store").as_uri(), {"folder": tmp_path, "environment": environment}
    with child(as_a_task, 0, store, **place) as first, child(as_a_task, 1, store, **place):
        first.join(100)
        assert first.exitcode == 0
