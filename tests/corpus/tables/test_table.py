import pytest

from grammar_torch.errors import CorpusError, GrammarTorchWarning
from tests.corpus.helpers import read, words

SENTENCES = ["a bell , alas , fell", '" so " it is']


@pytest.mark.parametrize(
    "text",
    [
        'id,text\n1,"a bell , alas , fell"\n2,""" so "" it is"\n',
        'id;Text;n\n1;a bell , alas , fell;\n\n;;\n2;""" so "" it is";3\n',
        'Bells of 1990\n\nid,text\n1,"a bell ,\n alas , fell"\n2, """ so "" it is"\n',
        'sep=;\ntext;id\na bell , alas , fell;1\n""" so "" it is";2',
        'text\tid\na bell , alas , fell\t1\n" so " it is\t2\n',
        'text\tid\na bell , alas , fell\t1\n""" so "" it is"\t2\n',
        'text\n"a bell , alas , fell"\n""" so "" it is"\n',
    ],
)
def test_a_column_is_read_when_named_and_offered_when_not(text):
    assert words(read(text, column="text")) == SENTENCES
    with pytest.raises(CorpusError, match=r"looks like a [CT]SV table.*--column [Tt]ext\.$"):
        read(text)


def test_a_column_of_a_table_with_no_header_has_a_number():
    text = "7\t(S (NP (DT a) (NN bell)) (VBD fell))\n8\t(S (NP (PRP it)) (VBD rang))\n"
    with pytest.raises(CorpusError, match=r"no header.*--column 2\.$"):
        read(text)
    assert words(read(text, column=2)) == ["a bell fell", "it rang"]
    assert read(f"n\tbody\n{text}", column=2) == read(text, column=2)


def test_cells_keep_their_lines_and_are_never_comments():
    with pytest.warns(GrammarTorchWarning, match="1 row.* empty: <stream>:4"):
        corpus = read('id,text\n1,"# a\nb"\n2,\n3,c d', column="text")
    assert [(s.words, s.source) for s in corpus] == [
        (("#", "a", "b"), "<stream>:2"),
        (("c", "d"), "<stream>:5"),
    ]


def test_cells_of_prose_are_tokenised_apart():
    corpus = read('id,text\n1,"Well, it fell. So"\n2,did I.', column="text", tokenise=True)
    assert words(corpus) == ["Well , it fell .", "So", "did I ."]


@pytest.mark.parametrize(("row", "message"), [("2,a, b", "3 cell"), ('2,"a b', "not closed")])
def test_a_damaged_row_is_placed_and_can_be_skipped(row, message):
    text = f'id,text\n1,a b\n{row}\n3,c d\n4,"e f"\n'
    with pytest.raises(CorpusError, match=f":3: .*{message}"):
        read(text, column="text")
    with pytest.warns(GrammarTorchWarning, match="Skipped 1 bad"):
        assert words(read(text, column="text", skip_bad=True)) == ["a b", "c d", "e f"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,text\n1,a b", "no column 'body'.*--column text"),
        ("text\na b", "no column 'body'"),
        ("body,body\na b,c d", "2 columns are called"),
    ],
)
def test_a_wrong_name_is_refused(text, message):
    with pytest.raises(CorpusError, match=message):
        read(text, column="body")


def test_a_file_that_is_no_table_may_be_read_beside_one():
    with pytest.warns(GrammarTorchWarning, match="--column was not used"):
        assert words(read("(S (NP (PRP it)) (VBD rang))", column="text")) == ["it rang"]


def test_no_break_spaces_part_the_words_of_a_cell_that_has_no_other():
    assert words(read("n\ttext\n1\ta\xa0bell", column="text")) == ["a bell"]


@pytest.mark.parametrize(
    ("text", "column", "extras"),
    [
        ('id,text,who\n007,a b,"Ames,\nAnn"\n8,c d', "text", {"id": "007", "who": "Ames,\nAnn"}),
        ("Bells\n\nid;text;who\n7;a b;\n8;c d;Bo\n", 2, {"id": "7", "who": ""}),
        ("id,text,who\n7,a b\n8,c d,Bo\n", "text", {"id": "7", "who": ""}),
        ("7\ta b\tAnn\n8\tc d\tBo\n", 2, {"column_1": "7", "column_3": "Ann"}),
        (",text,,\n0,a b,,\n1,c d,,\n", "text", {"column_1": "0"}),
        ("n,n,text,n_2\n1,2,a b,3\n", "text", {"n": "1", "n_3": "2", "n_2": "3"}),
        ('n\ttext\n1\t{"words": ["a"], "n": 2}\n', "text", {"n": 2, "n_2": "1"}),
    ],
)
def test_other_columns_are_extras(text, column, extras):
    assert read(text, column=column)[0].extras == extras


def test_each_sentence_has_the_extras_of_its_own_row():
    text = 'id,text\n1,"It fell.\nSo did I."\n2,\n3,"Well, no."\n'
    with pytest.warns(GrammarTorchWarning, match="1 row"):
        corpus = read(text, column="text", tokenise=True)
    assert [sentence.extras["id"] for sentence in corpus] == ["1", "1", "3"]


def test_a_sentence_of_several_rows_takes_no_extras_from_the_first():
    with pytest.warns(GrammarTorchWarning, match="Left out the other columns"):
        [sentence] = read("id,word\n1,a DT\n2,bell NN\n", column="word", format="conll")
    assert (sentence.words, sentence.extras) == (("a", "bell"), {})


@pytest.mark.filterwarnings("ignore:Took 1 row")
@pytest.mark.parametrize("gap", [",", ", ", ";", "\t"])
@pytest.mark.parametrize(
    ("header", "others"),
    [
        ("", "1 2 3"),
        ("", "2 2 2"),
        ("", "s1 s2 s3"),
        ("", "pos neg pos"),
        ("", "question answer answer"),
        ("", "NA 2 3"),
        ("Was it odd?|What was said?\n", "1 0 1"),
        ("item|the stimulus\n", "a1 a2 b1"),
        ("0|1\n", "pos neg pos"),
        ("mood|sentence\n", "pos neg pos"),
    ],
)
def test_a_numbered_column_keeps_every_row_of_data_and_no_header(header, others, gap):
    sentences = ["the bell rang", "it fell", "we all left"]
    rows = (f"{other}|{text}\n" for other, text in zip(others.split(), sentences, strict=True))
    assert words(read((header + "".join(rows)).replace("|", gap), column=2)) == sentences


def test_a_header_that_may_be_data_is_reported():
    with pytest.warns(GrammarTorchWarning, match="for a header"):
        assert words(read("#REF!,it is lost\n2,a b\n3,c d", column=2)) == ["a b", "c d"]
    with pytest.warns(GrammarTorchWarning, match="for a header"):
        assert words(read("who,line\nAnn,a b\nBo,c d", column=2)) == ["a b", "c d"]
