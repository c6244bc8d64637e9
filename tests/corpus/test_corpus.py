import pickle
from dataclasses import asdict
from itertools import combinations

import nltk
import numpy as np
import pytest
from hypothesis import given, strategies as st

from grammar_torch.corpus import (
    UNKNOWN,
    Bracket,
    Corpus,
    Preprocessing,
    Sentence,
    Vocabulary,
    format_sentence,
    is_punctuation,
)
from grammar_torch.errors import ConfigError, CorpusError
from tests.corpus.helpers import cross, read, sentences, words

TREE = "(S (NP (NNP Gate) (CD B52)) (PRN (, ,)) (VP (VBZ Opens) (POS ')) (. .))"


def test_a_corpus_is_an_immutable_sequence():
    corpus = read("a\nb c\nd e f")
    assert (corpus[:1] + corpus[1:], corpus[1:].format) == (corpus, "text")
    assert corpus.token_count == 6
    assert pickle.loads(pickle.dumps(corpus)) == corpus
    assert repr(corpus) == "<Corpus of 3 sentences, 6 words, read as text>"
    assert words(corpus.filter_length(2, 2)) == ["b c"]
    assert "&lt;b&gt;" in read("<b> a")._repr_html_()


def test_terminals():
    assert (read(TREE).terminals, read(TREE, terminals="words").terminals) == ("tags", "words")
    with pytest.raises(CorpusError, match=":1 has no tags"):
        read("a b", terminals="tags")
    with pytest.raises(CorpusError, match="tags as terminals"):
        read(TREE) + read("a b")
    with pytest.raises(ConfigError):
        read("a", terminals="lemmas")


def test_a_sample_is_seeded_distinct_and_in_order():
    corpus = Corpus.from_tokens([[f"{n:03}"] for n in range(100)])
    sample = words(corpus.sample(10, seed=1))
    assert sample == sorted(set(sample)) == words(corpus.sample(10, seed=1))
    assert len(sample) == 10
    assert sample != words(corpus.sample(10, seed=2))
    assert corpus.sample(1000) == corpus


def test_from_tokens():
    corpus = Corpus.from_tokens([["a", "b"], ["c"]], [np.array([[1, 2], [0, 2]]), None])
    assert corpus[0].brackets == ((0, 2, None), (1, 2, None))
    for arguments in ([["a b"]], [[[]]], [[["a"]], []], [[["a"]], [[(1, 1)]]]):
        with pytest.raises(CorpusError, match="sentence"):
            Corpus.from_tokens(*arguments)


@pytest.mark.parametrize(
    "text",
    ["( (S (NP-SBJ (-NONE- *)) (VP-1 (VB go) (RB on))))", "(S (NP old dogs) (VP learn) .)", TREE],
)
def test_from_trees_agrees_with_the_readers(text):
    assert Corpus.from_trees([nltk.Tree.fromstring(text)]) == read(text)


def test_from_chunk_trees():
    tree = nltk.Tree("S", [nltk.Tree("NP", [("it", "PRP")]), ("ran", "VBD")])
    expected = Sentence(("it", "ran"), ("PRP", "VBD"), ((0, 2, "S"), (0, 1, "NP")))
    assert Sentence.from_tree(tree) == expected


@pytest.mark.parametrize(
    ("mode", "text", "expected"),
    [
        ("right", "a b c d", "(a (b (c d)))"),
        ("left", "a b c d .", "((((a b) c) d) .)"),
        ("right", "a b c . ''", "(((a (b c)) .) '')"),
        ("right", "(a , b) c d .", "(((a (, b)) (c d)) .)"),
        ("right", "a (b c d .)", "(a ((b (c d)) .))"),
        ("right", "DT NN -RRB-", "((DT NN) -RRB-)"),
        ("none", "(a b) c", "a b c"),
    ],
)
def test_bracket_modes(mode, text, expected):
    assert format_sentence(read(text, format="bare").with_brackets(mode)[0], "bare") == expected


@given(sentences(st.sampled_from("ab."), st.just("X")), st.sampled_from(["right", "left"]))
def test_binarising_completes_any_bracketing(sentence, mode):
    (binary,) = Corpus([sentence]).with_brackets(mode)
    assert len(binary.spans) == len(sentence) - 1
    assert not any(cross(*pair) for pair in combinations(binary.spans, 2))
    assert tuple(b for b in binary.brackets if b.label) == sentence.brackets


def test_preprocessing():
    (sentence,) = read(TREE)
    everything = Preprocessing("words", lowercase=True, fold_digits=True, drop_punctuation=True)
    assert everything.kept(sentence) == [0, 1, 3, 4]
    assert everything.apply(sentence) == Sentence(
        ("gate", "bN", "opens", "'"), None, ((0, 4, "S"), (0, 2, "NP"), (2, 4, "VP"))
    )
    assert Preprocessing(**asdict(everything)) == everything
    assert Preprocessing().apply(sentence).words == sentence.tags


def test_preprocessing_keeps_crossing_brackets_in_order():
    crossing = Corpus.from_tokens([[",", *"abc"]], [[(0, 3), (1, 4)]], allow_crossing=True)
    assert Preprocessing(drop_punctuation=True).apply(crossing[0]).spans == [(0, 3), (0, 2)]


def test_punctuation():
    assert all(map(is_punctuation, [",", "``", "--", "…", "«", "-LRB-", "HYPH", "PUNCT", "。"]))
    assert not any(map(is_punctuation, ["a", "U.S.", "$", "#", "%", "_", "3"]))
    assert is_punctuation("_", ",")
    assert is_punctuation(",", "Fc")
    assert not is_punctuation("'", "POS")


def test_vocabulary():
    rows = [["b", "a", "c", UNKNOWN], ["c", "c", "a", "b", "d"]]
    assert Vocabulary.build(rows).tokens == (UNKNOWN, "c", "a", "b", "d")
    assert Vocabulary.build(rows, min_count=2) == Vocabulary.build(rows[::-1], max_size=3)
    assert Vocabulary.build(rows, max_size=1).encode(["c", "a"]) == [1, 0]
    assert Vocabulary(["a"]).encode(["a", "z"]) == [0, -1]
    with pytest.raises(CorpusError, match="repeats 'a'"):
        Vocabulary(["a", "a"])
    with pytest.raises(ConfigError):
        Vocabulary.build(rows, max_size=0)


def test_a_parenthesis_and_its_name_stand_in_for_each_other():
    assert Vocabulary(["-LRB-", ")"]).encode(["(", "-LRB-", ")", "-RRB-"]) == [0, 0, 1, 1]
    assert Vocabulary(["-LRB-", "("]).encode(["(", "-LRB-", ")"]) == [1, 0, -1]


@pytest.mark.parametrize(
    ("mode", "added"),
    [
        ("right", [(0, 7), (0, 6), (0, 5), (1, 5), (2, 4)]),
        ("left", [(0, 7), (0, 6), (0, 5), (0, 4), (1, 3)]),
    ],
)
def test_binarising_puts_final_punctuation_high_whatever_the_order_of_brackets(mode, added):
    given = Bracket(1, 2, "A"), Bracket(1, 4, "B")
    (binary,) = Corpus([Sentence(tuple("abcde.!"), None, given)]).with_brackets(mode)
    expected = [*given, *(Bracket(*span) for span in added)]
    assert list(binary.brackets) == sorted(expected, key=lambda b: (b.start, -b.end))


@pytest.mark.parametrize("span", [(1, 3), (2, 2), (2, 5), (-1, 2), (3, 2), (4, 5)])
def test_binarising_refuses_brackets_that_form_no_tree(span):
    sentence = Sentence(tuple("abcd"), None, (Bracket(0, 2), Bracket(*span)), "here:1")
    with pytest.raises(CorpusError, match=r"here:1: .*(cross|does not fit)"):
        Corpus([sentence]).with_brackets("right")


def test_sentences_share_their_equal_tokens_and_brackets():
    texts = ["the cat sat", "the dog sat"]
    one, other = Corpus.from_tokens(map(str.split, texts), [[[0, 2, "NP"]], [[0, 2, "NP"]]])
    assert one.words[0] is other.words[0] and one.brackets[0] is other.brackets[0]


@pytest.mark.parametrize("bad", [(True, 3), (1.0, 3), (1, 3, []), (1, 4)])
def test_a_bracket_is_checked_although_its_like_was_accepted(bad):
    with pytest.raises(CorpusError, match="sentence 2"):
        Corpus.from_tokens([list("abcd"), list("abc")], [[(1, 3), (1, 4)], [bad]])
