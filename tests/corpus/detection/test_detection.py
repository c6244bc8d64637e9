import pytest

from grammar_torch.corpus import read_corpus
from grammar_torch.errors import CorpusError
from tests.corpus.helpers import read, words, written

EXAMPLES = {
    "penn": [
        "(X7 (X3 DT) (X2 NN))",
        "(X3 DT)",
        "(X3 .)\n(X1 cat)",
        "(NN dog)",
        "(NP (DT DT) (NN NN))",
        "(TOP (S (VP (VB go))))",
        "(S (A a) (C (S (B b) (B b)) (A a)))",
        "(s (np (det the) (n dog)) (vp (v ran)))",
        "(3 (2 It) (4 (2 is) (3 good)))",
        "(S (sn (da0 El el) (nc gato gato)) (grup.verb (v come comer)))",
        "( (_ a) ( (_ b) (_ c)))",
        "( (at the) (nn dog) (vbd ran))\n( (pps it) (vbd sat))",
        "( (_ VB) (_ RB))\n( (_ UH) (_ .))",
        "( (ART der) (NN Hund))\n( (PPER er) (VVFIN bellt))",
        "( (G1 (DT THE) (NN DOG)) (VBZ BARKS))\n" * 2,
    ],
    "untagged": ["( (S (NP Old dogs) (VP learn tricks)))", "(S (NP the dog) (VP barks))"],
    "bare": [
        "(DT NN)",
        "(DT (NN (IN (DT NNS))) (VBZ (VBN VBN)))",
        "(DT (NN (VBZ .)))\n(PRP (VBD .))",
        "DT NN\nPRP VBD (IN NNP) .\nUH",
        "(a (b b) a)\n(b b)",
        "(A (B (A B)))",
        "(a (a (a (a a))))",
        "(the (dog (chased (a cat))))",
        "(1 (2 3) 4)",
        "(кот (видит собаку) там)",
        "(ART NN (APPR ART NN))\n((ART NN) VVFIN)",
        "(the dog) barks\nit runs",
        "((the dog) (barks loudly))\n((a cat) (eats fish))",
        "((the dog) (sees (a cat)))\n(kim (likes (the fish)))\n" * 20,
        "((the dog) sees (a cat))\n" * 40,
        "((D N) (V (D N)))\n" * 3,
        "(the/DT dog/NN) barks/VBZ\nit/PRP rains/VBZ\nit/PRP pours/VBZ",
    ],
    "text": [
        "DT NN\nPRP VBD",
        "A B B A\nB A A B\nB B B B",
        "I think so\nso do I\nyes said I",
        "and/or 1/2 cup",
        "{ a } [ b ]",
        "fine :)\nf(x) too",
        "Ada rang .\nBob fell .",
        "<s> a <unk> rang </s>\n<s> it fell </s>",
        "New_York is_a city\nx_1 x_2",
        "[ [ ] ] [ ]\n[ ]",
        "as [1] shows\nhe [sic] said\n[laughter] yes",
        "well , it rang\nso , it fell\nyes , we left",
        "it cost 1,000 pounds\nwe paid 2,500 euros",
        "the\tbell\trang\na\trope\tfell",
    ],
    "tagged": ["The/at dog/nn ./.", "(/( yes/UH )/)\nno/UH"],
    "conll": ["( ( O\nyes UH B-X\n) ) O", "Der ART\nHund NOMEN\nbellt VVFIN\n\n" * 4],
}


@pytest.mark.parametrize(
    ("format", "text"), [(format, text) for format, texts in EXAMPLES.items() for text in texts]
)
def test_the_format_is_found(format, text):
    assert read(text).format == format


@pytest.mark.parametrize(
    ("text", "choice"),
    [
        ("(a b)", "--format penn or --format bare"),
        ("((the dog) (chased (a cat)))", "--format penn or --format bare"),
        ("He said (quite softly) no\nYes", "--format bare or --format text"),
        ("a\nb\nc\n\nd\ne\nf\n\ng\nh\n", "--format conll or --format text"),
        ("He left (quite early) today.\n" * 3, "--format bare or --tokenise"),
        ("see it (top left) now\nyes", "--format bare or --format text"),
        ("thank you\n( Applause )\nso we left", "--format bare or --format text"),
        ("[the old bell] rang\n[a rope] fell", "--format square or --format text"),
        ("the_at bell_nn1 rang_vvd", "--format tagged or --format text"),
    ],
)
def test_two_plausible_readings_ask_for_the_format(text, choice):
    with pytest.raises(CorpusError, match=choice):
        read(text)


def test_the_whole_file_decides_and_the_flag_overrides():
    assert words(read("(a (b c))\n" * 50 + "(c (a b) b)"))[0] == "a b c"
    assert words(read("(DT (NN VBZ))", format="penn")) == ["VBZ"]


def test_an_ambiguous_file_follows_its_neighbours(tmp_path):
    (tmp_path / "1").write_text("(a b)")
    (tmp_path / "2").write_text("(a (b b) a)")
    assert words(read_corpus(tmp_path)) == ["a b", "a b b a"]


@pytest.mark.parametrize("terminals", ["tags", "words"])
@pytest.mark.parametrize("brackets", ["keep", "right", "left"])
@pytest.mark.parametrize("format", ["penn", "bare"])
def test_what_is_written_of_a_treebank_is_recognised(data, format, brackets, terminals):
    path = data / "nltk_data/corpora/treebank/combined/wsj_0003.mrg"
    treebank = read_corpus(path, terminals=terminals)
    for corpus in (treebank, treebank.with_brackets("none"), treebank[:3]):
        corpus = corpus.with_brackets(brackets)
        again = read(written(corpus, format))
        assert [(len(s), s.spans) for s in again] == [(len(s), s.spans) for s in corpus]


def test_parentheses_between_spaces_can_be_taken_for_tokens():
    assert words(read("( ( a + b ) * c )", parentheses_are_tokens=True)) == ["( ( a + b ) * c )"]
    assert words(read("((a + b) * c)", parentheses_are_tokens=True)) == ["a + b * c"]
