"""The three corpora of the raw-text experiments, each as text to learn from and trees to score."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import grammar_torch as gt
from benchmarks.harness import data_path
from grammar_torch.corpus.sentence import word_positions

LONGEST_SCORED = 40


class Splits(NamedTuple):
    text: list[gt.Sentence]
    valid: list[gt.Sentence]
    test: list[gt.Sentence]


def words_only(sentences: Iterable[gt.Sentence]) -> list[gt.Sentence]:
    return [gt.Sentence(sentence.words, source=sentence.source) for sentence in sentences]


def wsj() -> Splits:
    trees = sorted(data_path("nltk_data/corpora/treebank/combined").glob("wsj_*.mrg"))
    chunks = gt.read_corpus([data_path(f"conll2000/{name}.txt") for name in ("train", "test")])
    text = words_only([*chunks, *gt.read_corpus(trees[119:])])
    return Splits(text, _scored(trees[99:119]), _scored(trees[:99]))


def craft() -> Splits:
    train, valid, test = (
        sorted(data_path("craft").glob(f"*{digit}.tree")) for digit in ("[2-9]", 1, 0)
    )
    return Splits(words_only(gt.read_corpus(train)), _scored(valid), _scored(test))


def keyaki() -> Splits:
    """Every eighth text is held out. The words of the validation texts are learned from."""
    texts = sorted(data_path("keyaki").glob("*.gz"))
    train = [text for text in texts if text not in texts[7::8]]
    return Splits(words_only(gt.read_corpus(train)), _scored(texts[3::8]), _scored(texts[7::8]))


CORPORA: dict[str, Callable[[], Splits]] = {"wsj": wsj, "craft": craft, "keyaki": keyaki}


def _scored(files: list[Path]) -> list[gt.Sentence]:
    return [s for s in gt.read_corpus(files) if 1 < len(word_positions(s)) <= LONGEST_SCORED]
