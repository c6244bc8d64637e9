"""Resuming from a folder's own config runs only code that the caller has named."""

import sys

import pytest
import yaml

from grammar_torch.errors import ConfigError
from grammar_torch.grammar.file_format.registry import PLUGINS
from grammar_torch.training import Run
from grammar_torch.training.runs.trust import require_named_code
from grammar_torch.training.settings import Settings
from tests.training.reference import toy_corpus

CORPUS = toy_corpus(6)
MODULE = "from os import getcwd\nfrom pytorch_lightning import Callback\nclass Own(Callback): ...\n"


@pytest.fixture(autouse=True)
def their_module(tmp_path, monkeypatch):
    (tmp_path / "theirs.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    yield
    sys.modules.pop("theirs", None)


def check(tmp_path, saved, **given):
    Settings(**saved).save(config := tmp_path / "run/config.yaml")
    require_named_code(config, given, config.parent)


def spec(name, /, **arguments):
    return {"class_path": name, "init_args": arguments}


@pytest.mark.parametrize(
    "saved",
    [
        *({name: "theirs.Own"} for name in ("grammar", "objective", "module", "callbacks")),
        *({name: spec("theirs.Own")} for name in ("optimizer", "scheduler", "loggers")),
        {"stages": [{}, {"objective": "theirs.Own"}]},
        {"teacher": {"teacher": {"stages": [{"optimizer": spec("theirs.Own")}]}}},
        {"teacher": {"callbacks": "theirs.Own"}},
    ],
)
def test_code_must_be_given_again_or_be_in_a_plugin(saved, tmp_path, monkeypatch):
    with pytest.raises(ConfigError, match=f"give {next(iter(saved))} again.*{PLUGINS}=theirs"):
        check(tmp_path, saved)
    check(tmp_path, saved, **saved)
    assert "theirs" not in sys.modules
    monkeypatch.setenv(PLUGINS, "theirs")
    check(tmp_path, saved)


@pytest.mark.parametrize("path", ["theirs.getcwd", "torch.optim.optimizer.torch.get_num_threads"])
def test_what_a_trusted_module_merely_imports_is_not_trusted(path, tmp_path, monkeypatch):
    monkeypatch.setenv(PLUGINS, "theirs")
    with pytest.raises(ConfigError, match="may not choose the code"):
        check(tmp_path, {"optimizer": path})


def test_the_classes_of_lightning_and_torch_need_no_naming(tmp_path):
    saved = {
        "optimizer": spec("torch.optim.SGD", momentum=0.9),
        "scheduler": spec("torch.optim.lr_scheduler.StepLR", step_size=2),
        "loggers": spec("pytorch_lightning.loggers.CSVLogger", save_dir="run/logs", version=1),
        "callbacks": ["EarlyStopping", spec("ModelCheckpoint", filename="{epoch}-{loss:.2f}")],
    }
    check(tmp_path, saved)
    (tmp_path / "run/checkpoints").symlink_to(tmp_path)
    with pytest.raises(ConfigError, match="outside"):
        check(tmp_path, saved)


@pytest.mark.parametrize(
    "entry",
    [
        "WandbLogger",
        spec("CSVLogger", save_dir="run/.."),
        spec("CSVLogger", save_dir="run", name="../logs"),
        spec("CSVLogger", save_dir="run/logs::memory"),
        spec("ModelCheckpoint", dirpath="elsewhere"),
        spec("ModelCheckpoint", filename="{epoch:/>3}"),
    ],
)
def test_those_that_could_reach_outside_do(entry, tmp_path):
    with pytest.raises(ConfigError, match=r"outside the run's folder.*--config"):
        check(tmp_path, {"callbacks": entry})


def test_a_run_heeds_a_config_that_is_passed_and_never_that_of_a_teacher(tmp_path):
    Run(CORPUS, nonterminals=2, restarts=1, iterations=1, teacher={}, out="run").fit()
    for folder in ("run", "run/teacher-1"):
        config = tmp_path / folder / "config.yaml"
        edits = {"callbacks": ["theirs.Own"]} | ({"init": "absent"} if "teacher" in folder else {})
        config.write_text(yaml.safe_dump(yaml.safe_load(config.read_text()) | edits))
    with pytest.raises(ConfigError, match=r"theirs\.Own"):
        Run(CORPUS, out="run", resume=True)
    assert "theirs" not in sys.modules
    Run(CORPUS, out="run", resume=True, config="run/config.yaml").fit()
    assert "theirs" in sys.modules
