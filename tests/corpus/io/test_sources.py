import io
import logging
import zipfile

import nltk
import pytest

from grammar_torch.corpus import read_corpus
from grammar_torch.errors import ConfigError, CorpusError, GrammarTorchWarning
from tests.corpus.helpers import words


def tree(word):
    return f"(S (NP (NN {word})))\n"


@pytest.fixture
def folder(tmp_path):
    files = {"b.mrg": tree("b"), "a[1].mrg": tree("a"), "c/d.mrg": tree("d")}
    others = dict.fromkeys(["README.md", "LICENSE", ".DS_Store", ".git/x"], "not (text")
    for name, text in (files | others).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    return tmp_path


def test_a_folder_is_read_in_order_and_names_what_it_passes_over(folder, caplog):
    (folder / "c/loop").symlink_to(folder)
    with caplog.at_level(logging.INFO, "grammar_torch"):
        assert words(read_corpus(folder)) == ["a", "b", "d"]
    assert all(name in caplog.text for name in ["README.md", "LICENSE", ".DS_Store", "as penn"])


def test_globs_and_lists(folder):
    assert words(read_corpus(f"{folder}/*.mrg")) == ["a", "b"]
    assert words(read_corpus(f"{folder}/**")) == ["a", "b", "d"]
    assert words(read_corpus([folder / "c", folder / "a[1].mrg"])) == ["d", "a"]
    assert words(read_corpus(folder / "LICENSE", format="text")) == ["not (text"]


def test_a_tilde_that_names_no_user_is_part_of_the_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "~$a.mrg").write_text(tree("a"))
    assert words(read_corpus(".")) == ["a"]


def test_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(tree("é").encode("utf-16"))))
    (sentence,) = read_corpus("-")
    assert (sentence.words, sentence.source) == (("é",), "<stdin>:1")


def test_a_stray_file_among_trees_is_pointed_out(folder):
    (folder / "notes.txt").write_text("to do")
    with pytest.warns(GrammarTorchWarning) as caught:
        assert read_corpus(folder).format == "penn+text"
    assert "notes.txt:1 has no tags" in str(caught[0].message)
    assert "notes.txt is text" in str(caught[1].message)


def test_an_empty_file_is_an_error_unless_skipped(folder):
    (folder / "empty.mrg").write_text("# nothing yet\n\n")
    with pytest.raises(CorpusError, match=r"empty\.mrg holds no sentences"):
        read_corpus(folder)
    with pytest.warns(GrammarTorchWarning, match="1 empty file"):
        assert len(read_corpus(folder, skip_bad=True)) == 3


def test_bad_sources(tmp_path):
    for source in (tmp_path, tmp_path / "absent", tmp_path / "*.mrg", [], "", [["a", "b"]]):
        with pytest.raises(CorpusError):
            read_corpus(source)
    with pytest.raises(ConfigError, match="conllu"):
        read_corpus(tmp_path, format="xml")


@pytest.fixture
def nltk_data(tmp_path, monkeypatch):
    monkeypatch.setattr(nltk.data, "path", [str(tmp_path)])
    (tmp_path / "corpora").mkdir()
    return tmp_path / "corpora"


def test_the_nltk_sample_is_fetched_once(nltk_data, monkeypatch):
    fetched = []

    def download(name, **_):
        fetched.append(name)
        with zipfile.ZipFile(nltk_data / "treebank.zip", "w") as archive:
            archive.writestr("treebank/combined/wsj_0001.mrg", tree("a"))
            archive.writestr("treebank/raw/wsj_0001", "a")

    monkeypatch.setattr(nltk, "download", download)
    assert words(read_corpus("nltk:treebank")) == words(read_corpus("nltk:treebank")) == ["a"]
    assert fetched == ["treebank"]


def test_a_failed_download_gives_a_hint(nltk_data, monkeypatch):
    monkeypatch.setattr(nltk, "download", lambda *_, **__: False)
    with pytest.raises(CorpusError, match="NLTK_DATA"):
        read_corpus("nltk:treebank")
