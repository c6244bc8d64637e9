import pytest

from grammar_torch import Preprocessing
from grammar_torch.grammar.prior.marks import MarkedWords
from tests.grammar.examples import text


def marked(line):
    (sentence,) = text(line)
    return MarkedWords.of(sentence.words, Preprocessing(drop_punctuation=True).kept(sentence))


def posts(flags):
    return [post for post, flag in enumerate(flags) if flag]


@pytest.mark.parametrize(
    ("line", "parted", "joined"),
    [
        ("a b", [0, 2], []),
        ("a , b c .", [0, 1, 3], []),
        ("wild - type mice", [0, 3], [1]),
        ("days 3 – 5", [0, 3], [2]),
        ("yes – no", [0, 1, 2], []),
        ("a - , b", [0, 1, 2], []),
        ("- a -", [0, 1], []),
    ],
)
def test_a_mark_parts_or_joins(line, parted, joined):
    found = marked(line)
    assert (posts(found.at_mark), posts(found.joined)) == (parted, joined)


@pytest.mark.parametrize(
    ("line", "enclosed"),
    [
        ("a ( b c ) d", [(1, 3)]),
        ("a -LRB- b `` c d '' -RRB-", [(2, 4), (1, 4)]),
        ('" a b " c " d "', [(0, 2), (3, 4)]),
        ("a 「 b c 」 d", [(1, 3)]),
        ("„ a b “ c", [(0, 2)]),
        ("a ) b ( c", []),
        ("a ( ) b", []),
        ("( a `` b ) c ''", [(0, 2)]),
    ],
)
def test_pairs_of_marks_enclose(line, enclosed):
    assert marked(line).enclosed == enclosed


def test_unclosed_brackets_are_not_searched_for_each_mark():
    """A search of the open marks would take 10¹⁰ steps."""
    tokens = ["("] * 150_000 + ["[", "a", "b", "]", "c", "]"]
    assert MarkedWords.of(tokens, [150_001, 150_002, 150_004]).enclosed == [(0, 2)]
