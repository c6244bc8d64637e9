"""Every test of the chart runs with the kernels forced, and again on the definition if any ran."""

import os
from unittest import mock

import pytest
import torch

from tests.spy import recording_passes

_MOST_PROGRAMS = 400


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """A forced back end that cannot compile raises, so no test can pass on the definition alone."""
    if pyfuncitem.get_closest_marker("chooses_its_back_end"):
        return None
    fixtures = pyfuncitem.funcargs
    arguments = {name: fixtures[name] for name in pyfuncitem._fixtureinfo.argnames}
    if pyfuncitem.config.getoption("triton"):
        return _on_triton_alone(pyfuncitem.obj, arguments)
    for backend in "triton" if arguments.get("device") == "cuda" else "numba", "torch":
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


def _on_triton_alone(test, arguments):
    """Skip a test unless it launches a kernel, and is small enough for the interpreter."""
    from tests.interpreter import forcing_triton  # It imports Lightning, which is slow.

    programs = []

    def limited(run):
        def launch(kernel, grid, first, *rest, **constants):
            is_whole_pass = kernel.__name__.startswith("span_")
            programs.append(grid[0] * (first.shape[1] if is_whole_pass else 1))
            if first.is_cpu and sum(programs) > _MOST_PROGRAMS:
                pytest.skip("it is too large for Triton's interpreter")
            run(kernel, grid, first, *rest, **constants)

        return launch

    with forcing_triton(limited) as launches:
        test(**arguments)
    if not launches.total():
        pytest.skip("it launches no Triton kernel")
    return True


@pytest.fixture(params=["cpu", *["cuda"] * torch.cuda.is_available()])
def device(request):
    return request.param
