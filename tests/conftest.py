import atexit
import functools
import gc
import os
import sys
from importlib.metadata import entry_points
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from grammar_torch.cli.main import main
from grammar_torch.runtime.gc_pause import skip_last_collection

# Test workers already fill the cores; more threads each would only fight over them.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# The collector would scan the million objects of torch and Lightning, or of a corpus, again and
# again. So it runs only between tests, when most of what a test made has been freed.
gc.disable()
atexit.register(skip_last_collection)


def pytest_addoption(parser):
    parser.addoption(
        "--quick",
        action="store_true",
        help="run the first case of each test, and no test that is slow or needs real corpora",
    )
    parser.addoption(
        "--triton",
        action="store_true",
        help="run the tests of the chart on the Triton kernels alone, interpreted if need be",
    )


def pytest_collection_modifyitems(config, items):
    if not config.getoption("quick"):
        return
    firsts = {}
    for item in items:
        if "data" not in item.fixturenames and not item.get_closest_marker("slow"):
            firsts.setdefault((item.parent, item.originalname), item)
    kept = set(firsts.values())
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = firsts.values()


def pytest_collection_finish():
    gc.freeze()


def pytest_sessionfinish():
    gc.freeze()  # pytest and Python would each scan everything that the tests left.


def pytest_runtest_logfinish():
    if gc.get_count()[0] > 20_000:
        gc.collect(0)


@pytest.fixture(scope="session", autouse=True)
def entry_points_read_once():
    """Each Trainer would search the metadata of every installed package for callbacks."""
    with pytest.MonkeyPatch.context() as patch:
        if registry := sys.modules.get("lightning_fabric.utilities.registry"):
            patch.setattr(registry, "entry_points", functools.cache(entry_points), raising=False)
        yield


@pytest.fixture(scope="session", autouse=True)
def no_waiting_for_the_disk():
    """No test cuts the power. `fstat` still refuses a descriptor that is closed."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", os.fstat)
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real corpora."""
    folder = os.environ.get("GRAMMAR_TORCH_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("GRAMMAR_TORCH_DATA does not name the folder of real corpora")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def extra_data(data):
    """The same folder, for the tests of files that `benchmarks.get_data` cannot fetch."""
    if not all((data / name).is_dir() for name in ("evalb", "formats")):
        pytest.skip("GRAMMAR_TORCH_DATA lacks the optional folders evalb and formats")
    return data


@pytest.fixture(scope="session")
def tiny_encoder(tmp_path_factory):
    """The folder of a small Hugging Face encoder."""
    from tests.tiny_encoder import save_tiny_encoder

    return save_tiny_encoder(tmp_path_factory.mktemp("encoder"))


@pytest.fixture
def no_curves(monkeypatch):
    """Drawing takes longer than a small run does. The tests of `train` look at the picture."""
    monkeypatch.setattr("grammar_torch.training.runs.folder.RunFolder.draw", lambda *_: None)


@pytest.fixture
def limit_memory(monkeypatch):
    """Call it with the bytes that the machine is to have."""
    return lambda size: monkeypatch.setattr("grammar_torch.runtime.limits.host_limit", lambda: size)


@pytest.fixture
def passes():
    """Every pass that a back end has run in this test, in order."""
    from tests.spy import recording_passes

    with recording_passes() as made:
        yield made


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Run `grammar-torch` in this process."""

    def run(*words):
        capsys.readouterr()
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capsys.readouterr())

    return run
