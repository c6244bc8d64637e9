"""Treebank grammars with and without learned subcategories: labelled F1, and the time they take.

    python -m benchmarks.accuracy.split_merge [GRAMMAR...] [--corpus NAME] [--split valid|test]

Each row is one whole `grammar-torch train` in a process of its own, and then a parse of the
held-out sentences of up to 40 tokens.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import grammar_torch as gt
from benchmarks.harness import data_path, print_table

WSJ = "nltk_data/corpora/treebank/combined/wsj_"
PARTS = ("train", "valid", "test")
#: The files of each part.
CORPORA = {
    "wsj": [[f"{WSJ}00*", f"{WSJ}01[0-3]*"], [f"{WSJ}01[45]*"], [f"{WSJ}01[6-9]*"]],
    "craft": [["craft/*[2-9].tree"], ["craft/*1.tree"], ["craft/*0.tree"]],
    "wsj-tags": [[f"wsj-tags/{part}.mrg.gz"] for part in ("train", "dev", "test")],
}
GRAMMARS = {
    "plain": ["--grammar", "treebank"],
    "markov": ["--grammar", "treebank", "--sizes", json.dumps({"vertical": 2, "horizontal": 1})],
    "split-merge": ["--config", "split-merge"],
    "product": ["--config", "split-merge", "--sizes", json.dumps({"members": 8})],
}
LONGEST = 40
HEADER = (
    "Grammar",
    "Training (s)",
    "Symbols",
    "Sentences",
    "Unparsed",
    "Labelled F1",
    "Parsed a second",
)


def files(corpus: str, part: str) -> list[str]:
    return [str(data_path(each)) for each in CORPORA[corpus][PARTS.index(part)]]


def seconds_to_train(name: str, corpus: str, seed: int, out: Path) -> float:
    flags = [*GRAMMARS[name], "--seed", str(seed), "--out", str(out)]
    command = [sys.executable, "-m", "grammar_torch", "train", *files(corpus, "train"), *flags]
    began = time.perf_counter()
    subprocess.run(command, check=True, stdout=sys.stderr)
    return time.perf_counter() - began


def scores(run: Path, corpus: str, split: str) -> list[object]:
    grammar = gt.load_grammar(run)
    gold = gt.read_corpus(files(corpus, split)).filter_length(max_length=LONGEST)
    grammar.parse_all(gold[:1])  # The first parse may compile a kernel.
    began = time.perf_counter()
    parses = grammar.parse_all(gold)
    speed = len(gold) / (time.perf_counter() - began)
    f1 = gt.evalb(gold, [parse.sentence for parse in parses]).f1
    unparsed = sum(bool(parse.failure) for parse in parses)
    return [len(grammar.symbols), len(gold), unparsed, f"{f1:.1f}", f"{speed:.0f}"]


def row(name: str, corpus: str, split: str, seed: int, runs: Path) -> list[object]:
    out = runs / f"{corpus}-{name}-{seed}"
    return [name, f"{seconds_to_train(name, corpus, seed, out):.0f}", *scores(out, corpus, split)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("grammars", nargs="*", default=GRAMMARS, help=", ".join(GRAMMARS))
    parser.add_argument("--corpus", choices=CORPORA, default="wsj")
    parser.add_argument("--split", choices=PARTS[1:], default="test")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="keep the runs in this folder")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        shared = given.corpus, given.split, given.seed, given.out or Path(scratch)
        print_table(HEADER, [row(name, *shared) for name in given.grammars])


if __name__ == "__main__":
    main()
