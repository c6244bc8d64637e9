import pytest

from grammar_torch.errors import CorpusError, GrammarTorchWarning
from tests.corpus.helpers import read, words

PAIRS = '{"ok": "a bell\\nrings", "odd": "a bell ring", "n": 3}\n{"ok": "it fell", "n": [4]}\n'


@pytest.mark.parametrize("format", [None, "jsonl"])
def test_a_key_is_a_column_and_the_others_are_extras(format):
    corpus = read(PAIRS, column="ok", format=format)
    assert words(corpus) == ["a bell rings", "it fell"]
    assert [s.extras for s in corpus] == [{"odd": "a bell ring", "n": 3}, {"n": [4]}]


def test_a_value_may_be_a_tree_a_list_of_tokens_or_nested():
    [tree] = read('{"a": {"parse": "(S (NP (PRP it)) (VP (VBD fell)))"}}', column="a.parse")
    assert (tree.words, tree.spans) == (("it", "fell"), [(0, 2)])
    text = '{"words": ["It", "fell"], "lemmas": ["it", "fall down"], "brackets": [[0, 2]]}'
    [listed] = read(text, column="lemmas")
    assert (listed.words, listed.spans) == (("it", "fall down"), [(0, 2)])
    assert listed.extras == {"words_2": ["It", "fell"]}


def test_a_missing_key_is_placed():
    with pytest.raises(CorpusError, match=r":2: .*'odd'.*--skip-bad"):
        read(PAIRS, column="odd")
    with pytest.raises(CorpusError, match=r"no key 'text'.*--column ok or --column odd"):
        read(PAIRS, column="text")


def test_objects_with_words_may_be_read_beside_a_table():
    with pytest.warns(GrammarTorchWarning, match="--column was not used"):
        assert words(read('{"words": ["a", "b"]}', column="text")) == ["a b"]
