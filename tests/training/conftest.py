import pytest

from grammar_torch.training.runs.folder import RunFolder


@pytest.fixture(autouse=True)
def no_curves(monkeypatch):
    """Drawing takes longer than these runs do. The tests of `train` look at the picture."""
    monkeypatch.setattr(RunFolder, "draw", lambda *_: None)
