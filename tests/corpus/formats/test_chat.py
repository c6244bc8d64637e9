import pytest

from grammar_torch.errors import CorpusError, GrammarTorchWarning
from tests.corpus.helpers import read, words

TRANSCRIPT = """@UTF8
@Begin
@Participants:\tCHI Target_Child,
\tFAT Father
*FAT:\twhere is the
\tbig ball ? \x1510_950\x15
%mor:\tadv|where cop|be&3S
\tdet|the adj|big n|ball ?
@Comment:\tpoints (left)
*CHI:\tall gone !
@End
"""


def test_each_utterance_is_a_sentence_with_its_speaker():
    corpus = read(TRANSCRIPT)
    assert (corpus.format, words(corpus)) == ("chat", ["where is the big ball ?", "all gone !"])
    assert [(s.extras["speaker"], s.source[-2:]) for s in corpus] == [("FAT", ":5"), ("CHI", "10")]


@pytest.mark.parametrize(
    ("said", "meant"),
    [
        ("<I want> [/] I want it .", "I want it ."),
        ("the [/] the <red one> [//] blue one .", "the blue one ."),
        ("<a [/] a dog> [///] a cat .", "a cat ."),
        ("&-um &+b ball &=laughs (.) here (1.5) .", "ball here ."),
        ("(be)cause I gonna [: going to] [*] go .", "because I going to go ."),
        ("he 0is big [=! shouts] ! [+ imit]", "he big !"),
        ("+< <no:: doggie@c> [>] ice+cream +...", "no doggie ice+cream ."),
        ('+" oh ‡ is it +/?', "oh , is it ?"),
        ("[- spa] no, hola@s:spa.", "no , hola ."),
    ],
)
def test_codes_are_not_words(said, meant):
    assert words(read(f"*CHI:\t{said}\n")) == [meant]


def test_what_was_not_heard_or_not_said_is_reported():
    with pytest.warns(GrammarTorchWarning) as caught:
        assert words(read("*CHI: xxx ball .\n*CHI: 0 [=! cries] .")) == ["xxx ball ."]
    assert ["xxx" in str(warning.message) for warning in caught] == [True, False]


@pytest.mark.parametrize("line", ["*CHI:\ta [/ ball .", "stray words"])
def test_a_damaged_line_is_placed(line):
    with pytest.raises(CorpusError, match=":3: "):
        read(f"@Begin\n*CHI:\thi .\n{line}\n")
