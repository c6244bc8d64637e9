"""Trees as other tools print them, and brackets as people type them."""

import nltk
import pytest

from grammar_torch.corpus import Sentence
from grammar_torch.errors import CorpusError, GrammarTorchWarning
from tests.corpus.helpers import read, words

RANG = "(S (NP (DT a) (NN bell)) (VP (VBD rang)))"
BELL = Sentence(
    ("a", "bell", "rang"), ("DT", "NN", "VBD"), ((0, 3, "S"), (0, 2, "NP"), (2, 3, "VP"))
)


def phrases(corpus):
    return [[(" ".join(s.words[i:j]), label) for i, j, label in s.brackets] for s in corpus]


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ("-LRB-", "-RRB-"),
        ("PUNCT", "PUNCT"),
        ("PU", "PU"),
        ("$(", "$("),
        ("(", ")"),
        ("Fpa", "Fpt"),
    ],
)
@pytest.mark.parametrize("gap", [" ", "\n  "])
def test_a_raw_parenthesis_is_a_word(left, right, gap):
    tree = f"(S (NP (NN bell){gap}(PRN ({left} (){gap}(JJ old){gap}({right} )))){gap}(VBD rang))"
    first, second = read(f"{tree}\n{RANG}")
    assert first.words == ("bell", "(", "old", ")", "rang")
    assert first.tags == ("NN", left, "JJ", right, "VBD")
    assert (first.brackets, second) == (((0, 5, "S"), (0, 4, "NP"), (1, 4, "PRN")), BELL)


@pytest.mark.parametrize(
    ("leaf", "word"),
    [
        ("(-RRB- ))", ")"),
        ("(-LRB- ()", "("),
        ("(NNS rope(s))", "rope(s)"),
        ("(NFP :))", ":)"),
        ("(LS 1))", "1)"),
        ("(-RRB- )", "-RRB-"),
    ],
)
def test_a_raw_parenthesis_needs_no_partner(leaf, word):
    first, second = read(f"(S (NP (PRP it)) (VP (VBD rang) {leaf}))\n{RANG}")
    assert (first.words, second) == (("it", "rang", word), BELL)


def test_nltk_prints_parentheses_raw_in_its_chunk_trees():
    tree = nltk.Tree("S", [nltk.Tree("NP", [("a", "DT")]), ("(", "("), ("b", "NN"), (")", ")")])
    assert words(read(str(tree))) == ["a ( b )"]


@pytest.mark.parametrize(
    "text",
    [
        "(S (NP (DT (a)) (NN (bell))) (VP (VBD (rang))))",
        "(S\n  (NP (DT (a))\n    (NN\n      (bell)))\n  (VP (VBD (rang)) (NP (*-1))))",
        "(S (NP (DT a (lemma a)) (NN bell (lemma bell))) (VP (VBD rang (lemma ring))))",
        "(S (NP (DT a\n   (LEMMA a)) (NN (LEMMA bell) bell)) (VP (VBD rang (LEMMA ring))))",
        "(S (NP (DT (ORTHO a) (LEMMA a)) (NN (ORTHO bell))) (VP (VBD (ORTHO rang))))",
        "(S (NP (DT (orig a) (lemma a)) (NN (orig bell) (lemma bell))) (VP (VBD (orig rang))))",
        "(S (NP (DT a) (lemma a) (NN bell)\n  (lemma bell)) (VP (VBD rang) (lemma ring)))",
        "( (META (ID-LOCAL a.1) (COMMENT ))\n  (S (NP (DT a) (NN bell)) (VP (VBD rang))))",
        "(S (NP (DT a) (NN bell)) (VP (VBD rang) (NP (-NONE-A-PASS- *-1))))",
        "(S (NP (DT a) (NN bell)) (VP (VBD rang) (SBAR (-NONE-COMP- 0))))",
        "(S (NP (DT a) (NN bell)) (VP (VBD rang) (ADVP (RB *T*-2))))",
        "[S [NP [DT a] [NN bell]] [VP [VBD rang] [NP [-NONE-WH- *T*]]]]",
        "(S[] (NP[NUM='sg', +DEF] (DT[] a) (NN[AGR=[PER=3]] bell)) (VP[] (VBD[] rang)))",
        f"{RANG} (p=0.25)",
        f"{RANG}\n(p=1e-07)",
        f"{RANG} [0.0125]",
    ],
)
def test_a_dialect_gives_the_plain_tree(text):
    corpus = read(f"{text}\n{text}\n")
    assert list(corpus) == [BELL, BELL]
    assert corpus[1].source == f"<stream>:{len(text.splitlines()) + 1}"


def test_a_wrapped_leaf_may_hold_a_space():
    assert read("(S (NP (NN (rumah sakit))) (VB (tutup)) (Z (.)))")[0].words[0] == "rumah sakit"


def test_the_printed_trees_of_an_nltk_parser_are_read():
    grammar = nltk.PCFG.fromstring("S -> NP VP [1]\nNP -> 'we' [1]\nVP -> 'go' [.3] | VP 'on' [.7]")
    trees = [next(nltk.ViterbiParser(grammar).parse(["we", "go", *["on"] * n])) for n in (1, 14)]
    corpus = read("\n".join(map(str, trees)))
    assert [list(sentence.words) for sentence in corpus] == [tree.leaves() for tree in trees]


def test_a_word_in_a_bracket_of_its_own_is_not_lost():
    assert words(read("(S (NP the (dog)) (VP barks at (us)))")) == ["the dog barks at us"]


def test_an_exported_sentence_may_have_a_name():
    text = (
        "#BOS doc-a\nes\tPPER\t--\tSB\t500\ngeht\tVV\t--\tHD\t500\n#500\tS\t--\t--\t0\n#EOS doc-a"
    )
    assert phrases(read(text)) == [[("es geht", "S")]]
    assert read("#BOS wins again\nwhat a game").format == "text"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "we fed (NP mutant mice) twice\nit rained\n(NP two rats) (VP ran off)",
            [[("mutant mice", "NP")], [], [("two rats", "NP"), ("ran off", "VP")]],
        ),
        ("(NP mice) ate (NP rye)", [[("mice", "NP"), ("rye", "NP")]]),
        ("(NP two rats) (VP ran off)", [[("two rats", "NP"), ("ran off", "VP")]]),
        ("it ran (PP to (NP the door)) .", [[("to the door", "PP"), ("the door", "NP")]]),
        ("(PER Ada Ames) left (LOC Rome)", [[("Ada Ames", "PER"), ("Rome", "LOC")]]),
        ("(NP the rat ( a pet ) ) ran", [[("the rat ( a pet )", "NP")]]),
        ("[a rat]NP [ate [rye]_NP]VP", [[("a rat", "NP"), ("ate rye", "VP"), ("rye", "NP")]]),
        ("[_NP a rat] ate", [[("a rat", "NP")]]),
        ("we/PRP fed/VBD (NP two/CD rats/NNS)", [[("two rats", "NP")]]),
        ("(NP (DT a) (NN rat)) (VBD ate) (NP (NN rye))", [[("a rat", "NP"), ("rye", "NP")]]),
    ],
)
def test_labelled_brackets_may_stand_inside_a_line(text, expected):
    assert phrases(read(text)) == expected


@pytest.mark.parametrize("brackets", ["[]", "()", ("[ ", " ]")])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "<the cells> lost <NP purified DNA>\n<RNA levels> fell in <both lines>",
            [
                [("the cells", None), ("purified DNA", "NP")],
                [("RNA levels", None), ("both lines", None)],
            ],
        ),
        (
            "<NP a rat> <VP ate rye> in <the barn>",
            [[("a rat", "NP"), ("ate rye", "VP"), ("the barn", None)]],
        ),
        (
            "<S <NP a rat> <VP ate <the rye>>>",
            [
                [
                    ("a rat ate the rye", "S"),
                    ("a rat", "NP"),
                    ("ate the rye", "VP"),
                    ("the rye", None),
                ]
            ],
        ),
    ],
)
def test_only_some_brackets_may_have_labels(text, expected, brackets):
    with pytest.warns(GrammarTorchWarning, match="Only some brackets have labels"):
        assert phrases(read(text.replace("<", brackets[0]).replace(">", brackets[1]))) == expected


def test_spaced_and_unlabelled_square_brackets_are_read_when_asked_for():
    assert read("[ 3 rats , alas ] ran", format="square")[0].spans == [(0, 4)]
    with pytest.warns(GrammarTorchWarning, match="Read DNA as words, although"):
        assert words(read("[DNA repair] takes [much time]", format="square")) == [
            "DNA repair takes much time"
        ]
    with pytest.warns(GrammarTorchWarning, match="taken to be S"):
        assert words(read("[S [ the rat ] [ ate rye ] ]")) == ["the rat ate rye"]


def test_whole_trees_may_have_labels_of_any_spelling():
    assert words(read("(S (subj two dogs) (VP bark at (NP the cat)))")) == [
        "two dogs bark at the cat"
    ]


@pytest.mark.parametrize(
    "text",
    [
        "crowds gather (AP Photo) in town\nit rained",
        "set the (IP address) now\ncheck the (IP header) too",
        "a noun phrase (NP for short) follows\n" + "it rained\n" * 9,
        "[ the old bell ] rang\n[ a rope ] fell",
    ],
)
def test_what_may_be_prose_is_not_claimed(text):
    with pytest.raises(CorpusError, match="--format text"):
        read(text)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "x = a [ i + 1 ] ;\nb [ j ] = y ;",
        "as shown [ 12 , 13 ] before\nhe [ sic ] left",
        "- yes he said\n*sigh* no",
        "> thanks a lot\nno problem",
        ">so true\nlol",
        "@Ann see you\n*sigh* fine",
        "2 ** 3 is 8\nA cat\nI ran",
    ],
)
def test_ordinary_text_stays_text(text):
    assert words(read(text)) == text.split("\n")
