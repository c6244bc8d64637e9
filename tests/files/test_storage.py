import numpy as np
import pytest
from safetensors import safe_open

from grammar_torch.errors import ModelFileError
from grammar_torch.files import storage


def test_metadata_too_large_for_the_header_are_stored_as_version_2(tmp_path):
    path, metadata = tmp_path / "m", {"vocabulary": ["語" * 1000] * 15_000}
    storage.save_model(path, "grammar", 1, {"a": np.ones(2)}, metadata)
    stored = storage.load_model(path, "grammar", 1)
    assert (list(stored.arrays), stored.version) == (["a"], 2) and stored.metadata == metadata
    storage.save_model(path, "grammar", 1, {}, {"vocabulary": ["語"]})
    with safe_open(path, "numpy") as small:
        assert small.metadata()["format_version"] == "1"


def test_a_later_version_is_refused_however_its_metadata_are_stored(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "_MOST_HEADER_BYTES", 0)
    storage.save_model(tmp_path / "m", "grammar", 3, {}, {})
    with pytest.raises(ModelFileError, match="Upgrade"):
        storage.load_model(tmp_path / "m", "grammar", 1)
