"""The layouts of published treebanks, beyond Penn's."""

from dataclasses import replace

import pytest

from grammar_torch.corpus import Sentence, read_corpus
from grammar_torch.errors import CorpusError, GrammarTorchWarning
from tests.corpus.helpers import read, words

BELL = Sentence(
    ("a", "bell", "rings"), ("DT", "NN", "VBZ"), ((0, 3, "S"), (0, 2, "NP"), (2, 3, "VP"))
)
TREE = "(S (NP (DT a) (NN bell)) (VP (VBZ rings)))"
ONTONOTES = "d 0 0 a DT (S(NP* - (ARG0*\nd 0 1 bell NN *) - *)\nd 0 2 rings VBZ (VP*)) ring (V*)\n"
EXPORT = (
    "#BOS 1\na DT -- NK 500\nbell NN -- NK 500\nrings VBZ -- HD 501 SB 500 %% a secondary edge\n"
    "#500 NP -- SB 502\n#501 VP -- HD 502\n#502 S -- -- 0\n#EOS 1\n"
)
DISCBRACKET = "(S (NP (NN 1=bell) (DT 0=a)) (VP (-NONE- 3=*) (VBZ 2=rings)))\n"
SQUARE = "[S [NP-SBJ [DT a] [NN bell]] [VP [VBZ rings]]]\n"


@pytest.mark.parametrize(
    "text",
    [
        ONTONOTES,
        "a DT (S(NP*\nbell NN *)\nrings VBZ (VP*))",
        EXPORT,
        DISCBRACKET,
        SQUARE,
        "\\Tree [.S [.NP [.DT a ] [.NN \\textit{bell} ] ].NP\n  [.VP [.VBZ rings ] ] ]",
        "(S##x=1## (NP (DT##lem=a## a) (NN##lem=(|n=s## bell)) (VP (VBZ##lem=### rings)))",
        f"{TREE}\n\ndet(bell-2, a-1)\npunct(rings-3, (-4')\n",
        "(S (NP a_DT bell_NN) (VP rings_VBZ))",
    ],
)
def test_each_layout_gives_the_same_sentence(text):
    assert list(read(text)) == [BELL]


def test_ontonotes_is_the_source_of_the_tagged_treebank(data):
    published = read_corpus(data / "ontonotes")
    blanked = [replace(sentence, words=("_",) * len(sentence)) for sentence in published]
    assert blanked == list(read_corpus(data / "wsj-tags/dev.mrg.gz"))


def test_no_empty_element_of_keyaki_is_text(data):
    with pytest.warns(GrammarTorchWarning, match="Dropped 1 "):
        corpus = read_corpus(data / "keyaki")
    assert not any("*" in word for sentence in corpus for word in sentence.words)


def test_phrases_with_a_gap_are_counted():
    export = (
        "#BOS 1\nWake VB -- - 500\nthe DT -- - 501\nman NN -- - 501\nup RP -- - 500\n"
        "#500 VP -- - 502\n#501 NP -- - 502\n#502 S -- - 0\n#EOS 1\n"
    )
    discbracket = "(S (VP (VB 0=Wake) (RP 3=up)) (NP (DT 1=the) (NN 2=man)))\n"
    for text in (export, discbracket):
        with pytest.warns(GrammarTorchWarning, match="Left out 2 phrase"):
            corpus = read(text * 2)
        assert words(corpus) == ["Wake the man up"] * 2
        assert corpus[0].brackets == ((0, 4, "S"), (1, 3, "NP"))


@pytest.mark.parametrize(
    ("sound", "damaged", "message"),
    [
        (ONTONOTES, ONTONOTES.replace("*))", "*)"), "lack 1 closing"),
        (ONTONOTES, ONTONOTES.replace("NN *)", "NN x"), "column 6 is 'x'"),
        (EXPORT, EXPORT.replace("#EOS 1", ""), "between #BOS and #EOS"),
        (EXPORT, EXPORT.replace("#BOS 1", ""), "between #BOS and #EOS"),
        (EXPORT, EXPORT.replace("NK 500", "NK 507"), "'507' names no phrase"),
        (EXPORT, EXPORT.replace("-- 0", "-- 500"), "its own ancestor"),
        (EXPORT, EXPORT.replace("a DT -- NK", "a DT"), "the row lacks"),
        (DISCBRACKET, DISCBRACKET.replace("1=", "0="), "skip or repeat"),
        (DISCBRACKET, DISCBRACKET.replace("1=", ""), "'bell' is no numbered word"),
        (SQUARE, SQUARE.replace("]]]", "]]"), "lack 1 closing ']'"),
    ],
)
def test_damage_is_named_and_can_be_skipped(sound, damaged, message):
    text = "\n".join([sound, sound, damaged, sound])
    with pytest.raises(CorpusError, match=rf"<stream>:\d+: .*{message}.*--skip-bad"):
        read(text)
    with pytest.warns(GrammarTorchWarning, match="Skipped 1 bad"):
        assert list(read(text, skip_bad=True)) == [BELL] * 3


@pytest.mark.parametrize("place", range(12))
def test_code_is_not_text_wherever_it_stands(place):
    trees = ["( (S (NP (CD 0) (SYM *)) (VP (VBD won))))"] * 12
    trees[place] = "( (S (CODE (SYM A1) (. .)) (NP (CD 0) (SYM *)) (VP (VBD won) (CODE <P 2>))))"
    assert words(read("\n".join(trees))) == ["0 * won"] * 12


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(S (PRN ( -LRB-) (NN a) (-RRB-)) (VBZ b))", "-LRB- a -RRB- b"),
        ("(S (NP a bell) ( -LRB-) (CODE x) (VP rang out) (.))", "a bell -LRB- rang out ."),
        (r"(S (NP (-LRB- \() (NN f\(x\)) (-RRB- \))) (SYM \) (VBZ :\)))", "( f(x) ) \\ :)"),
        (r"(S (NP (SYM \)) (VP (VBZ b) (SYM \)))", "\\ b \\"),
        ("( (FRAG (NP *hearer+pro*) (P *.e*) (P ***) (N 鐘) (SYM ***)) (ID 1))", "鐘 ***"),
        ("[IN:ASK is it [SL:SIZE big (really) ] ]", "is it big (really)"),
        ("[NP the bell] rang", "the bell rang"),
    ],
)
def test_odd_tokens(text, expected):
    assert words(read(text)) == [expected]


def test_conll_2008_splits_hyphenated_words():
    [sentence] = read(
        "1 Rome-based _ JJ JJ Rome rome NNP 3 HMOD _\n2 _ _ _ _ - - HYPH 1 HYPH _\n"
        "3 _ _ _ _ based base VBN 4 NMOD _\n4 firms firm NNS NN firms firm NN 0 ROOT _\n"
    )
    assert sentence.words == ("Rome", "-", "based", "firms")
    assert sentence.tags == ("NNP", "HYPH", "VBN", "NNS")
    assert sentence.spans == [(0, 4), (0, 3), (0, 2)]


def test_conll_2009_falls_back_on_a_parsers_columns():
    [sentence] = read("1 a _ _ _ DT _ _ _ 2 _ det _ _\n2 bell _ _ _ NN _ _ _ 0 _ root _ _")
    assert (sentence.tags, sentence.brackets) == (("DT", "NN"), ((0, 2, "root"), (0, 1, "det")))


def test_xpos_is_taken_when_asked_for_or_known():
    text = "1\ta\t_\tDET\tDT\t_\t2\tdet\t_\t_\n2\tbell\t_\tNOUN\tNN\t_\t0\troot\t_\t_\n"
    assert read(text, xpos=True)[0].tags == ("DT", "NN")
    assert read(text, known_tags=["dt", "nn"])[0].tags == ("DT", "NN")
    for known in ([], ["DET", "NOUN"], ["a", "bell", "."]):
        assert read(text, known_tags=known)[0].tags == ("DET", "NOUN")
    with pytest.raises(CorpusError, match="no tags in its XPOS"):
        read(text.replace("DT", "_").replace("NN", "_"), xpos=True)


def test_nested_entities_come_from_every_column():
    [sentence] = read("1 Bank B-ORG O\n2 of I-ORG O\n3 New I-ORG B-LOC\n4 York I-ORG I-LOC")
    assert (sentence.tags, sentence.brackets) == (None, ((0, 4, "ORG"), (2, 4, "LOC")))
    with pytest.warns(GrammarTorchWarning, match="Left out 1 chunk"):
        assert read("a B-X O\nb I-X B-Y\nc O I-Y")[0].brackets == ((0, 2, "X"),)


def test_a_column_of_guesses_is_no_layer():
    [sentence] = read("a DT B-NP B-NP\nb NN I-NP I-NP\nc NN I-NP O")
    assert sentence.brackets == ((0, 2, "NP"),)


def test_ids_and_a_header_are_not_words():
    assert words(read("s1 1 a DT B-NP\ns1 2 bell NN I-NP\ns1 3 rang VBD O")) == ["a bell rang"]
    with pytest.warns(GrammarTorchWarning, match="column names"):
        assert words(read("word\tpos\na\tDT\nbell\tNN")) == ["a bell"]


def test_a_blank_line_among_numbered_rows_is_pointed_out():
    with pytest.warns(GrammarTorchWarning, match="astray: <stream>:3"):
        read("1 a B-X\n\n2 bell I-X\n\n1 it O\n2 fell O")


def test_keyakis_function_tags_follow_a_semicolon():
    text = "( (IP-MAT (PP;* (NP;*SBJ* (PRO;{CAT} 彼)) (P は)) (NP{X} (N 猫)) (; ;)) (ID 1;JP))"
    [sentence] = read(text)
    assert [bracket.label for bracket in sentence.brackets] == ["IP", "PP", "NP", "NP"]
    assert sentence.tags == ("PRO", "P", "N", ";")
    [whole] = read(text, keep_function_tags=True)
    assert (whole.brackets[2].label, whole.tags[0]) == ("NP;*SBJ*", "PRO;{CAT}")
