import csv
import json
import math
import re
from pathlib import Path

import pytest

import grammar_torch as gt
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
    # After "kim eats" the sentence ends, or goes on with kim or fish, at odds of 4 : 1 : 1.
    entropies = [float(row["entropy"]) for row in rows]
    assert entropies[:3] == pytest.approx([0, math.log2(6) - 4 / 3, 0]) and entropies[-1] == 0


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


def test_too_many_sentences_for_the_plot_do_not_cost_the_table(cli, files, tmp_path):
    files[1].write_text("kim eats\n" * 12 + "fish eats\n")
    status, out, err = cli("surprisal", *files, "--plot", tmp_path / "bits.svg")
    assert (status, len(out.splitlines())) == (0, 27) and "first 12 of the 13 sentences" in err
    picture = (tmp_path / "bits.svg").read_text()
    assert "kim" in picture and "fish" not in picture


@pytest.fixture
def table(cli, tmp_path, monkeypatch):
    """Run the command on this text, under a random grammar."""
    monkeypatch.chdir(tmp_path)
    vocabulary = gt.Vocabulary(["<unk>", "Owls", "do", "n't", "hoot", "."])
    gt.PCFG.random(vocabulary, 2).save("g.safetensors")

    def run(text, *flags, name="items.csv"):
        Path(name).write_text(text)
        status, out, err = cli("surprisal", "g.safetensors", name, *flags)
        assert status == 0, err
        if "--json" in flags:
            return list(map(json.loads, out.splitlines()))
        return list(csv.DictReader(out.splitlines(), delimiter="\t"))

    return run


def columns(rows, *names):
    return [" ".join(row[name] for name in names) for row in rows]


ITEMS = "item,sentence,status\n11,Owls don't hoot. Owls do.,a\n12,Owls hoot.,b\n"
BY_CELL = "--column", "sentence", "--tokenise"


def test_rows_keep_their_line_and_their_other_columns(table):
    rows = table(ITEMS, *BY_CELL, "--end")
    assert list(dict.fromkeys(columns(rows, "sentence", "source", "item", "status_2"))) == [
        *("1 items.csv:2 11 a", "2 items.csv:2 11 a", "3 items.csv:3 12 b")
    ]
    assert [row["status"] for row in rows[-2:]] == ["ok", "end"]
    records = table(ITEMS, *BY_CELL, "--json")
    assert [each["source"] for each in records] == ["items.csv:2", "items.csv:2", "items.csv:3"]
    assert "per_token" not in records[0]


def test_tokens_are_summed_into_the_words_of_their_cell(table):
    tokens, words = table(ITEMS, *BY_CELL), table(ITEMS, *BY_CELL, "--by-word")
    assert columns(words, "item", "position", "word") == [
        *("11 1 Owls", "11 2 don't", "11 3 hoot.", "11 4 Owls", "11 5 do."),
        *("12 1 Owls", "12 2 hoot."),
    ]
    assert (words[1]["terminal"], words[1]["entropy"]) == ("do n't", tokens[2]["entropy"])
    for part in ("surprisal", "syntactic", "lexical"):
        assert float(words[1][part]) == pytest.approx(sum(float(t[part]) for t in tokens[1:3]))
    first, *_ = table(ITEMS, *BY_CELL, "--by-word", "--json")
    assert first["surprisal"] == pytest.approx([float(row["surprisal"]) for row in words[:3]])


@pytest.mark.parametrize(
    "text",
    [
        "“Owls—don’t,” she said… (Geese can't, either.) They gonna fly to the U.S. Then we did.",
        "«Hoot» , he wrote to a@b.org ; it's 'R&D' at $3.50 ... or 5% -- no more. Ask Mr. X.",
        'He said "no." "Why?" soft\u00adware cannot hoot hoot hoot .',
    ],
)
def test_prose_comes_back_as_it_was_typed(table, text):
    rows = table(text, "--tokenise", "--by-word", name="prose.txt")
    assert [row["word"] for row in rows] == text.split()
    assert [int(row["position"]) for row in rows] == list(range(1, len(rows) + 1))
    for row in rows:
        typed, read = (re.sub(r"\W", "", row[name]) for name in ("word", "terminal"))
        assert typed == read


def test_a_row_for_each_word_gives_a_row_for_each_word(table):
    text = "story,word,ms\n1,Owls,301\n1,don't hoot.,420\n1,Owls,280\n1,do.,-5\n2,Owls,333\n"
    flags = "--column", "word", "--group-by", "story", "--tokenise"
    assert columns(
        table(text, *flags, "--by-word"), "sentence", "source", "story", "word", "ms"
    ) == [
        *("1 items.csv:2 1 Owls 301", "1 items.csv:3 1 don't hoot. 420"),
        *("2 items.csv:4 1 Owls 280", "2 items.csv:5 1 do. -5", "3 items.csv:6 2 Owls 333"),
    ]
    assert columns(table(text, *flags), "word", "ms")[1:4] == ["do 420", "n't 420", "hoot 420"]


def test_characters_are_summed_into_their_words(table):
    letters, words = (
        table("ab ab c\n", "--characters", *f, name="a.txt") for f in ([], ["--by-word"])
    )
    assert [row["word"] for row in words] == ["ab", "ab", "c"]
    assert float(words[1]["surprisal"]) == pytest.approx(
        sum(float(r["surprisal"]) for r in letters[2:4])
    )


def test_extras_that_are_no_strings_are_printed_as_json(table):
    lines = [
        {"words": ["Owls", "hoot"], "id": 0.123456789012, "per_token": {"ms": [300, None]}},
        {"words": ["Owls"], "notes": ["a"]},
    ]
    rows = table("\n".join(map(json.dumps, lines)), name="items.jsonl")
    found = [(row["id"], row["ms"], row["notes"]) for row in rows]
    assert found == [("0.123456789012", "300", ""), ("0.123456789012", "", ""), ("", "", '["a"]')]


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
