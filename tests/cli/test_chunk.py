import io
import json
from collections import Counter

import pytest

from grammar_torch.chunking import load_chunker
from grammar_torch.corpus import read_corpus, write_corpus
from tests.chunking.reference import toy_corpus
from tests.chunking.test_extraction import ACTIVE, CONTROL, PASSIVE


@pytest.fixture
def trained(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_corpus(toy_corpus(60, seed=0), "train.txt", "conll")
    write_corpus(toy_corpus(20, seed=1), "test.txt", "conll")
    assert cli("chunk", "train", "train.txt", "--out", "model")[:2] == (0, "")
    return load_chunker("model")


@pytest.mark.parametrize("flags", [[], ["--to", "jsonl"], ["--to", "conll"]])
def test_run_writes_a_corpus_that_reads_back(cli, trained, tmp_path, flags):
    (tmp_path / "chunked").write_text(cli("chunk", "run", "model", "test.txt", *flags).out)
    assert read_corpus("chunked") == trained.chunk_corpus(read_corpus("test.txt"))


def test_run_reads_tags_from_standard_input(cli, trained, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"DT NN QQ\nNN\n")))
    status, out, err = cli("chunk", "run", "model", "--to", "jsonl")
    brackets = [json.loads(line)["brackets"] for line in out.splitlines()]
    assert (status, brackets) == (0, [[[0, 2, "NP"]], [[0, 1, "NP"]]])
    assert "'QQ'" in err


def test_evaluate_takes_new_settings_and_draws_curves(cli, trained, tmp_path):
    curves = "--recall-precision", "rp.png", "--learning-curve", "size.svg"
    out = cli("chunk", "evaluate", "model", "test.txt", "--json", "--theta", 0.2, *curves).out
    report, expected = json.loads(out), trained.with_settings(threshold=0.2)
    assert expected.evaluate(read_corpus("test.txt")).as_dict().items() <= report.items()
    assert report["learning_curve"]["points"][-1]["f1"] == report["f1"]
    assert (tmp_path / "rp.png").read_bytes().startswith(b"\x89PNG")
    assert "<svg" in (tmp_path / "size.svg").read_text()
    assert "100.00" in cli("chunk", "evaluate", "model", "test.txt", "--labels", "NP").out


def test_evaluate_scores_and_draws_each_length(cli, trained, tmp_path):
    out = cli("chunk", "evaluate", "model", "test.txt", "--by-length", "lengths.svg").out
    rows = [line.split() for line in out.partition("by their length")[2].splitlines()[2:]]
    lengths = [end - start for each in read_corpus("test.txt") for start, end, _ in each.brackets]
    assert {int(row[0]): int(row[-2]) for row in rows if row[-2] != "0"} == Counter(lengths)
    assert "Scores by pattern length" in (tmp_path / "lengths.svg").read_text()


def test_cross_validation_chooses_what_was_not_given(cli, trained):
    flags = "--cross-validate", "--context", 2, "--folds", 2
    rows = cli("chunk", "train", "train.txt", "--out", "tuned", *flags).out.splitlines()[2:]
    best = max((row.split() for row in rows), key=lambda row: float(row[-1]))
    settings = load_chunker("tuned").settings
    assert (len(rows), settings.context, settings.threshold) == (10, 2, float(best[1]))


def test_explain(cli, trained):
    explained = json.loads(cli("chunk", "explain", "model", "test.txt", "--json").out)
    found = trained.chunk(read_corpus("test.txt")[0]).brackets
    assert [(e["start"], e["end"], e["label"]) for e in explained] == list(found)
    assert "not chosen" in cli("chunk", "explain", "model", "test.txt", "--span", 0, 6).out


def test_patterns_from_a_treebank(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "trees.mrg").write_text("\n".join([ACTIVE, PASSIVE, CONTROL]))
    refused = cli("chunk", "train", "trees.mrg", "--out", "model")
    assert refused.status == 2 and "trees.mrg:1" in refused.err and "nested" in refused.err
    assert not (tmp_path / "model").exists()
    cli("chunk", "train", "trees.mrg", "--out", "model", "--pattern", "verb-object")
    cli("chunk", "extract", "trees.mrg", "--pattern", "verb-object", "--out", "flat.mrg")
    for gold in ("trees.mrg", "flat.mrg"):
        report = json.loads(cli("chunk", "evaluate", "model", gold, "--json").out)
        assert (report["gold"], report["f1"]) == (2, 100)


@pytest.mark.parametrize(
    "words",
    [
        "",
        "train train.txt",
        "train train.txt --out x --threshold 1.5",
        "run train.txt test.txt",
        "run absent test.txt",
        "run model test.txt --context 99",
        "explain model test.txt --sentence 0",
        "evaluate model test.txt --labels XP",
        "evaluate model test.txt --recall-precision curve.txt",
    ],
)
def test_bad_input_gives_status_2(cli, trained, words):
    status, out, err = cli("chunk", *words.split())
    assert (status, out) == (2, "") and "error" in err


def test_train_learns_from_the_chunks_that_run_writes(cli, trained):
    cli("chunk", "run", "model", "test.txt", "--out", "chunked.mrg")
    flags = "--nonterminals", 6, "--restarts", 1, "--iterations", 20
    assert cli("train", "chunked.mrg", "--out", "run", *flags).status == 0
    report = json.loads(cli("evaluate", "run/grammar.safetensors", "chunked.mrg", "--json").out)
    assert report["bracketing_accuracy"] > 90
