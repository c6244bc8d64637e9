import pytest

from grammar_torch.chart import use_kernels


@pytest.fixture(params=[True, False], ids=["kernels", "definition"])
def either_path(request):
    with use_kernels(request.param):
        yield
