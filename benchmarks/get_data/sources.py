"""Where each corpus is published, its terms, and how it is laid out from a clone."""

import gzip
import re
import shutil
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import grammar_torch as gt

# The repository has grown since the figures in docs/ were measured on these.
CRAFT_ARTICLES = """
    14737183 15314655 15314659 15320950 15328533 15328538 15345036 15492776 15550985 15560850
    15588329 15615595 15619330 15630473 15676071 15760270 15819996 15836427 15850489 15876356
    15882093 15921521 15938754 16026622 16098226 16103912 16109169 16110338 16121255 16121256
    16216087 16255782 16279840 16362077 16410827 16433929 16462940 16504143 16504174 16507151
    16539743 16579849 16611361 16628246 16670015 16700629 16787536 16800892 16968134 17002498
    17020410 17022820 17029558 17078885 17083276 17194222 17201918 17206865 17244351 17425782
    17447844 17465682 17503968 17565376 17608565 17677002 17696610
"""
WSJ_SECTIONS = {"train": range(2, 22), "dev": [22], "test": [24]}
SKELETONS = "data/ontonotes/nw/wsj"


class DataError(Exception):
    """A source is missing, or is not the one that the figures were measured on."""


class Counts(NamedTuple):
    sentences: int
    tokens: int


class Source(NamedTuple):
    """`lay_out(clone, out)` fills the folder `out`, beside which stand the corpora in `needs`."""

    repository: str
    patterns: tuple[str, ...]  # What to check out, in the syntax of .gitignore.
    terms: str
    lay_out: Callable[[Path, Path], None]
    counts: dict[str, Counts]  # By glob.
    commit: str = "HEAD"
    needs: tuple[str, ...] = ()


def found(clone: Path, pattern: str) -> list[Path]:
    if paths := sorted(clone.glob(pattern)):
        return paths
    raise DataError(f"{clone} has no {pattern}. Is it a clone of the right repository and commit?")


def copied(*patterns: str, compressed: bool = False) -> Callable[[Path, Path], None]:
    def lay_out(clone: Path, out: Path) -> None:
        for path in (path for pattern in patterns for path in found(clone, pattern)):
            if compressed:
                (out / f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes()))
            else:
                shutil.copyfile(path, out / path.name)

    return lay_out


def nltk_package(clone: Path, name: str) -> zipfile.ZipFile:
    return zipfile.ZipFile(found(clone, f"packages/{name}.zip")[0])


def treebank_sample(clone: Path, out: Path) -> None:
    with nltk_package(clone, "corpora/treebank") as package:
        package.extractall(out / "corpora")


def conll2000(clone: Path, out: Path) -> None:
    with nltk_package(clone, "corpora/conll2000") as package:
        for name in ("train.txt", "test.txt"):
            (out / name).write_bytes(package.read(f"conll2000/{name}"))


def command_talk(clone: Path, out: Path) -> None:
    with nltk_package(clone, "grammars/large_grammars") as package:
        rules = package.read("large_grammars/commandtalk.cfg")
        sentences = package.read("large_grammars/commandtalk_sentences.txt")
    if (count := sum(line[:1].isdigit() for line in sentences.splitlines())) != 162:
        raise DataError(f"CommandTalk has {count} sentences, where the figures in docs/ used 162.")
    (out / "commandtalk.cfg.gz").write_bytes(gzip.compress(rules))
    (out / "commandtalk_sentences.txt").write_bytes(sentences)


def wsj_tags(clone: Path, out: Path) -> None:
    """The skeletons hold no words, only a placeholder, which becomes `_`."""
    for part, sections in WSJ_SECTIONS.items():
        files = [path for n in sections for path in found(clone, f"{SKELETONS}/{n:02}/*.gold_skel")]
        trees = (replace(tree, words=("_",) * len(tree)) for tree in gt.read_corpus(files))
        gt.write_corpus(gt.Corpus(trees), out / f"{part}.mrg.gz", "penn")


def base_noun_phrases(clone: Path, out: Path) -> None:
    """CoNLL-2000's words and tags, with the clone's column of I, O and B that has the phrases."""
    columns = [column for path in found(clone, "**/*") for column in _iob_columns(path)]
    for name, phrases in {"train.txt": 54_758, "test.txt": 12_335}.items():
        rows = [line.split() for line in (out.parent / "conll2000" / name).read_text().splitlines()]
        tokens = sum(map(bool, rows))
        for labels in (iter(column) for column in columns if len(column) == tokens):
            lines = (f"{row[0]} {row[1]} {next(labels)}\n" if row else "\n" for row in rows)
            (out / name).write_text("".join(lines))
            if sum(len(each.brackets) for each in gt.read_corpus(out / name)) == phrases:
                break
        else:
            raise DataError(f"{clone} has no file of {tokens:,} tokens with {phrases:,} phrases.")


def _iob_columns(path: Path) -> list[list[str]]:
    """The labels that open lines, as in `#(I Confidence NN)`, and those that end them."""
    text = path.read_text("latin-1") if path.is_file() else ""
    patterns = r"^[ \t#('\"]*([IOB])(?:-NP)?\s", r"(?<!\S)([IOB])(?:-NP)?[ \t)]*$"
    return [re.findall(pattern, text, re.MULTILINE) for pattern in patterns]


ONTONOTES = "CC BY-SA 4.0. The trees are the work of the OntoNotes annotators."
CONLL_COUNTS = {"train.txt": Counts(8_936, 211_727), "test.txt": Counts(2_012, 47_377)}
SOURCES = {
    "wsj-tags": Source(
        "propbank/propbank-release",
        (f"/{SKELETONS}/*/*.gold_skel",),
        ONTONOTES,
        wsj_tags,
        {
            "train.mrg.gz": Counts(30_060, 731_677),
            "dev.mrg.gz": Counts(1_336, 32_092),
            "test.mrg.gz": Counts(1_083, 26_595),
        },
        commit="4abade0",
    ),
    "ontonotes": Source(
        "propbank/propbank-release",
        (f"/{SKELETONS}/22/*.gold_skel",),
        ONTONOTES,
        copied(f"{SKELETONS}/22/*.gold_skel", compressed=True),
        {"*.gz": Counts(1_336, 32_092)},
        commit="4abade0",
    ),
    "nltk_data": Source(
        "nltk/nltk_data",
        ("/packages/corpora/treebank.zip",),
        "A sample of the Penn Treebank, © LDC 1995, for non-commercial use only.",
        treebank_sample,
        {"corpora/treebank/combined/*.mrg": Counts(3_914, 94_084)},
    ),
    "conll2000": Source(
        "nltk/nltk_data",
        ("/packages/corpora/conll2000.zip",),
        "From the CoNLL-2000 shared task. It derives from the WSJ, so do not redistribute it.",
        conll2000,
        CONLL_COUNTS,
    ),
    "base-np": Source(
        "rachelbasse/hmm-np-chunker",
        ("*",),
        "The words are CoNLL-2000's. The labels are probably Ramshaw and Marcus's.",
        base_noun_phrases,
        CONLL_COUNTS,
        needs=("conll2000",),
    ),
    "craft": Source(
        "UCDenver-ccp/CRAFT",
        ("*.tree",),
        "CC BY 3.0. The trees are the work of CRAFT's annotators.",
        copied(*(f"**/{article}.tree" for article in CRAFT_ARTICLES.split())),
        {"*.tree": Counts(22_480, 576_703)},
    ),
    "ud-atis": Source(
        "UniversalDependencies/UD_English-Atis",
        ("/*.conllu",),
        "CC BY-SA 4.0.",
        copied("*.conllu"),
        {
            "*-train.conllu": Counts(4_274, 48_655),
            "*-dev.conllu": Counts(572, 6_644),
            "*-test.conllu": Counts(586, 6_580),
        },
    ),
    "keyaki": Source(
        "ajb129/KeyakiTreebank",
        ("/treebank/aozora_*",),
        "The annotation is CC BY 4.0.",
        copied("treebank/aozora_*", compressed=True),
        {"*.gz": Counts(7_802, 162_153)},
    ),
    "grammars": Source(
        "nltk/nltk_data",
        ("/packages/grammars/large_grammars.zip",),
        "CommandTalk is © SRI International, and free to use with the notice in its file.",
        command_talk,
        {},
    ),
}
