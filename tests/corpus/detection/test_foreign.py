import io

import pytest

from grammar_torch.corpus import read_corpus
from grammar_torch.errors import CorpusError, GrammarTorchWarning
from tests.corpus.helpers import read, words

XML = '<?xml version="1.0"?>\n<s>\na bell\nrang\nout\n</s>'


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (XML, "XML"),
        ("<p>A bell rang</p>", "XML or HTML"),
        ("<doc>\na bell\nrang\nout\nloud\n</doc>", "XML"),
        ("ID=1\n(<T S 1 2> (<L NP PRP PRP It NP>) (<L S\\NP VBD VBD fell S\\NP>) )", "CCGbank"),
        ("#1:1.[0] S(theme:NP(Head:Nab:鐘)|Head:VA4:響)#。(PERIODCATEGORY)", "Sinica"),
        ("鐘(Na) 響(VA) 了(Di)", "Sinica"),
        ("(r / ring-01\n  :ARG1 (b / bell))", "AMR"),
        ("det(bell-2, a-1)\nroot(ROOT-0, bell-2)", "Stanford dependencies"),
        ("Sentence #1 (2 tokens):\na bell", "CoreNLP"),
        ("0=Wake 1=him 2=up", "numbered words"),
        ("(S (NP 0=a 1=bell) (VP 2=rang))", "numbered words"),
        ("[('a', 'DT'), ('bell', 'NN')]", "Python"),
        ("鐘\t名詞,一般,*,*,*,*,鐘\nだ\t助動詞,*,*,*,特殊,基本形,だ\nEOS", "MeCab"),
        ("s(np(a),vp(b)).", "terms"),
        ("S -> NP VP\nNP -> 'a'", "grammar"),
        ('[\n{"words": ["a"]},\n{"words": ["b"]}\n]', "JSON that is not"),
        ("a/DT/B-NP bell/NN/I-NP", "joined to annotation"),
        ("1 a 2\n2 bell 3\n3 rang 0", "rows of columns"),
        ('"a"\t"DT"\n"bell"\t"NN"', "every cell in quotes"),
        ("Der die ART\nHund Hund NN\nbellt bellen VVFIN", "rows of columns"),
        ('# text = it\n(Clause\n  :Head (VP\n    :Head (V :t "go")))', "CGEL"),
        ("; 종이 운다\n(S (NP_SBJ 종/NNG + 이/JKS)\n  (VP 울/VV + ㄴ다/EF))", "Sejong"),
        ("(S (NP_SBJ 종/NNG+이/JKS) (VP 울/VV+ㄴ다/EF))\n" * 30, "Sejong"),
        ("A-01\t종이\t종/NNG + 이/JKS\nA-02\t운다\t울/VV + ㄴ다/EF", "Sejong"),
        ("T1\tTool 2 6\tbell\nT2\tAct 7 9;12 14\trang out\nE1\tAct:T2 Theme:T1", "brat"),
        ("The **old** bell rang.\nIt fell.", "Markdown"),
        ("## Bells\nThey ring.\nSee [the list](a.md).\n" + "It fell.\n" * 8, "Markdown"),
        ("((((....))))\n..((...))..", "dot-bracket"),
        ("a\tGGGAAACCC\t(((...)))", "dot-bracket"),
        ("# Bells\n\nThey *do* ring.\n\n- loudly", "Markdown"),
        ("Call `ring` so:\n\n```\nring\n```", "Markdown"),
        ("1 G 5\n2 A 0\n3 A 0\n4 A 0\n5 C 1", "BPSEQ"),
        ("@r1\nACGT\n+\nIIII", "FASTQ"),
        ("# STOCKHOLM 1.0\na ACGU\n//", "alignment"),
        ("     S\n  ___|___\n NP      VP\n |       |\n it     fell", "pretty_print"),
        ("id,word\n1,a\n2,bell\n3,rang", "no column holds"),
    ],
)
def test_a_refusal_names_the_kind_and_offers_no_flag(text, name):
    with pytest.raises(CorpusError, match=f"looks like .*{name}") as caught:
        read(text)
    assert " --" not in str(caught.value)


@pytest.mark.filterwarnings("ignore:Skipped 2 comment")
def test_comments_are_no_headings_of_markdown():
    assert words(read("# bells\n## of 1990\n\na bell rang\nit fell")) == ["a bell rang", "it fell"]


def test_skipping_is_offered_only_where_something_would_be_left():
    with pytest.raises(CorpusError) as caught:
        read('{"text": "a b"}\n{"text": "c"}')
    assert "--skip-bad" not in str(caught.value)
    with pytest.raises(CorpusError, match="--skip-bad"):
        read('{"text": "a b"}\n{"words": ["c"]}')


def test_one_foreign_file_among_others_can_be_skipped():
    with pytest.warns(GrammarTorchWarning, match="Skipped 1 file.*XML"):
        corpus = read_corpus([io.StringIO(XML), io.StringIO("a bell")], skip_bad=True)
    assert words(corpus) == ["a bell"]


@pytest.mark.parametrize("line", ["[S [NP it] fell]", "it <b>fell</b>", "it_PRP was_VBD ._."])
def test_a_rare_annotated_line_in_plain_text_is_pointed_out(line):
    with pytest.warns(GrammarTorchWarning, match="as plain words.*:21"):
        assert read("a bell rang\nit fell\n" * 10 + line).format == "text"


@pytest.mark.parametrize(
    "text",
    [
        "fly to NYC\ndrive to LA\nwalk to SF",
        "in 1990 it rose 5 %\nin 1991 it fell 3 %\nin 1992 it rose 12 %",
        "bus 12 leaves at 10:30 from gate 4\nbus 31 leaves at 11:15 from gate 9",
    ],
)
def test_sentences_of_one_pattern_are_no_columns(text):
    assert words(read(text)) == text.split("\n")


def test_names_in_capitals_are_not_cut_into_words_and_tags_unasked():
    with pytest.raises(CorpusError, match="--format text"):
        read("OPEN_FILE READ_LINE CLOSE_FILE\nOPEN_FILE CLOSE_FILE")
    assert read("THE_DT BELL_NN RANG_VBD").format == "tagged"


@pytest.mark.filterwarnings("ignore::grammar_torch.errors.GrammarTorchWarning")
@pytest.mark.parametrize(
    ("text", "options", "last"),
    [
        ("It was _very_ odd.\n\n- So it is.", {"tokenise": True}, "- So it is ."),
        ("# notes\n\nwho did you see *t* ?\n*pro* left .", {}, "*pro* left ."),
        ("# id 1\n*a*\tO\nbell\tB-X\n\n# id 2\n`it`\tO\nfell\tB-X", {}, "`it` fell"),
        ("id,text\n1,a **big** bell\n2,it **fell**", {"column": "text"}, "it **fell**"),
        ("@ann hi\na bell rang\n+1 for it\na rope fell", {}, "a rope fell"),
        ("CLUSTAL aligns them .\nit is fast .", {}, "it is fast ."),
        ("*NOTE: it rang\n*TODO: mend it", {}, "*TODO: mend it"),
        (">\tSYM\tO\nACT\tNN\tB-NP\n\nCAT\tNN\tB-NP", {}, "CAT"),
    ],
)
def test_a_chance_likeness_to_another_format_is_not_enough(text, options, last):
    assert words(read(text, **options))[-1] == last


def test_spaced_asides_in_tokenised_text_are_not_taken_for_labelled_phrases():
    with pytest.raises(CorpusError, match="--format untagged or --format text"):
        read("it binds ( PP 2A ) here\nit fell")
    assert words(read("we rang ( NP a bell ) twice")) == ["we rang a bell twice"]
