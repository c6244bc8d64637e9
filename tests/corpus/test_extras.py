"""Extras: what a sentence accepts, and how they move when tokens are dropped."""

import copy
import pickle
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
import torch

from grammar_torch import Bracket, Corpus, PerSpan, PerToken, Preprocessing, Sentence
from grammar_torch.corpus.sentence import keep_positions
from grammar_torch.errors import CorpusError

WORDS = ("``", "dogs", ",", "bark", ".")
EXTRAS = {
    "speaker": "Ann",
    "lemma": PerToken(["``", "dog", ",", "bark", "."]),
    "score": PerSpan({(0, 5): 0.5, (2, 3): 0.25}),
}
SENTENCE = Sentence(WORDS, None, (Bracket(0, 5, "S"),), "a:1", EXTRAS)
# What release 0.2.0 wrote for Sentence(("a",), None, (), "f:1").
RELEASED_PICKLE = (
    b"\x80\x02cgrammar_torch.corpus.sentence\nSentence\nq\x00)\x81q\x01]q\x02(X\x01\x00\x00\x00a"
    b"q\x03\x85q\x04N)X\x03\x00\x00\x00f:1q\x05eb."
)


def test_extras_take_no_part_in_equality_and_are_shown_only_if_there_are_any():
    bare = replace(SENTENCE, extras={})
    assert bare == SENTENCE
    assert hash(bare) == hash(SENTENCE)
    assert repr(bare).endswith("source='a:1')")
    assert "extras={'speaker': 'Ann', 'lemma': PerToken([" in repr(SENTENCE)


def test_extras_are_copied_and_fixed():
    given = {"speaker": "Ann"}
    sentence = Sentence(WORDS, extras=given)
    given["speaker"] = "Bob"
    assert sentence.extras == {"speaker": "Ann"}
    with pytest.raises(TypeError, match=r"dataclasses\.replace"):
        Sentence(WORDS).extras["speaker"] = "Ann"


@pytest.mark.parametrize("clone", [copy.deepcopy, replace, lambda s: pickle.loads(pickle.dumps(s))])
def test_copies_keep_extras(clone):
    assert clone(SENTENCE).extras == EXTRAS
    assert clone(Sentence(WORDS)).extras == {}


def test_a_released_pickle_has_no_extras():
    sentence = pickle.loads(RELEASED_PICKLE)
    assert (sentence.words, sentence.source, sentence.extras) == (("a",), "f:1", {})


@pytest.mark.parametrize(
    ("value", "problem"),
    [
        (PerToken([1, 2]), "has 2 values for 5 tokens"),
        (PerToken(torch.zeros(2, 5)), "has 2 values for 5 tokens"),
        (PerToken("abcde"), "Give a list"),
        (PerToken(np.float32(1)), "Give a list"),
        (PerSpan({(0, 6): 1}), r"\(0, 6\), which does not fit"),
        (PerSpan({(2, 2): 1}), "does not fit"),
        (PerSpan({(-1, 2): 1}), "does not fit"),
        (PerSpan({(0.0, 2): 1}), "does not fit"),
        (PerSpan({3: 1}), "does not fit"),
        (PerSpan(np.zeros((5, 5))), r"shape \[5, 5\].*\[6, 6, ...\]"),
        (PerSpan([[0] * 5] * 6), r"\[6, 6, ...\]"),
    ],
)
def test_values_must_fit_the_sentence(value, problem):
    with pytest.raises(CorpusError, match=f"a:1: the extra 'x' .*{problem}"):
        Sentence(WORDS, source="a:1", extras={"x": value})


def test_other_words_must_fit_the_extras():
    with pytest.raises(CorpusError, match="'lemma' has 5 values for 1 tokens"):
        replace(SENTENCE, words=("a",))


@pytest.mark.parametrize("extras", [["a"], {1: "a"}])
def test_extras_have_names(extras):
    with pytest.raises(CorpusError, match="extra"):
        Sentence(WORDS, extras=extras)


def test_preprocessing_moves_extras_with_the_tokens():
    assert Preprocessing(lowercase=True).apply(SENTENCE).extras == EXTRAS
    assert Preprocessing(drop_punctuation=True).apply(SENTENCE).extras == {
        "speaker": "Ann",
        "lemma": PerToken(["dog", "bark"]),
        "score": PerSpan({(0, 2): 0.5}),
    }


def test_the_narrowest_span_wins_and_then_the_first():
    spans = PerSpan({(1, 5): "second", (0, 5): "wide", (0, 4): "first"})
    kept = keep_positions(Sentence(WORDS, extras={"x": spans}), [1, 3])
    assert kept.extras["x"].values == {(0, 2): "first"}


@pytest.mark.parametrize("kind", [list, np.array, torch.tensor])
def test_every_form_agrees_for_every_choice_of_tokens(kind):
    cells = [[[i, j] for j in range(6)] for i in range(6)]
    extras = {
        "position": PerToken(kind([[at, -at] for at in range(5)])),
        "dense": PerSpan(kind(cells)),
        "mapping": PerSpan({(i, j): [i, j] for i, j in combinations(range(6), 2)}),
    }
    for kept in (kept for size in range(6) for kept in combinations(range(5), size)):
        found = keep_positions(Sentence(WORDS, extras=extras), kept).extras
        assert type(found["position"].values) is type(found["dense"].values) is type(kind([]))
        assert [int(row[0]) for row in found["position"]] == list(kept)
        spans = combinations(range(len(kept) + 1), 2)
        expected = {(i, j): [kept[i], kept[j - 1] + 1] for i, j in spans}
        assert found["mapping"].values == expected
        assert {span: list(map(int, found["dense"][span])) for span in expected} == expected


def test_the_transforms_of_a_corpus_keep_extras():
    corpus = Corpus.from_tokens([WORDS] * 2, [[(0, 2)]] * 2, extras=[EXTRAS] * 2)
    results = [
        *map(corpus.with_brackets, ["none", "left", "right"]),
        corpus[1:] + corpus.sample(1),
        corpus.filter_length(2).without_crossing(),
        corpus.drop_brackets(1),
        corpus.displace_brackets(1),
        corpus.normalised(Preprocessing(lowercase=True), max_vocabulary=1),
    ]
    assert [sentence.extras for result in results for sentence in result] == [EXTRAS] * 16


@pytest.mark.parametrize(
    ("extras", "problem"),
    [([{}, {}], "2 dicts of extras"), ({"a": 1}, "one dict"), ([EXTRAS], "sentence 1: .*'lemma'")],
)
def test_from_tokens_needs_fitting_extras_for_each_sentence(extras, problem):
    with pytest.raises(CorpusError, match=problem):
        Corpus.from_tokens([["a"]], extras=extras)
