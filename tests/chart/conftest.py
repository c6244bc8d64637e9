import pytest
import torch


@pytest.fixture(autouse=True, params=["numba", "torch"])
def path(request, monkeypatch):
    """Every test of the chart runs on each back end. A forced one that cannot compile raises."""
    monkeypatch.setenv("GRAMMAR_TORCH_BACKEND", request.param)
    return request.param


@pytest.fixture(params=["cpu", *["cuda"] * torch.cuda.is_available()])
def device(request):
    return request.param
