import pytest

from grammar_torch.corpus import Sentence
from grammar_torch.errors import CorpusError, GrammarTorchWarning
from tests.corpus.helpers import read, words

TREE = "( (S (NP-SBJ (DT a) (NN bell)) (VP (VBZ rings))) )"
BELL = Sentence(
    ("a", "bell", "rings"), ("DT", "NN", "VBZ"), ((0, 3, "S"), (0, 2, "NP"), (2, 3, "VP"))
)
TRACED = "( (S (NP-SBJ-1 (-NONE- *)) (VP=2 (VB go) (-LRB- -LRB-))) )"


@pytest.mark.parametrize(
    "text",
    [
        TREE,
        "(S(NP(DT a)(NN bell))(VP(VBZ rings)))",
        "(\n  (S\n    (NP (DT a)\n\n\t(NN bell) )\n    (VP (VBZ rings))\n  )\n)\n",
        "(S\n(NP (DT a) (NN bell))\n(VP (VBZ rings)))",
        "   (S (NP (DT a) (NN bell))\n      (VP (VBZ rings)))",
        "(S (NP (DT a) (NN bell))\n# a remark :(\n  (VP (VBZ rings)))",
        f"*x*x*x*\n*x* notes (draft *x*\n\n# fine :)\n;; more\n<S ID=1>\n{TREE}\n</S>",
        f"/*\n(no tree\n*/\n{TREE}",
        "(S (NP (DT a a) (NN bell bell)) (VP (VBZ rings ring)))",
        "(S\xa0(NP (DT\xa0a) (NN bell\xa0)) (VP (VBZ rings)))",
        TREE.replace(" ", "\xa0"),
        "(S (NP a/DT bell/NN) (VP rings/VBZ))",
    ],
)
def test_layout_changes_nothing(text):
    assert list(read(text)) == [BELL]
    assert list(read(f"{text}\n{text}")) == [BELL, BELL]


def test_traces_and_function_tags_go():
    assert read(TRACED)[0] == Sentence(
        ("go", "-LRB-"), ("VB", "-LRB-"), ((0, 2, "S"), (0, 2, "VP"))
    )


def test_the_raw_view_keeps_traces_function_tags_and_the_root():
    raw = read(TRACED, keep_function_tags=True, keep_empty_elements=True)[0]
    assert raw.tags == ("-NONE-", "VB", "-LRB-")
    assert raw.brackets == ((0, 3, None), (0, 3, "S"), (0, 1, "NP-SBJ-1"), (1, 3, "VP=2"))


def test_a_tree_of_only_traces_is_dropped_aloud():
    with pytest.warns(GrammarTorchWarning, match=r"Dropped 2 .*:1; .*:3"):
        assert list(read(f"( (X (-NONE- *)) )\n{TREE}\n(())")) == [BELL]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(S (CD 10\xa0000) (NN 5\u2009mg))", ("10\xa0000", "5\u2009mg")),
        ("(S (NP (NN yes)) (,) (NP) (.))", ("yes", ",", ".")),
        ("(S (NP *) (PP *T*-1) (SYM *) (S *) (CD 0))", ("*", "*", "0")),
        ("(S (sn.e *0*) (v come comer) (n pan pan))", ("come", "pan")),
        ("(S (X a) (X b))\n(P c) (Q d)", ("c", "d")),
    ],
)
def test_odd_leaves(text, expected):
    assert read(text)[-1].words == expected


def test_one_untagged_word_does_not_turn_tags_into_labels():
    with pytest.raises(CorpusError, match="'barks' has no tag"):
        read("(S (DT the) (NN dog) barks)")


def test_a_rare_leaf_of_two_words_is_one_token():
    with pytest.warns(GrammarTorchWarning, match="--format untagged"):
        corpus = read(f"{TREE}\n(S (NNP New York) (VBZ sleeps))")
    assert corpus[1].words == ("New York", "sleeps")


def test_several_trees_on_a_line():
    assert list(read(f"{TREE} {TREE}")) == [BELL, BELL]


def test_corpus_search_annotation_is_not_text():
    corpus = read(
        "( (IP-MAT (NP-SBJ *con*) (CODE {COM:x}) (VB saw) (PP (P (CODE {at})) (NUM 0))\n"
        "\t(CP-REL (WNP-1 0) (C 0) (NP *T*-1) (VB fell)))\n  (ID TALE,.1))"
    )
    assert corpus.format == "psd"
    assert corpus[0].words == ("saw", "0", "fell")
    assert corpus[0].brackets == ((0, 3, "IP"), (1, 2, "PP"), (2, 3, "CP"))


def test_untagged_trees_lose_their_traces_but_not_the_number_zero():
    corpus = read("( (S (NP-SBJ We) (VP say (SBAR 0 (S (NP *-1) (VP won (NP 0 games))))) .))")
    assert (corpus.format, corpus.terminals) == ("untagged", "words")
    assert words(corpus) == ["We say won 0 games ."]
    assert corpus[0].spans == [(0, 6), (1, 5), (2, 5), (3, 5)]


def test_bare_brackets_may_be_partial_and_wrap():
    corpus = read("((DT NN)\n   (VBZ RB) .)\nPRP (VBD RP)\n(UH .) (UH .)\nUH")
    assert [s.spans for s in corpus] == [[(0, 5), (0, 2), (2, 4)], [(1, 3)], [(0, 2), (2, 4)], []]


@pytest.mark.parametrize(
    "damaged",
    [
        "( (S (NP (DT a) (NN door)) (VP (VBZ shuts))",
        "( (S (NP (DT a) (NN door))) (VP (VBZ shuts))) )",
        "(S (NP (DT a) (NN door)))\n   (VP (VBZ shuts))\n   (. .))",
        "(S (NP (DT a) door (NN x)) (VP (VBZ shuts)))",
        "(S (NP (DT a) (NN )) (VP (VBZ shuts)))",
        "(NN a)) ((NN b)",
        "stray words",
    ],
)
def test_damage_is_placed_and_can_be_skipped(damaged):
    text = "\n".join([TREE, TREE, damaged, TREE, TREE, TREE])
    with pytest.raises(CorpusError, match=r"<stream>:3: .*--skip-bad"):
        read(text)
    with pytest.warns(GrammarTorchWarning, match=r"Skipped 1 bad .*:3"):
        assert list(read(text, skip_bad=True)) == [BELL] * 5


def test_a_missing_and_a_later_extra_parenthesis_do_not_cancel():
    with pytest.warns(GrammarTorchWarning, match="Skipped 2 bad"):
        assert list(read(f"{TREE[:-1]}\n{TREE}\n{TREE})", skip_bad=True)) == [BELL]


def test_a_title_above_the_trees_is_skipped_aloud():
    with pytest.warns(GrammarTorchWarning, match="above the first tree"):
        assert list(read(f"Bells, annotated\n{TREE}")) == [BELL]


def test_tagged_words_may_stand_in_bare_brackets():
    [sentence] = read("((the/DT dog/NN) barks/VBZ)")
    assert (sentence.words, sentence.tags) == (("the", "dog", "barks"), ("DT", "NN", "VBZ"))
    assert words(read("((1/2 3/4) 5/6)")) == ["1/2 3/4 5/6"]


def test_a_star_among_untagged_words_is_a_word():
    text = "(S (NP 3 * 4) (VP is (S (NP *) (VP to come))))\n(S *)"
    assert words(read(text, format="untagged")) == ["3 * 4 is to come", "*"]


def test_a_few_tokens_with_a_space_are_not_words_with_lemmas():
    with pytest.warns(GrammarTorchWarning, match="several words"):
        corpus = read("(NP (NNP New York) (CC and) (NNP Los Angeles))")
    assert corpus[0].words == ("New York", "and", "Los Angeles")
