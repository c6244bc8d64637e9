import pytest

import grammar_torch as gt


@pytest.fixture(autouse=True, params=["kernels", "torch"])
def path(request):
    """Every test of the chart runs on the compiled kernels, and on the definition alone."""
    with gt.use_kernels(request.param == "kernels"):
        yield request.param
