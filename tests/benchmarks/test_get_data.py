"""The data script, on clones that are rebuilt in their published layout from local copies."""

import gzip
import shutil
import subprocess
import zipfile
from functools import partial

import pytest

from benchmarks.get_data import __main__ as get_data
from benchmarks.get_data.sources import SKELETONS, SOURCES, WSJ_SECTIONS, Counts
from benchmarks.harness import data_path

CONLLU = "1\tgo\t_\tVERB\t_\t_\t0\troot\t_\t_\n2\thome\t_\tADV\t_\t_\t1\tadvmod\t_\t_\n\n"


def content(path):
    return gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()


def files(folder):
    paths = (p for p in folder.rglob("*") if p.is_file() and p.name != "LICENSE.txt")
    return {str(path.relative_to(folder)): path for path in paths}


def unpack(folder, target):
    target.mkdir(parents=True, exist_ok=True)
    for name, path in files(folder).items():
        (target / name.removesuffix(".gz")).write_bytes(content(path))


def pack(folder, target):
    target.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(target, "w") as package:
        for name, path in files(folder).items():
            package.writestr(f"{target.stem}/{name.removesuffix('.gz')}", content(path))


@pytest.fixture
def out(tmp_path, monkeypatch):
    monkeypatch.setenv("GRAMMAR_TORCH_DATA", str(tmp_path / "data"))
    monkeypatch.setattr(get_data, "HOST", (tmp_path / "host").as_uri())
    monkeypatch.setattr(gzip, "compress", partial(gzip.compress, compresslevel=1))  # It is quicker.
    return tmp_path / "data"


@pytest.fixture(scope="module")
def clones(data, tmp_path_factory):
    root = tmp_path_factory.mktemp("clones")
    packages = root / "nltk_data/packages"
    pack(data / "nltk_data/corpora/treebank", packages / "corpora/treebank.zip")
    pack(data / "conll2000", packages / "corpora/conll2000.zip")
    pack(data / "grammars", packages / "grammars/large_grammars.zip")
    unpack(data / "ontonotes", root / "propbank-release" / SKELETONS / "22")
    unpack(data / "craft", root / "CRAFT/structural-annotation/treebank/penn")
    unpack(data / "ud-atis", root / "UD_English-Atis")
    unpack(data / "keyaki", root / "KeyakiTreebank/treebank")
    (chunker := root / "hmm-np-chunker").mkdir()
    for name, published, layout in (
        ("train.txt", "training-raw.txt", "#({2} {0} {1})"),
        ("test.txt", "testing-raw.txt", "{2} {0} {1}"),
    ):
        rows = map(str.split, (data / "base-np" / name).read_text().splitlines())
        gold = "".join(f"{layout.format(*row) if row else ''}\n" for row in rows)
        (chunker / published).write_text(gold)
    for name in ("a-guess.txt", "z-guess.txt"):  # A chunker's repository may hold its output too.
        (chunker / name).write_text(gold.replace("\nB ", "\nI ", 5))
    return root


@pytest.mark.parametrize("name", sorted(set(SOURCES) - {"wsj-tags"}))
def test_a_corpus_comes_out_as_the_one_that_was_measured(data, clones, out, name):
    assert get_data.main([name, "--clones", str(clones)]) == 0
    ours, theirs = (
        {key: content(path) for key, path in files(folder / name).items()} for folder in (out, data)
    )
    assert ours == theirs


def test_the_skeletons_become_the_trees_of_wsj_tags(data, clones, out, monkeypatch):
    for part in ("train", "test"):
        monkeypatch.delitem(WSJ_SECTIONS, part)
    assert get_data.main(["wsj-tags", "--clones", str(clones), "--any-counts"]) == 0
    assert content(out / "wsj-tags/dev.mrg.gz") == content(data / "wsj-tags/dev.mrg.gz")


@pytest.fixture
def published(tmp_path, monkeypatch):
    """A repository of one sentence, whose second commit has two."""
    source = SOURCES["ud-atis"]
    repository = tmp_path / "host" / source.repository
    repository.mkdir(parents=True)

    def git(*words):
        command = ["git", "-c", "user.name=test", "-c", "user.email=test@example.com", *words]
        return subprocess.check_output(command, cwd=repository, text=True).strip()

    git("init", "--quiet")
    for copies in (1, 2):
        (repository / "a.conllu").write_text(CONLLU * copies)
        git("add", ".")
        git("commit", "--quiet", "--message", "Add a sentence")

    def expect(sentences, commit):
        counts = {"*.conllu": Counts(sentences, 2 * sentences)}
        monkeypatch.setitem(SOURCES, "ud-atis", source._replace(counts=counts, commit=commit))

    return expect, git("rev-parse", "--short", "HEAD~1")


needs_git = pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")


@needs_git
@pytest.mark.parametrize("sentences", [1, 2])
def test_it_fetches_the_commit_and_states_the_terms(published, out, capsys, sentences):
    expect, first = published
    expect(sentences, first if sentences == 1 else "HEAD")
    assert get_data.main(["ud-atis"]) == 0
    assert (out / "ud-atis/a.conllu").read_text() == CONLLU * sentences
    assert "CC BY-SA 4.0" in capsys.readouterr().out


@needs_git
def test_other_counts_are_refused_and_leave_nothing_unless_asked(published, out, capsys):
    published[0](3, "HEAD")
    assert get_data.main(["ud-atis"]) == 2
    assert "has 2 sentences and 4 tokens" in capsys.readouterr().err
    assert list(out.iterdir()) == []
    assert get_data.main(["ud-atis", "--any-counts"]) == 0
    assert get_data.main(["ud-atis"]) == 2
    assert (out / "ud-atis/a.conllu").exists()


def test_a_missing_source_names_the_cure(out, tmp_path, capsys):
    assert get_data.main(["keyaki"]) == 2
    assert "--clones" in capsys.readouterr().err
    assert get_data.main(["keyaki", "--clones", str(tmp_path)]) == 2
    assert "KeyakiTreebank has no treebank/aozora_*" in capsys.readouterr().err


def test_a_broken_archive_does_not_stop_the_other_corpora(out, tmp_path, capsys):
    (tmp_path / "nltk_data/packages/corpora").mkdir(parents=True)
    (tmp_path / "nltk_data/packages/corpora/treebank.zip").write_text("Not Found")
    (out / "grammars").mkdir(parents=True)
    assert get_data.main(["nltk_data", "grammars", "--clones", str(tmp_path)]) == 2
    assert "Not ready: nltk_data, grammars." in capsys.readouterr().err


@pytest.mark.usefixtures("out")
def test_a_benchmark_without_its_corpus_says_how_to_get_it():
    with pytest.raises(SystemExit, match=r"benchmarks\.get_data wsj-tags`"):
        data_path("wsj-tags/train.mrg.gz")
