import json

import pytest

from grammar_torch.errors import ConfigError, CorpusError, GrammarTorchWarning
from tests.corpus.helpers import read, words

SENTENCES = ["a bell ( rang", "it fell"]
TOKENS = ["a", "bell", "(", "rang", "it", "fell"]


def table(header, keys, gap=","):
    rows = (f"{key}{gap}{token}\n" for key, token in zip(keys, TOKENS, strict=True))
    return header.replace(",", gap) + "".join(rows)


@pytest.mark.parametrize("gap", ",;\t")
@pytest.mark.parametrize(
    ("header", "keys", "column", "key"),
    [
        ("sent_id,word\n", "111122", "word", "sent_id"),
        ("Sentence #,Word\n", ["s1", "", "", "", "s2", ""], "word", "sentence #"),
        ("position,token\n", "123412", 2, 1),
        ("", "777788", 2, 1),
    ],
)
def test_rows_are_grouped_by_a_column(header, keys, column, key, gap):
    assert words(read(table(header, keys, gap), column=column, group_by=key)) == SENTENCES


def test_several_columns_may_group_and_json_may_hold_the_rows():
    rows = [{"doc": at // 4, "n": 1, "w": token} for at, token in enumerate(TOKENS)]
    corpus = read("\n".join(map(json.dumps, rows)), column="w", group_by="doc,n")
    assert (words(corpus), corpus[1].extras) == (SENTENCES, {"doc": 1, "n": 1})


POINTED = [f"{at}.0" for at in "123412"]


def test_positions_with_a_decimal_point_still_part_the_sentences():
    assert words(read(table("at,word\n", POINTED), column="word", group_by="at")) == SENTENCES


@pytest.mark.parametrize("positions", ["123412", "012301", "123456", POINTED])
def test_a_column_named_pos_that_counts_the_tokens_is_no_tag(positions):
    keys = [f"{item},{at}" for item, at in zip("777788", positions, strict=True)]
    first, _ = read(table("item,pos,word\n", keys), column="word", group_by="item")
    assert first.tags is None and [*map(str, first.extras["pos"])] == [*positions[:4]]


def test_tags_may_be_numbers():
    keys = [f"{item},{tag}" for item, tag in zip("777788", "739535", strict=True)]
    first, _ = read(table("item,pos,word\n", keys), column="word", group_by="item")
    assert first.tags == tuple("7395")


def test_the_other_columns_are_tags_chunks_and_extras():
    text = "s\tword\tPOS\tner\tms\n4\t\"\t``\tO\t90\n4\tAda\tNNP\tB-PER\t310\n4\t\"\t''\tO\t80\n"
    [sentence] = read(text, column="word", group_by="s")
    assert (sentence.words, sentence.tags) == (('"', "Ada", '"'), ("``", "NNP", "''"))
    assert sentence.brackets == ((1, 2, "PER"),)
    assert (sentence.extras["s"], sentence.extras["ms"].values) == ("4", ["90", "310", "80"])


def test_a_column_of_single_tokens_is_never_read_silently():
    with pytest.warns(GrammarTorchWarning, match="Each cell holds one token"):
        assert words(read(table("id,word\n", "abcdef"), column="word")) == TOKENS


def test_a_wrong_grouping_is_refused():
    with pytest.raises(CorpusError, match=r"no other column 'story'.*one of sent"):
        read(table("sent,word\n", "111122"), column="word", group_by="story")
    with pytest.raises(ConfigError, match="needs --column"):
        read("a bell", group_by="sent")


def test_the_numbers_of_short_sentences_are_not_those_of_tokens():
    corpus = read(table("utterance_id,word\n", "112345"), column="word", group_by="utterance_id")
    assert words(corpus) == ["a bell", "(", "rang", "it", "fell"]
