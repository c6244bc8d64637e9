import csv
import json
import math

import pytest

from tests.grammar.models.neural.small import small

GRAMMAR = """
S -> N V [0.5] | N V N [0.25] | '"' N [0.25]
N -> 'kim' [0.5] | 'fish' [0.5]
V -> 'eats' [1.0]
"""


@pytest.fixture
def files(tmp_path):
    (tmp_path / "grammar.txt").write_text(GRAMMAR)
    (tmp_path / "text.txt").write_text('kim eats fish\n" kim\nkim zebra eats\n')
    return tmp_path / "grammar.txt", tmp_path / "text.txt"


def test_the_table_has_a_row_for_each_token(cli, files):
    status, out, err = cli("surprisal", *files)
    rows = list(csv.DictReader(out.splitlines(), delimiter="\t"))
    assert status == 0 and "text.txt:3 (token 2, 'zebra')" in err
    assert [row["word"] for row in rows] == files[1].read_text().split()
    assert [row["sentence"] + row["position"] for row in rows[2:5]] == ["13", "21", "22"]
    bits = [float(rows[2][part]) for part in ("surprisal", "syntactic", "lexical")]
    assert bits == pytest.approx([math.log2(6), math.log2(3), 1])
    last = [(row["surprisal"], row["status"]) for row in rows[-2:]]
    assert last == [("Inf", "unknown"), ("Inf", "unreached")]


def test_with_the_end_a_sentences_rows_add_up_to_its_probability(cli, files):
    rows = list(csv.DictReader(cli("surprisal", *files, "--end").out.splitlines(), delimiter="\t"))
    first = [row for row in rows if row["sentence"] == "1"]
    assert (first[-1]["word"], first[-1]["status"]) == ("</s>", "end")
    assert sum(float(row["surprisal"]) for row in first) == pytest.approx(4)


def test_json_is_strict(cli, files):
    lines = cli("surprisal", *files, "--json").out.splitlines()
    _, quoted, unknown = (json.loads(line, parse_constant=pytest.fail) for line in lines)
    assert quoted["words"] == ['"', "kim"]
    assert [*quoted["surprisal"], quoted["end"]] == pytest.approx([2, 1, 0])
    assert unknown["surprisal"][1:] == [None, None] and unknown["end"] is None


def test_a_plot_is_saved(cli, files, tmp_path):
    assert cli("surprisal", *files, "--plot", tmp_path / "bits.svg").status == 0
    assert "zebra" in (tmp_path / "bits.svg").read_text()


def test_a_plot_that_cannot_be_made_is_refused_before_the_work(cli, files, tmp_path):
    status, out, err = cli("surprisal", *files, "--plot", tmp_path / "bits.doc")
    assert (status, out) == (2, "") and "does not name an image" in err
    files[1].write_text("kim eats\n" * 13)
    status, out, err = cli("surprisal", *files, "--plot", tmp_path / "bits.png")
    assert (status, out) == (2, "") and "13 sentences" in err


def test_a_latent_vector_is_passed_on(cli, tmp_path):
    grammar, paths = small("compound"), (tmp_path / "compound.safetensors", tmp_path / "text.txt")
    grammar.save(paths[0])
    paths[1].write_text("a b c\n")
    found = json.loads(cli("surprisal", *paths, "--json", "--latent", "[-1.5]").out)
    (expected,) = grammar.surprisal([list("abc")], latent=[-1.5])
    assert found["surprisal"] == pytest.approx(expected.surprisal)


def test_generate_continues_a_prefix(cli, files):
    status, out, _ = cli("generate", files[0], "--prefix", "fish eats", "-n", 60)
    assert status == 0
    assert set(out.splitlines()) == {"fish eats", "fish eats kim", "fish eats fish"}
    status, _, err = cli("generate", files[0], "--prefix", "eats")
    assert status == 2 and "rules out token 1" in err
