"""What importing the package does, what it exports, and what it depends on.

`.ci/wheel` installs the wheel.
"""

import ast
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path
from types import ModuleType

import pytest

import grammar_torch as gt

ROOT = Path(__file__).parents[1]

QUIET_IMPORT = """
import gc
import sys

gc.disable()  # It would take a fifth of the time.
import grammar_torch as gt

gt.read_corpus, gt.evalb, gt.cluster_brackets, gt.train_chunker, gt.plots, dir(gt)
assert not {"torch", "pytorch_lightning", "matplotlib", "nltk"} & set(sys.modules)

import torch

def settings():
    return (
        torch.get_default_dtype(),
        torch.get_default_device(),
        torch.get_num_threads(),
        torch.is_grad_enabled(),
        torch.is_anomaly_enabled(),
        torch.are_deterministic_algorithms_enabled(),
        torch.get_float32_matmul_precision(),
        torch.backends.mkldnn.enabled,
        torch.backends.cudnn.benchmark,
        torch.distributions.Distribution._validate_args,
        (torch.tensor(1e-40) * 1).item(),  # Zero if denormal numbers are flushed.
        torch.get_rng_state().tolist(),
    )

before = settings()
gt.ParseDistribution, gt.PCFG, gt.NeuralPCFG, gt.compat.SentCFG, gt.plots.plot_span_marginals
assert not {"pytorch_lightning", "matplotlib.pyplot"} & set(sys.modules)
gt.induce
assert settings() == before
"""


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)


@pytest.mark.slow
def test_importing_is_lazy_and_silent_and_leaves_torch_as_it_was():
    result = python("-c", QUIET_IMPORT)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")


def test_the_module_runs_as_the_command():
    assert gt.__version__ in python("-m", "grammar_torch", "--version").stdout


@pytest.mark.parametrize("package", [gt, gt.plots, gt.training], ids=lambda each: each.__name__)
def test_every_listed_name_loads_and_a_star_import_brings_no_submodule(package):
    values = {name: getattr(package, name) for name in dir(package)}
    modules = {name for name, value in values.items() if isinstance(value, ModuleType)}
    assert {*package.__all__} == values.keys() - modules != set()


@pytest.mark.parametrize("name", ["indice", "__main__", "plots.trees"])
def test_other_names_are_attribute_errors(name):
    assert not hasattr(gt, name)


def canonical(distribution):
    return re.sub(r"[-_.]+", "-", distribution).lower()


def test_the_dependencies_are_what_the_package_imports():
    imported = {"svgling"}  # NLTK imports it to draw a tree, without depending on it.
    for path in ROOT.glob("grammar_torch/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    providers = packages_distributions()
    foreign = imported - sys.stdlib_module_names - {"grammar_torch"}
    foreign.remove("triton")  # torch's GPU builds bring the version that suits them.
    foreign.remove("pandas")  # Only `to_frame` needs it, and its error says how to install it.
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    listed = project["dependencies"] + extras["encoder"] + extras["spacy"]
    declared = {canonical(re.match(r"[\w.-]+", line)[0]) for line in listed}
    assert {canonical(providers[module][0]) for module in foreign} == declared
