"""Classes for rare and unseen words: how they are learned, and which words they take."""

import pickle
import random
from itertools import product

import pytest

from grammar_torch.corpus import UNKNOWN, Vocabulary
from grammar_torch.corpus.word_classes import candidates

STEMS = ["".join(letters) for letters in product("bdgkl", "aeiou", "mnprstvz")]


def class_of(vocabulary, *sentence):
    return vocabulary.tokens[vocabulary.encode(sentence)[-1]]


@pytest.mark.parametrize(
    ("word", "narrowest"),
    [
        ("walking", "lower:ing"),
        ("at", "lower:t"),
        ("IBM", "upper:bm"),
        ("Москва", "capital:ква"),
        ("The", "capital+known:he"),
        ("mRNA", "mixed:rna"),
        ("30-year", "lower+digit+hyphen:ear"),
        ("1,250.50", "number"),
        ("١٩٨٩", "number"),
        ("→", "symbol"),
        ("", "symbol"),
        ("食べる", "cjk+hiragana:べる"),
        ("テレビ", "katakana:レビ"),
        ("लड़कों", "devanagari:कों"),
        ("a:b>", "lower"),
    ],
)
def test_the_shape_and_ending_of_a_word(word, narrowest):
    names = candidates(word, False, {"the"})
    assert (names[0], names[-1]) == (f"<unk:{narrowest}>", UNKNOWN)
    assert Vocabulary(names).classes == names


@pytest.mark.parametrize("endings", [("ssa", "lle"), ("ами", "ого")])
def test_endings_come_from_the_corpus(endings):
    text = [[stem + ending] for stem in STEMS for ending in endings]
    vocabulary = Vocabulary.build([*text, ["7"]], min_count=2, word_classes=True)
    assert set(vocabulary.tokens) == {UNKNOWN, *(f"<unk:lower:{ending}>" for ending in endings)}
    for ending in endings:
        assert class_of(vocabulary, f"new{ending}") == f"<unk:lower:{ending}>"
    assert class_of(vocabulary, "walking") == UNKNOWN


def test_a_capital_counts_differently_on_the_first_word():
    names = ["<unk:capital>", "<unk:capital+first>", "<unk:capital+first+known>"]
    vocabulary = Vocabulary([UNKNOWN, *names, "the", "``"])
    assert class_of(vocabulary, "the", "Zorb") == class_of(vocabulary, "the", "The") == names[0]
    assert class_of(vocabulary, "Zorb") == class_of(vocabulary, "``", "Zorb") == names[1]
    assert class_of(vocabulary, "The") == names[2]
    assert "Zorb" not in vocabulary


@pytest.mark.parametrize("seed", range(8))
def test_every_class_has_a_rare_word_whatever_the_order(seed):
    draw = random.Random(seed)
    shapes = draw.sample([str.lower, str.title, str.upper, "{}-x".format], 2 + seed % 3)
    words = [draw.choice(shapes)(stem + draw.choice(["s", "ed", "ing"])) for stem in STEMS]
    text = [draw.choices(words, k=5) for _ in range(60)]
    vocabulary = Vocabulary.build(map(iter, text), min_count=3, word_classes=True)
    assert len(vocabulary.classes) > 1
    assert {i for row in text for i in vocabulary.encode(row)} == set(range(len(vocabulary)))
    assert Vocabulary.build(text[::-1], min_count=3, word_classes=True) == vocabulary


def test_words_that_are_seen_once_make_classes_even_if_they_are_listed():
    text = [["7"], *(["the", stem + "ing"] for stem in STEMS)]
    vocabulary = Vocabulary.build(text, word_classes=True)
    assert vocabulary.tokens[: len(vocabulary.classes)] == vocabulary.classes
    assert class_of(vocabulary, "baming") == "baming"
    assert vocabulary.class_ids(["baming"]) == vocabulary.encode(["zorbing"]) != [0]
    assert pickle.loads(pickle.dumps(vocabulary)).encode(["zorbing"]) == [1]


def test_without_the_setting_there_is_one_unknown_token():
    vocabulary = Vocabulary.build([[stem + "ing" for stem in STEMS], ["a", "a"]], min_count=2)
    assert vocabulary.tokens == (UNKNOWN, "a")
    assert Vocabulary(["a"]).encode(["b"]) == Vocabulary(["a"]).class_ids(["a"]) == [-1]
