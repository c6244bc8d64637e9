import os
import subprocess
import sys

import pytest

TREES = "(S (NP-SBJ (DT The) (CD 42)) (VBZ Is) (RB the) (. .))\n(S (UH Oh) (. !))\n"


@pytest.fixture
def trees(tmp_path):
    (tmp_path / "trees").write_text(TREES)
    return tmp_path / "trees"


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--to penn --keep-function-tags", TREES),
        ("--to bare", "((DT CD) VBZ RB .)\n(UH .)\n"),
        ("--to bare --brackets right --min-length 3", "(((DT CD) (VBZ RB)) .)\n"),
        ("--to conll --max-length 2", "Oh UH B-S\n! . I-S\n\n"),
        (
            "--to jsonl --max-length 2",
            '{"words": ["Oh", "!"], "tags": ["UH", "."], "brackets": [[0, 2, "S"]]}\n',
        ),
        (
            "--to text --terminals words --lowercase --fold-digits --drop-punctuation",
            "the N is the\noh\n",
        ),
        (
            "--to text --terminals words --lowercase --max-vocabulary 1",
            "the <unk> <unk> the <unk>\n<unk> <unk>\n",
        ),
    ],
)
def test_output(cli, trees, flags, expected):
    assert cli("convert", trees, *flags.split())[:2] == (0, expected)


def test_a_sample_to_a_file(cli, trees, tmp_path):
    assert cli("convert", trees, "--to", "text", "--sample", 1, "--out", tmp_path / "o").out == ""
    assert (tmp_path / "o").read_text() in ("DT CD VBZ RB .\n", "UH .\n")


@pytest.mark.parametrize(
    "flags", ["", "--to xml", "--to text --max-length 1", "--to text --sample -1"]
)
def test_bad_flags(cli, trees, flags):
    assert cli("convert", trees, *flags.split())[:2] == (2, "")


def test_output_is_utf8_in_any_locale():
    command = [sys.executable, "-m", "grammar_torch", "convert", "-", "--to", "jsonl"]
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run(command, input="é".encode(), env=environment, capture_output=True)
    assert done.stdout.decode() == '{"words": ["é"], "brackets": []}\n'
