from pathlib import Path

import pytest

from grammar_torch.errors import ConfigError, GrammarTorchWarning
from grammar_torch.training.config_file import read_config

TEXT = "# Für\u00a0 später\nseed: 3\ncorpus: [é\u00a0b.mrg, 'c \u00a0']\n"


@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_any_unicode_is_read_and_a_space_that_may_be_meant_stays(tmp_path, codec, line_end):
    (tmp_path / "c").write_bytes(TEXT.replace("\n", line_end).encode(codec))
    assert read_config(tmp_path / "c") == {"seed": 3, "corpus": ["é\u00a0b.mrg", "c \u00a0"]}


@pytest.mark.parametrize(
    ("second_line", "cause"),
    [
        ("# Für".encode("cp1252"), "legacy encoding"),
        ("corpus: 木.mrg".encode("shift-jis"), "legacy encoding"),
        ("restarts:\u00a03".encode(), "no-break space"),
        ("restarts\u00a0: 3".encode(), "no-break space"),
        ("restarts: 3\u00a0".encode(), "no-break space"),
        ("corpus: a\u00a0# mine".encode(), "no-break space"),
        ("\u00a0\u00a0restarts: 3".encode(), "no-break space"),
        ("valid: [a,\u202fb]".encode(), "narrow no-break space"),
        ("restarts:\u30003".encode(), "ideographic space"),
        ("corpus: “a”".encode(), "quotation mark"),
        (b"\trestarts: 3", "tab"),
        (b"restarts: \x01", "control character"),
    ],
)
def test_the_line_and_the_cause_are_named(tmp_path, second_line, cause):
    (tmp_path / "c").write_bytes(b"seed: 1\n" + second_line + b"\niterations: 2\n")
    with pytest.raises(ConfigError, match=f"line 2.*{cause}"):
        read_config(tmp_path / "c")


@pytest.mark.parametrize("text", ["", "\n", "# seed: 1\n", "\ufeff", "---\n"])
def test_a_file_without_settings_gets_a_warning(tmp_path, text):
    (tmp_path / "c").write_text(text, encoding="utf-8")
    with pytest.warns(GrammarTorchWarning, match="holds no settings"):
        assert read_config(tmp_path / "c") == {}


@pytest.mark.parametrize("name", ["raw-text", "raw-text.yaml", "configs/raw-text.yaml"])
def test_a_shipped_config_is_found_by_name_unless_the_user_has_that_file(
    tmp_path, monkeypatch, name
):
    monkeypatch.chdir(tmp_path)
    Path("raw-text").mkdir()  # As the folder of an earlier run may be called.
    assert read_config(name) == read_config(Path(__file__).parents[2] / "configs/raw-text.yaml")
    Path("raw-text").rmdir()
    Path("configs").mkdir()
    Path(name).write_text("seed: 3")
    assert read_config(name) == {"seed": 3}


@pytest.mark.parametrize("name", ["raw", "mine/raw-text.yaml", "configs/raw-text.yaml"])
def test_a_missing_config_lists_the_shipped_ones(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    Path("configs").mkdir()
    with pytest.raises(ConfigError, match=r"No such file.* raw-text, "):
        read_config(name)


@pytest.mark.parametrize("layout", ["[{}]", "{{<<: [{}]}}"])
def test_aliases_may_repeat_a_value_but_not_multiply_without_end(tmp_path, layout):
    def nested(depth):
        inner = (layout.format(", ".join([f"*n{n}"] * 9)) for n in range(depth))
        lines = (f"n{n}: &n{n} {value}\n" for n, value in enumerate(["{a: 1}", *inner]))
        (tmp_path / "c").write_text("".join(lines))
        return tmp_path / "c"

    assert len(read_config(nested(2))) == 3
    with pytest.raises(ConfigError, match="aliases"):
        read_config(nested(12))
