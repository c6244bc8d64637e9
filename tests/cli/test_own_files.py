"""No command replaces or deletes a file that it did not write, nor loses one when it fails."""

import errno
import os
import shutil
import sys
from pathlib import Path

import pytest
from matplotlib.figure import Figure

import grammar_torch as gt
from grammar_torch.plots import canvas
from grammar_torch.training.runs.stage_run import StageRun
from tests.training.reference import assert_same_grammar

TRAIN = ["train", "trees.mrg", "--out=out", "--nonterminals=2", "--restarts=1", "--iterations=2"]
CLUSTER = ["cluster", "trees.mrg", "--out", "out"]
STAGES = ["--stages", '[{"iterations": 1}, {"iterations": 1}]']
RELEASED_RUN = Path(__file__).parents[1] / "promises/stored/version-1/run-em"
OUT = Path("out")


@pytest.fixture(autouse=True)
def trees_and_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gt.write_corpus(gt.toy_treebank(12), "trees.mrg", "penn")
    OUT.mkdir()
    # The real pictures take longer than all else here.
    for plot in (
        "curves.plot_curves",
        "clustering.plot_dendrogram",
        "clustering.plot_merge_curves",
    ):
        monkeypatch.setattr(f"grammar_torch.plots.{plot}", lambda *_, **__: Figure((1, 1)))


def contents():
    return {path.name: path.read_bytes() for path in OUT.iterdir()}


def fill_disk_at(monkeypatch, name):
    def sync(descriptor):
        scratch = list(OUT.glob(f".*{name}"))
        if scratch and os.path.samestat(os.fstat(descriptor), scratch[0].stat()):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", sync)


def test_training_beside_the_users_files_resumes_and_overwrites_only_its_own(cli):
    (OUT / "config.yaml").write_text("# Mine.\nseed: 3\n")
    for name in ("metrics.csv", "merged-starts.csv", "stage-2-final-best.safetensors"):
        (OUT / name).write_text("a,b\n")
    Figure((1, 1)).savefig(OUT / "curves.png", dpi=120)
    gt.from_nltk("S -> 'a'").save(OUT / "stage-2.safetensors")
    mine = contents()
    first = cli(*TRAIN, *STAGES, "--config", "out/config.yaml")
    assert first.status == 0 and "metrics-run.csv" in first.err
    assert cli("train", "--out", "out", "--resume").out == first.out
    assert cli(*TRAIN, "--overwrite").status == 0
    assert contents().items() > mine.items()
    assert contents().keys() - mine.keys() == {
        *("config-run.yaml", "metrics-run.csv", "curves-run.png"),
        *("grammar.safetensors", "checkpoint.safetensors", "manifest.json"),
    }


def test_a_record_becomes_the_users_once_it_is_copied_or_annotated(cli):
    shutil.copy(RELEASED_RUN / "config.yaml", OUT)
    assert cli(*TRAIN).status == 0
    assert contents()["config.yaml"] == (RELEASED_RUN / "config.yaml").read_bytes()
    annotated = b"# The best so far.\n" + contents()["config-run.yaml"]
    (OUT / "config-run.yaml").unlink()
    (OUT / "config.yaml").write_bytes(annotated)
    assert cli("train", "--out", "out", "--resume", "--iterations", 3).status == 0
    assert contents()["config.yaml"] == annotated


@pytest.mark.parametrize(
    ("command", "name"),
    [
        (TRAIN, "grammar.safetensors"),
        (TRAIN, "checkpoint.safetensors"),
        (TRAIN + STAGES, "stage-1.safetensors"),
        (CLUSTER, "grammar.safetensors"),
    ],
)
def test_a_file_under_a_name_that_cannot_change_is_refused(cli, command, name):
    (OUT / name).write_text("mine")
    outcome = cli(*command, "--overwrite")
    assert outcome.status == 2 and name in outcome.err
    assert contents() == {name: b"mine"}


def test_a_released_run_is_overwritten_under_its_own_names(cli):
    shutil.copytree(RELEASED_RUN, OUT, dirs_exist_ok=True)
    Figure((6.5, 4)).savefig(OUT / "curves.png", dpi=120)
    before = contents()
    assert cli(*TRAIN, "--overwrite").status == 0
    assert contents().keys() == {*before, "manifest.json"}
    assert not contents().items() & before.items()


@pytest.mark.parametrize("init", ["grammar.safetensors", "stage-1.safetensors"])
def test_an_overwriting_run_that_dies_keeps_the_old_grammar_and_resumes(cli, monkeypatch, init):
    cli(*TRAIN, *STAGES)
    old = contents()
    unbroken = gt.induce("trees.mrg", init=OUT / init, iterations=3)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(StageRun, "train", lambda _: sys.exit(9))
        gt.induce("trees.mrg", init=OUT / init, iterations=3, out=OUT, overwrite=True)
    assert all(contents()[name] == old[name] for name in (init, "grammar.safetensors"))
    assert_same_grammar(gt.induce(out=OUT, resume=True), unbroken)


@pytest.mark.parametrize(
    ("command", "name"),
    [(TRAIN, "config.yaml"), (TRAIN, "checkpoint.safetensors"), (CLUSTER, "grammar.safetensors")],
)
def test_a_full_disk_is_named_and_leaves_the_old_results_whole(cli, monkeypatch, command, name):
    cli(*command)
    before = contents()
    gt.write_corpus(gt.toy_treebank(20), "trees.mrg", "penn")
    fill_disk_at(monkeypatch, name)
    outcome = cli(*command, "--overwrite")
    assert outcome.status == 2 and f"{OUT / name}: cannot be written (No space" in outcome.err
    assert contents() == before


@pytest.mark.parametrize("command", [TRAIN, CLUSTER])
def test_a_picture_that_cannot_be_saved_is_a_warning(cli, monkeypatch, command):
    fill_disk_at(monkeypatch, "curves.png")
    outcome = cli(*command)
    assert outcome.status == 0 and outcome.out
    assert f"warning: {OUT / 'curves.png'} cannot be written" in outcome.err
    assert gt.load_grammar(OUT).symbols


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_standard_output_is_named(cli, monkeypatch):
    with Path("/dev/full").open("w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        outcome = cli("convert", "trees.mrg", "--to", "text")
    assert outcome.status == 2 and "standard output: cannot be written" in outcome.err


def test_a_picture_that_cannot_be_drawn_is_a_warning():
    with pytest.warns(gt.GrammarTorchWarning, match="cannot be drawn"):
        canvas.save_or_warn(lambda: 1 / 0, OUT / "a.png")
    assert not contents()


def test_clustering_leaves_the_users_files(cli):
    shutil.copy("trees.mrg", OUT / "labelled.mrg")
    for name in ("merges.csv", "groups.json", "dendrogram.png", "curves.png"):
        (OUT / name).write_text("mine")
    mine = contents()
    assert cli(*CLUSTER).status == cli(*CLUSTER, "--overwrite").status == 0
    assert contents().items() > mine.items() and len(contents()) == 2 * len(mine) + 1


@pytest.mark.parametrize(
    "words",
    [
        "convert trees.mrg --to text",
        "convert *.mrg --to text",
        "convert out/../trees.mrg --to text",
        "chunk extract trees.mrg --pattern base-np",
        "chunk train trees.mrg --pattern base-np",
        "prune g.safetensors --top-binary 4",
        "label g.safetensors trees.mrg",
    ],
)
def test_a_result_replaces_an_earlier_one_but_an_input_only_when_asked(cli, words):
    gt.PCFG.random(gt.Vocabulary.build(s.tags for s in gt.toy_treebank(12)), 2).save(
        "g.safetensors"
    )
    trees = Path("trees.mrg").read_bytes()
    assert [cli(*words.split(), "--out", "result").status for _ in range(2)] == [0, 0]
    refused = cli(*words.split(), "--out", "trees.mrg")
    assert refused.status == 2 and "--overwrite" in refused.err
    assert Path("trees.mrg").read_bytes() == trees
    assert cli(*words.split(), "--out", "trees.mrg", "--overwrite").status == 0
    assert Path("trees.mrg").read_bytes() != trees
