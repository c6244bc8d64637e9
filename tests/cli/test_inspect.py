import json
import subprocess
import sys


def test_counts(cli, tmp_path):
    (tmp_path / "tags").write_text("((DT NN) (VBZ RB))\nPRP (VBD DT NN) .\nUH UH .\n")
    outcome = cli("inspect", tmp_path / "tags", "--json")
    expected = {
        "format": "bare",
        "sentences": 3,
        "tokens": 12,
        "max_length": 5,
        "brackets": 3,
        "bracketed_percent": 50,
        "fully_bracketed_sentences": 1,
        "unbracketed_sentences": 1,
    }
    assert expected.items() <= json.loads(outcome.out).items()
    assert "as bare" in outcome.err
    assert "50.0%" in cli("inspect", tmp_path / "tags").out


def test_damage_is_one_message_with_status_2(cli, tmp_path):
    (tmp_path / "bad.mrg").write_text("(S (NN a))\n(S (NN b)\n")
    status, out, err = cli("inspect", tmp_path / "bad.mrg")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert "bad.mrg:2" in err
    status, _, err = cli("inspect", tmp_path / "bad.mrg", "--skip-bad")
    assert status == 0
    assert "Skipped 1" in err


def test_nothing_slow_is_imported():
    script = (
        "import sys; from grammar_torch.cli.main import main; assert main(['inspect', '-']) == 0;"
        "assert not {'torch', 'numpy', 'nltk'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", script], input=b"(S (NN a))", check=True)
