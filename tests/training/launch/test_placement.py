"""Which devices a run takes, on machines that torch only pretends to have."""

import logging
import os
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import grammar_torch as gt
from grammar_torch.errors import ConfigError
from grammar_torch.training import GradientModule, Settings
from grammar_torch.training.launch.placement import Placement, keeping_caller_state, log_device
from grammar_torch.training.launch.slurm import slurm_task


@pytest.fixture
def machine(monkeypatch):
    def with_devices(**counts):
        for kind in "cuda", "mps":
            count = counts.get(kind, 0)
            monkeypatch.setattr(getattr(torch, kind), "is_available", lambda n=count: n > 0)
            monkeypatch.setattr(getattr(torch, kind), "device_count", lambda n=count: n)

    return with_devices


@pytest.mark.parametrize(
    ("found", "given", "expected"),
    [
        ({}, {"accelerator": "auto"}, ("cpu", 1)),
        ({"cuda": 2}, {}, ("cpu", 1)),
        ({"cuda": 2}, {"accelerator": "auto", "devices": 2}, ("cuda", 2)),
        ({"cuda": 1}, {"accelerator": "auto", "devices": 2}, ("cpu", 2)),
        ({"cuda": 2}, {"accelerator": "cuda:1"}, ("cuda", [1])),
        ({"cuda": 4}, {"device": torch.device("cuda:1"), "devices": 2}, ("cuda", [1, 2])),
        ({"mps": 1}, {"accelerator": "gpu"}, ("mps", 1)),
        ({"mps": 1}, {"device": "auto", "precision": "64-true"}, ("cpu", 1)),
    ],
)
def test_settings_become_a_trainers_devices(found, given, expected, machine):
    machine(**found)
    settings = Settings.create(**given)
    assert Placement.of(settings, settings.devices) == expected


@pytest.mark.parametrize(
    ("found", "given", "message"),
    [
        ({}, {"device": "cuda"}, "finds none on this machine. Give cpu or auto"),
        ({"cuda": 2}, {"device": "cuda:1", "devices": 2}, "cuda:2, but torch finds only 2"),
        ({"mps": 1}, {"device": "mps", "precision": "64"}, "no float64"),
        ({}, {"device": "abacus"}, "Give auto, cpu, cuda"),
    ],
)
def test_a_device_that_will_not_do_is_refused(found, given, message, machine):
    machine(**found)
    settings = Settings.create(**given)
    with pytest.raises(ConfigError, match=message):
        Placement.of(settings, settings.devices)


def test_either_flag_overrides_either_key_of_a_config(tmp_path, machine):
    machine(cuda=1)
    for key, flag in ("device", "accelerator"), ("accelerator", "device"):
        (tmp_path / "config.yaml").write_text(f"{key}: cuda")
        settings = Settings.create(tmp_path / "config.yaml", **{flag: "cpu"})
        assert Placement.of(settings, 1).accelerator == "cpu"


def test_the_neural_configs_take_a_gpu_if_there_is_one():
    configs = [*map(Settings.create, Path(__file__).parents[3].glob("configs/*.yaml"))]
    neural = [each for each in configs if each.grammar not in ("table", "treebank")]
    assert {each.accelerator for each in neural} == {"auto"}


@pytest.mark.parametrize("gpus", [0, 1])
def test_an_idle_gpu_is_noted(gpus, machine, caplog):
    machine(cuda=gpus)
    with caplog.at_level(logging.INFO, "grammar_torch"):
        log_device(torch.device("cpu"), 1)
    assert "Training on cpu" in caplog.text and ("--device cuda" in caplog.text) == bool(gpus)


def test_the_callers_generators_and_current_gpu_are_restored(monkeypatch):
    cuda = {"states": ["first", "second"], "current": 0}
    monkeypatch.setattr(torch.cuda, "get_rng_state_all", lambda: cuda["states"])
    monkeypatch.setattr(torch.cuda, "set_rng_state_all", lambda states: cuda.update(states=states))
    monkeypatch.setattr(torch.cuda, "current_device", lambda: cuda["current"])
    monkeypatch.setattr(torch.cuda, "set_device", lambda number: cuda.update(current=number))
    before, on_cpu = dict(cuda), torch.get_rng_state()
    with pytest.raises(KeyboardInterrupt), keeping_caller_state(Placement("cuda", [1])):
        cuda.update(states=["seeded"] * 2, current=1)
        torch.rand(3)
        raise KeyboardInterrupt
    assert cuda == before and torch.equal(torch.get_rng_state(), on_cpu)


@pytest.mark.parametrize(("scaler", "fused"), [(None, True), (object(), None)])
def test_adam_is_fused_on_cuda_unless_the_loss_is_scaled(scaler, fused):
    module = GradientModule(gt.PCFG.random(gt.Vocabulary(["a"]), 2))
    module._device = torch.device("cuda:0")
    plugin = SimpleNamespace(scaler=scaler)
    module._trainer = SimpleNamespace(gradient_clip_val=None, precision_plugin=plugin)
    assert module.configure_optimizers().defaults["fused"] is fused


TWO_NODES = {"STEP_NUM_TASKS": 4, "STEP_NUM_NODES": 2, "STEP_NODELIST": "node[07-08]", "JOB_ID": 1}


@pytest.fixture
def slurm(monkeypatch, machine):
    def task(variables, gpus=0, **others):
        machine(cuda=gpus)
        named = {f"SLURM_{name}": str(value) for name, value in variables.items()}
        monkeypatch.setattr(os, "environ", named | others)
        return slurm_task()

    return task


def test_slurm_tasks_find_their_place(slurm):
    last = TWO_NODES | {"PROCID": 3, "LOCALID": 1}
    assert slurm(last, gpus=2) == (3, 4, 2, "tcp://node07:15101")
    assert slurm(last, gpus=1).local_size == 1
    assert slurm(last, MASTER_ADDR="head", MASTER_PORT="7").rendezvous == "tcp://head:7"
    with pytest.raises(ConfigError, match="--distribution=block"):
        slurm(TWO_NODES | {"PROCID": 1, "LOCALID": 0})


def test_a_batch_script_or_a_shell_does_not_wait_for_other_tasks(slurm):
    job = {"NTASKS": 4, "PROCID": 0}
    assert slurm(job).size == 4
    assert slurm(job, ENVIRONMENT="BATCH") is None
    assert slurm(job | {"STEP_NUM_TASKS": 1}) is None
    assert slurm(job | {"JOB_NAME": "bash"}) is None


def test_an_srun_in_an_interactive_job_forms_one_run(slurm):
    step = {"JOB_NAME": "interactive", "STEP_NUM_TASKS": 2, "PROCID": 0}
    assert slurm(step | {"TASK_PID": os.getpid()}).size == 2
    with pytest.warns(gt.GrammarTorchWarning, match="trains alone.*--job-name"):
        assert slurm(step | {"TASK_PID": os.getppid()}) is None
