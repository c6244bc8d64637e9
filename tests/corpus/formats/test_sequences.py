import pytest

from grammar_torch.corpus import read_corpus
from grammar_torch.errors import CorpusError, GrammarTorchWarning
from tests.corpus.helpers import read, words

STEM = [(0, 9), (1, 8), (2, 7)]


@pytest.mark.parametrize(
    "text",
    [
        ">a\nGGGAAACCCU\n(((...))).\n",
        ">a tRNA (part)\nGGGAAACCCU\n(((...))). ( -1.20)\n",
        "GGGAAACCCU\n(((...))).\n",
        "GGGAAACCCU  (((...))).\n",
        "#Name: a\n#Length: 10\nGGGAAACCCU\n(((...))).\n",
        "> a\nGGGAA\nACCCU\n\n(((..\n.))).\n\n",
        ">a\nGGGAAACCCU\n<<<___>>>:\n",
    ],
)
def test_each_pair_of_bases_is_a_bracket(text):
    corpus = read(text * 2)
    assert corpus.format == "vienna"
    assert [("".join(s.words), len(s), s.spans) for s in corpus] == [("GGGAAACCCU", 10, STEM)] * 2


@pytest.mark.parametrize("letters", ["ACGT", "acgun", "MKVLAWQERT*"])
def test_fasta_joins_the_lines_of_a_record(letters):
    corpus = read(f";old comment\n>sp|P1 first one\n{letters}\n{letters}\n\n>two\n{letters}")
    assert [s.words for s in corpus] == [tuple(letters * 2), tuple(letters)]
    assert (corpus.format, corpus[0].extras) == ("fasta", {"name": "sp|P1 first one"})


@pytest.mark.parametrize("knot", ["[[..))..]]", "AA..))..aa"])
def test_a_pseudoknot_is_left_out_unless_brackets_may_cross(knot):
    text = f"GGAACCAACCAAGGAGAAAC\n((..{knot}.{{...}}"
    with pytest.warns(GrammarTorchWarning, match="2 pair"):
        assert read(text)[0].spans == [(0, 10), (1, 9), (15, 20)]
    assert read(text, allow_crossing=True)[0].spans == [(0, 10), (1, 9), (4, 14), (5, 13), (15, 20)]


def test_only_the_first_structure_is_read():
    text = ">a\nGGGAAACCCU\n(((...))). (-1.2)\n(({...})), [-1.5]\n frequency of mfe 0.6\n"
    with pytest.warns(GrammarTorchWarning, match="Skipped 4 line"):
        assert [s.spans for s in read(text * 2)] == [STEM, STEM]


@pytest.mark.parametrize(
    ("structure", "problem"),
    [("(((...)))", "10 letters"), ("(((....)).", "position 1 has"), ("((....))).", "position 9")],
)
def test_a_damaged_structure_is_placed(structure, problem):
    with pytest.raises(CorpusError, match=f":3: .*{problem}"):
        read(f">a\nGGGAAACCCU\n{structure}\n")


def test_characters_are_tokens_when_asked_for():
    assert words(read("f(x) =e\u0301;\n鐘が鳴る", characters=True)) == [
        "f ( x ) = e\u0301 ;",
        "鐘 が 鳴 る",
    ]
    [sentence] = read("(S (NP (NN 钟声)) (VV 响))", characters=True)
    assert (sentence.words, sentence.tags) == (("钟", "声", "响"), None)
    assert sentence.brackets == ((0, 3, "S"), (0, 2, "NP"), (0, 2, "NN"), (2, 3, "VV"))


def test_among_characters_parentheses_are_brackets_only_if_the_format_says_so():
    with pytest.raises(CorpusError, match="--format bare or --format text"):
        read("((ab)c)\n(a(bc))", characters=True)
    assert read("((ab)c)", characters=True, format="bare")[0].spans == [(0, 3), (0, 2)]


def test_a_structure_or_the_files_name_vouches_for_other_letters(tmp_path):
    assert read(">a\nGGGXPXCCC\n(((...)))")[0].spans == STEM
    (tmp_path / "a.faa").write_text(">a\nmktay\n")
    assert words(read_corpus(tmp_path / "a.faa")) == ["m k t a y"]
