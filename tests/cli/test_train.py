import csv
import json

import pytest

from grammar_torch.grammar import load_grammar
from tests.training.reference import assert_same_grammar

QUICK = ["--nonterminals", 3, "--iterations", 3, "--restarts", 2]


@pytest.fixture(autouse=True)
def corpus_in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "c.txt").write_text("(a (b b) a)\n(A (b a))\n(a b)\n" * 2)


def test_a_run_writes_its_files_and_its_config_reproduces_it(cli, tmp_path, monkeypatch):
    outcome = cli(
        "train", "c.txt", "--out", "run", "--valid", "c.txt", "--lowercase", "--json", *QUICK
    )
    assert outcome.status == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["c.txt", "run"]
    assert (tmp_path / "run/curves.png").read_bytes().startswith(b"\x89PNG")
    with (tmp_path / "run/metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["restart"] + row["iteration"] for row in rows] == [
        "01",
        "02",
        "03",
        "11",
        "12",
        "13",
    ]
    assert all(float(row["seconds"]) > 0 for row in rows)
    best = min(float(row["cross_entropy"]) for row in rows)
    assert json.loads(outcome.out)["cross_entropy"] == pytest.approx(best)

    monkeypatch.chdir(tmp_path / "run")
    assert cli("train", "--config", "config.yaml", "--out", "again").status == 0
    first = load_grammar("grammar.safetensors")
    assert_same_grammar(first, load_grammar("again/grammar.safetensors"))
    assert set(first.vocabulary) == {"<unk>", "a", "b"}


def test_a_finished_run_is_replaced_only_when_asked(cli, tmp_path):
    cli("train", "c.txt", "--out", "run", *QUICK)
    grammar = tmp_path / "run/grammar.safetensors"
    written = grammar.read_bytes()
    (tmp_path / "run/notes.txt").write_text("mine")
    refused = cli("train", "c.txt", "--out", "run", "--seed", 1, *QUICK)
    assert refused.status == 2 and "--overwrite" in refused.err
    assert cli("train", "missing.txt", "--out", "run", "--overwrite").status == 2
    assert grammar.read_bytes() == written
    assert cli("train", "c.txt", "--out", "run", "--seed", 1, "--overwrite", *QUICK).status == 0
    assert grammar.read_bytes() != written
    assert (tmp_path / "run/notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "Name a corpus"),
        ("empty.txt", "empty.txt"),
        ("open.mrg", "open.mrg:1"),
        ("crossing.jsonl", "cross"),
        ("c.txt --valid missing.txt", "missing.txt"),
        ("c.txt --config missing.yaml", "missing.yaml"),
        ("c.txt --init empty.txt", "empty.txt"),
        ("c.txt --iteration 3", "--iteration"),
        ("c.txt --nonterminals 0", "at least 1"),
        ("c.txt --nonterminals 5000", "past the limit"),
        ("c.txt --max-length 1", "length limits"),
        ("c.txt --resume --overwrite", "only one"),
        ("c.txt --out c.txt", "is a file"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(cli, tmp_path, words, message):
    (tmp_path / "empty.txt").touch()
    (tmp_path / "open.mrg").write_text("(S (NP (DT the) (NN cat))\n")
    (tmp_path / "crossing.jsonl").write_text(
        '{"words": ["a","a","a"], "brackets": [[0,2],[1,3]]}\n'
    )
    outcome = cli("train", "--out", "run", *words.split())
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err
    assert not (tmp_path / "run").exists()


def test_soft_brackets_may_conflict(cli, tmp_path):
    (tmp_path / "c.jsonl").write_text('{"words": ["a","a","a"], "brackets": [[0,2],[1,3]]}\n')
    outcome = cli("train", "c.jsonl", "--out", "run", "--bracket-penalty", 2, "--json", *QUICK)
    figures = json.loads(outcome.out)
    # Either tree crosses one bracket: 2 nats over 3 tokens.
    assert figures["cross_entropy"] - figures["text_cross_entropy"] == pytest.approx(
        0.9618, abs=1e-4
    )
