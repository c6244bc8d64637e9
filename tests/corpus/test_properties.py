"""What is written reads back the same, and no damage gives an exception other than our own."""

import io
import random
import warnings
from dataclasses import replace

import nltk
import pytest
from hypothesis import given, settings, strategies as st

from grammar_torch.corpus import (
    READ_FORMATS,
    WRITE_FORMATS,
    Bracket,
    Corpus,
    Sentence,
    format_sentence,
    read_corpus,
    write_corpus,
)
from grammar_torch.errors import CorpusError, GrammarTorchError, GrammarTorchWarning
from tests.corpus.helpers import read, sentences, written

FRAGMENTS = [*"()#*\\/-_ \t\n\r\xa0\x00\ufeff", "-LRB-", "RRB-", "u0028", "*x*", "-DOCSTART-", "é"]
TOKENS = st.lists(st.sampled_from(FRAGMENTS), min_size=1, max_size=3).map("".join) | st.text(
    min_size=1, max_size=3
)
LABELS = st.sampled_from([None, "NP", "X7", "a b", "f(x)"])
TAGS = st.sampled_from(["NN", "NP", "-LRB-", "(", "#", "a b"])
CORPORA = st.lists(sentences(TOKENS, LABELS), min_size=1, max_size=3) | st.lists(
    sentences(TOKENS, LABELS, TAGS), min_size=1, max_size=3
)


def held_by(format, sentence):
    """The part of a sentence that a format has room for."""
    brackets = sentence.brackets
    if format == "conll":
        innermost = (
            one
            for at, one in enumerate(brackets)
            if not any(other.start < one.end for other in brackets[at + 1 :])
        )
        return replace(sentence, brackets=tuple(innermost))
    if format in ("bare", "text"):
        unlabelled = tuple(Bracket(i, j) for i, j, _ in brackets if format == "bare")
        return Sentence(sentence.tokens(), None, unlabelled)
    return sentence


@pytest.mark.filterwarnings("ignore:Chunks cannot nest")
@settings(max_examples=120)
@given(corpus=CORPORA)
def test_what_is_written_reads_back(corpus):
    # Drawing a corpus costs more than checking it, so each one serves every format.
    for format in WRITE_FORMATS:
        again = read(written(corpus, format), format=format)
        assert list(again) == [held_by(format, sentence) for sentence in corpus], format


@given(sentences(TOKENS, LABELS, TAGS))
def test_nltk_reads_our_trees_and_its_trees_convert_back(sentence):
    tree = nltk.Tree.fromstring(format_sentence(sentence, "penn"))
    assert len(tree.leaves()) == len(sentence)
    assert Sentence.from_tree(tree).spans == sentence.spans
    assert Sentence.from_tree(sentence.to_tree()) == sentence


def test_escapes_are_the_customary_ones_where_they_can_be():
    sentence = Sentence(("f(x)", "-LRB-", "(", "a b"), ("NN", "-LRB-", "-LRB-", "NN"))
    expected = r"( (NN f-LRB-x-RRB-) (-LRB- -LRB-) (-LRB-  -LRB-) (NN a\u0020b))"
    assert format_sentence(sentence, "penn") == expected


def test_a_lone_parenthesis_is_its_name_to_other_tools_and_itself_to_us():
    sentence = Sentence(("(", "-LRB-", ")", "-RRB-"), ("(", "(", "-RRB-", "NN"))
    text = format_sentence(sentence, "penn")
    assert nltk.Tree.fromstring(text).pos() == [
        *[("-LRB-", "-LRB-")] * 2,
        ("-RRB-", "-RRB-"),
        ("-RRB-", "NN"),
    ]
    assert list(read(text)) == [sentence]


def test_brackets_that_a_format_cannot_hold_are_reported():
    with pytest.warns(GrammarTorchWarning, match="1 bracket"):
        assert written(read("((DT NN) VBZ)"), "conll") == "DT B\nNN I\nVBZ O\n\n"
    crossing = Corpus.from_tokens([["a", "b", "c"]], [[(0, 2), (1, 3)]], allow_crossing=True)
    with pytest.raises(CorpusError, match=r"sentence 1: .* cross"):
        written(crossing, "penn")


@pytest.mark.parametrize("format", ["penn", "bare", "jsonl"])
@pytest.mark.parametrize("tokens", [["a"] * 5000, [f"w{n}" for n in range(5000)]])
def test_five_thousand_right_branching_tokens(format, tokens, tmp_path):
    deep = Corpus.from_tokens([tokens]).with_brackets("right")
    assert deep[0].spans == [(start, 5000) for start in range(4999)]
    write_corpus(deep, tmp_path / "deep.gz", format)
    assert read_corpus(tmp_path / "deep.gz") == deep
    assert Sentence.from_tree(deep[0].to_tree()).spans[:4998] == deep[0].spans[:4998]


SAMPLES = [
    "# c\n( (S (NP-1 (DT a) (NN é))\n  (VP (VB b) (-NONE- *))) )\n(S (X y))\n",
    "( (S (NP a b) (SBAR 0 (NP *) c) .))\n",
    "( (IP-MAT (NP *con*) (CODE {x}) (N a))\n (ID b))\n",
    "((DT NN) VBZ)\nPRP (VBD RB)\n",
    "====\n[ a/DT b/NN ]\nc/VB ./.\n\n[ d/NN ]\n",
    "-DOCSTART- X O\n\n1 a DT B-NP\n2 b NN I-NP\n3 c VB O\n\n1 d NN S-NP\n",
    "# c\n1\ta\t_\tX\t_\t_\t2\td\t_\t_\n2\tb\t_\tX\t_\t_\t0\tr\t_\t_\n",
    '{"words": ["a", "b"], "tags": ["X", "Y"], "brackets": [[0, 2, "S"], [1, 2]]}\n',
]


def mutated(text, generator):
    data = bytearray(text.encode())
    insertions = [*FRAGMENTS, *'[]{}",09\x1c\x85²', "/*", "*/", "null", "\n\n", "(ID "]
    for _ in range(generator.randint(1, 4)):
        start = generator.randrange(len(data) + 1)
        end = start + generator.choice([0, 1, 1, 3, 30])
        noise = [b"", generator.randbytes(1), *[generator.choice(insertions).encode()] * 3]
        data[start:end] = generator.choice([*noise, data[start:end] * 2])
    return bytes(data)


@pytest.mark.parametrize("sample", SAMPLES, ids=range(len(SAMPLES)))
def test_mutated_input_gives_sound_sentences_or_our_error(sample):
    generator = random.Random(0)
    for _ in range(500):
        options = {
            "format": generator.choice([None] * 9 + list(READ_FORMATS)),
            "skip_bad": generator.random() < 0.5,
            "keep_empty_elements": generator.random() < 0.2,
        }
        try:
            with warnings.catch_warnings(action="ignore", category=GrammarTorchWarning):
                corpus = read_corpus(io.BytesIO(mutated(sample, generator)), **options)
        except GrammarTorchError:
            continue
        # The JSON Lines reader checks every field of a sentence.
        assert list(read(written(corpus, "jsonl"), terminals="words")) == list(corpus)
