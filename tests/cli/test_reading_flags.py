"""The flags of reading reach every command, and `parse` answers as it reads."""

import json
import os
import threading
from pathlib import Path

import pytest

from grammar_torch.corpus import Preprocessing, Vocabulary
from grammar_torch.corpus.io import reading
from grammar_torch.grammar import PCFG, load_grammar

CONLLU = "1\ta\t_\tDET\tDT\t_\t2\tdet\t_\t_\n2\tbell\t_\tNOUN\tNN\t_\t0\troot\t_\t_\n"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    vocabulary = Vocabulary.build([["DT", "NN", "VBD"]])
    PCFG.random(vocabulary, 2, preprocessing=Preprocessing("tags")).save("tags.safetensors")
    (tmp_path / "bell.conllu").write_text(CONLLU)
    (tmp_path / "table.csv").write_text('id,text\n1,"Well, it rang. It fell."\n')


def test_a_grammar_of_penn_tags_finds_xpos(cli):
    status, out, err = cli("parse", "tags.safetensors", "bell.conllu")
    assert (status, "never seen" in err, "NOPARSE" in out) == (0, False, False)
    assert cli("convert", "bell.conllu", "--to", "text", "--xpos").out == "DT NN\n"


def test_words_given_to_a_grammar_of_tags_get_one_example(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "PART_SENTENCES", 2)
    (tmp_path / "words").write_text("a bell rang\nit fell\nwe left\nso\nyes")
    _, out, err = cli("parse", "tags.safetensors", "words", "--max-length", 1)
    assert len(out.splitlines()) == 5
    assert err.count("`The/DT dog/NN barked/VBD`") == 1
    assert "3 of 5 sentence(s) not parsed" in err


@pytest.mark.parametrize("settings", ["--column text --tokenise", "--config config.yaml"])
def test_train_reads_a_column_of_prose(cli, tmp_path, settings):
    (tmp_path / "config.yaml").write_text("column: 2\ntokenise: true\n")
    flags = "--iterations 1 --restarts 1 --nonterminals 2 --min-count 1"
    assert cli("train", "table.csv", "--out", "run", *f"{settings} {flags}".split()).status == 0
    assert set(load_grammar("run").vocabulary.tokens) >= {"Well", ",", "rang", "."}


def test_score_reads_a_column_of_trees(cli, tmp_path):
    tree = "(S (NP (DT a) (NN bell)) (VP (VBD rang)))"
    (tmp_path / "gold").write_text(tree)
    (tmp_path / "test.csv").write_text(f"id,tree\n1,{tree}\n")
    assert (
        json.loads(cli("score", "gold", "test.csv", "--column", "tree", "--json").out)["f1"] == 100
    )


def test_parse_answers_a_line_before_the_next_is_written(cli, monkeypatch):
    (its_input, our_output), (our_input, its_output) = os.pipe(), os.pipe()
    answers = []

    def converse():
        with os.fdopen(our_output, "w") as questions, os.fdopen(our_input) as replies:
            for line in ("a/DT bell/NN", "it/NN rang/VBD"):
                print(line, file=questions, flush=True)
                answers.append(replies.readline())

    partner = threading.Thread(target=converse, daemon=True)
    partner.start()
    with (
        os.fdopen(its_input) as stdin,
        os.fdopen(its_output, "w") as stdout,
        monkeypatch.context() as patch,
    ):
        patch.setattr("sys.stdin", stdin)
        patch.setattr("sys.stdout", stdout)
        assert cli("parse", "tags.safetensors").status == 0
    partner.join()
    assert ["bell" in answers[0], "rang" in answers[1]] == [True, True]


def test_sequences_are_trained_on_and_scored_with_their_punctuation(cli):
    Path("code.txt").write_text("((a;)b)\n(a(;b))\n")
    reading = ["--format", "bare", "--characters"]
    cli("train", "code.txt", *reading, "--iterations", 1, "--restarts", 1, "--out", "run")
    assert set(load_grammar("run").vocabulary.tokens) >= {"a", ";", "b"}
    Path("right.txt").write_text("(a(;b))\n(a(;b))\n")
    flags = [*reading, "--json", "--keep-punctuation"]
    scores = json.loads(cli("score", "code.txt", "right.txt", "--baselines", *flags).out)
    assert scores["brackets"]["corpus_f1"] == 50
    assert json.loads(cli("evaluate", "run", "code.txt", *flags).out)["corpus_f1"] == 50


def test_rows_are_grouped_on_the_command_line(cli):
    Path("rows.csv").write_text("s,word\n1,a\n1,bell\n2,it\n")
    flags = ["--column", "word", "--group-by", "s", "--to", "text"]
    assert cli("convert", "rows.csv", *flags).out == "a bell\nit\n"
