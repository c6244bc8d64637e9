"""Every test of the chart runs with the kernels forced, and again on the definition if any ran."""

import os
from unittest import mock

import pytest
import torch

from tests.spy import recording_passes


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """A forced back end that cannot compile raises, so no test can pass on the definition alone."""
    if pyfuncitem.get_closest_marker("chooses_its_back_end"):
        return None
    fixtures = pyfuncitem.funcargs
    arguments = {name: fixtures[name] for name in pyfuncitem._fixtureinfo.argnames}
    for backend in "numba", "torch":
        fixtures.get("passes", []).clear()
        with mock.patch.dict(os.environ, GRAMMAR_TORCH_BACKEND=backend), recording_passes() as made:
            try:
                pyfuncitem.obj(**arguments)
            except BaseException as error:
                error.add_note(f"GRAMMAR_TORCH_BACKEND was {backend}.")
                raise
            finally:
                if "monkeypatch" in arguments:
                    arguments["monkeypatch"].undo()
        if all(each.backend == "torch" for each in made):
            break
    return True


@pytest.fixture(params=["cpu", *["cuda"] * torch.cuda.is_available()])
def device(request):
    return request.param
