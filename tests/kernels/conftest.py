import pytest


@pytest.fixture
def on_kernels(passes, monkeypatch):
    """Fail unless the compiled kernels ran a pass of the test."""
    monkeypatch.setenv("GRAMMAR_TORCH_BACKEND", "numba")
    yield
    assert any(each.backend == "numba" for each in passes)
