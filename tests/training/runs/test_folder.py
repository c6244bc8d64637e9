import os
import shutil
from pathlib import Path

import pytest

from grammar_torch.errors import ConfigError
from grammar_torch.files.manifest import read_manifest, write_manifest
from grammar_torch.training import Run
from grammar_torch.training.runs.folder import RunFolder
from tests.training.reference import toy_corpus

CORPUS = toy_corpus(6)
SMALL = {"nonterminals": 2, "restarts": 1, "iterations": 1, "tolerance": 0}


def test_each_edit_of_the_saved_config_is_heeded_by_the_next_resume(tmp_path):
    corpus, config = toy_corpus(12), tmp_path / "config.yaml"
    Run(corpus, nonterminals=2, restarts=1, iterations=1, tolerance=0, out=tmp_path).fit()
    record = config.read_text()
    for passes in (2, 3):
        config.write_text(record.replace("iterations: 1\n", f"iterations: {passes}  # more\n"))
        run = Run(corpus, out=tmp_path, resume=True)
        run.fit()
        assert run.result["iteration"] == passes


def test_metrics_with_a_row_of_too_many_cells_start_again(tmp_path):
    folder, row = RunFolder(tmp_path), {"restart": 0, "iteration": 1, "loss": 2.5}
    folder.write_rows([row])
    assert folder.read_rows(1) == [row]
    folder.metrics.write_text(folder.metrics.read_text().rstrip() + ",7\n")
    assert folder.read_rows(1) == []


def test_a_column_may_have_any_name_and_first_occur_in_any_row(tmp_path):
    folder, rows = RunFolder(tmp_path), []
    for own in ({}, {'a, "b"': 1}, {}, {"c\rd": 2, "é\n": 3}, {'a, "b"': 4}):
        rows.append({"restart": 0, "iteration": len(rows), "loss": 2.5} | own)
        folder.add_row(rows)
        assert RunFolder(tmp_path).read_rows(9) == rows


@pytest.fixture
def finished(tmp_path):
    Run(CORPUS, stages=[{}, {}], teacher={}, out=tmp_path / "run", **SMALL).fit()
    return tmp_path / "run"


def test_the_manifest_lists_the_files_and_outranks_the_header_of_the_metrics(finished):
    written = {path.name for path in finished.iterdir() if path.is_file()}
    assert read_manifest(finished / "manifest.json") == written - {"manifest.json"}
    (finished / "metrics.csv").write_text("newer,iteration,restart,loss\n")
    assert RunFolder(finished).metrics.name == "metrics.csv"
    (finished / "metrics.csv").write_text("my,notes\n")
    assert RunFolder(finished).metrics.name == "metrics-run.csv"


def test_a_manifest_cannot_give_away_other_files(finished):
    theirs = [finished / "best.safetensors", finished.parent / "stage-1.safetensors"]
    for path in theirs:
        shutil.copy(finished / "grammar.safetensors", path)
    listed = read_manifest(finished / "manifest.json")
    write_manifest(finished / "manifest.json", [*listed, "../stage-1.safetensors", theirs[0].name])
    Run(CORPUS, out=finished, overwrite=True, **SMALL).fit()
    assert all(map(Path.exists, theirs)) and not (finished / "stage-1.safetensors").exists()


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize("how", ["resume", "overwrite"])
def test_nothing_is_written_through_a_link(finished, link, how):
    outside = finished.parent / "outside"
    outside.mkdir()
    for path in [*filter(Path.is_file, finished.iterdir())]:
        link(path.rename(outside / path.name), path)
    before = {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in outside.iterdir()}
    (out := finished.parent / "alias").symlink_to(finished)
    Run(CORPUS, out=out, stages=[{}, {}], **{how: True}, **SMALL | {"iterations": 2}).fit()
    assert RunFolder(finished).read_rows(9)[-1]["iteration"] == 2
    assert before == {at: (at.read_bytes(), at.stat().st_mtime_ns) for at in outside.iterdir()}


def test_a_teachers_folder_may_not_be_a_link(finished):
    (finished / "teacher-1").symlink_to((finished / "teacher-1").rename(finished.parent / "moved"))
    with pytest.raises(ConfigError, match="teacher-1 is a link"):
        Run(CORPUS, out=finished, resume=True)


def test_only_the_runs_own_scratch_files_are_cleared(finished):
    names = ".0123abcd.checkpoint.safetensors", "teacher-1/.0123abcd.metrics.csv", ".0123abcd.notes"
    for name in names:
        (finished / name).write_text("half")
    Run(CORPUS, out=finished, resume=True).fit()
    assert [(finished / name).exists() for name in names] == [False, False, True]
