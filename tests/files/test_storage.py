import csv

import numpy as np
import pytest
from safetensors import safe_open

from grammar_torch.errors import ModelFileError
from grammar_torch.files import storage
from grammar_torch.files.spreadsheets import write_csv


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


def test_a_write_error_keeps_its_class_and_names_the_file_that_was_asked_for(tmp_path):
    with pytest.raises(IsADirectoryError) as raised:
        write_csv(tmp_path, [])
    assert raised.value.filename == str(tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match=r"a part of the path is a file.*file/t\.csv"):
        write_csv(tmp_path / "file/t.csv", [])


def test_a_replaced_file_stays_private(tmp_path):
    (path := tmp_path / ("n" * 250)).touch(0o600)
    write_csv(path, [["a"]])
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("a\n", 0o600)


def test_text_stays_text_in_a_spreadsheet_and_numbers_stay_numbers(tmp_path):
    risky = ["+a b", "=1+1", "-LRB- NN", "@x", " =x", "\tx", "007", "1/2", "1e5", "May 5", "TRUE"]
    plain = ["DT NN", "G1 G2", "a + b", "$ CD", "'' .", "e", ""]
    write_csv(tmp_path / "t.csv", [risky, plain, [-0.5, 3]])
    with (tmp_path / "t.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [[f"'{cell}" for cell in risky], plain, ["-0.5", "3"]]
