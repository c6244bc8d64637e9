import textwrap

import pytest

from grammar_torch.errors import GrammarTorchWarning
from tests.corpus.helpers import read, words

PROSE = (
    "Mr. Ames didn’t ring the bell (it was cracked) on Monday. “Who broke it?” he asked. "
    "It cost $1,200.50, said Dr. Lee, and came from the U.S. Nobody knew—see No. 5 at "
    "https://example.org/bells?n=5."
)
TOKENISED = [
    "Mr. Ames did n't ring the bell ( it was cracked ) on Monday .",
    "`` Who broke it ? '' he asked .",
    "It cost $ 1,200.50 , said Dr. Lee , and came from the U.S. .",
    "Nobody knew -- see No. 5 at https://example.org/bells?n=5 .",
]


@pytest.mark.parametrize("width", [*range(36, 90, 3), 1000])
def test_wrapping_changes_nothing(width):
    assert words(read(textwrap.fill(PROSE, width), tokenise=True)) == TOKENISED


def test_tokenised_text_stays_as_it_is():
    assert words(read("\n".join(TOKENISED), tokenise=True)) == TOKENISED


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("the bell rang\nthe rope fell", ["the bell rang", "the rope fell"]),
        ("it rang. we left.", ["it rang .", "we left ."]),
        (
            "Bells\nThe oldest bell is a well-\nknown one.",
            ["Bells", "The oldest bell is a well-known one ."],
        ),
        ("It rang\n\nand fell.", ["It rang", "and fell ."]),
        ("It fell (S wing), alas.", ["It fell ( S wing ) , alas ."]),
        (
            "more milk\nis it hot?\nlook here\nall gone!",
            ["more milk", "is it hot ?", "look here", "all gone !"],
        ),
        ("I see it\nwhere is it?", ["I see it", "where is it ?"]),
        ("more milk\nit is hot.\nlook here", ["more milk", "it is hot .", "look here"]),
        ("Ann is here\nwho is it?\nit fell.", ["Ann is here", "who is it ?", "it fell ."]),
        ("The bell rang out\nThe rope fell.", ["The bell rang out", "The rope fell ."]),
        ("The old bell\nrang out.", ["The old bell rang out ."]),
        ("AT&T's Q&A is fun & games.", ["AT&T 's Q&A is fun & games ."]),
        ("„Es fiel.“ Wir gingen.", ["`` Es fiel . ''", "Wir gingen ."]),
        ("»Es fiel«, sagte er.", ["`` Es fiel '' , sagte er ."]),
        ("«It fell.» We left.", ["`` It fell . ''", "We left ."]),
        ("«\xa0Il pleut.\xa0» Nous partons.", ["`` Il pleut . ''", "Nous partons ."]),
        ("”Det regnar.” Vi gick.", ["`` Det regnar . ''", "Vi gick ."]),
        ("So do I. Bells ring.", ["So do I .", "Bells ring ."]),
        ("Take plan B. It works.", ["Take plan B .", "It works ."]),
        ("It ended World War I. The bells rang.", ["It ended World War I .", "The bells rang ."]),
        ("John I. Ames met J. A. Lee.", ["John I. Ames met J. A. Lee ."]),
        (
            "In Troy, Ill. it rang for 5 hrs. (or so).",
            ["In Troy , Ill. it rang for 5 hrs. ( or so ) ."],
        ),
        ("The govt. said no. We left.", ["The govt. said no .", "We left ."]),
        ("We went to Mass. Bells rang.", ["We went to Mass .", "Bells rang ."]),
        ("It rang in World War I. Rome fell.", ["It rang in World War I .", "Rome fell ."]),
        ("It rang. we left.", ["It rang .", "we left ."]),
        ("It is in Troy, Ill. We left.", ["It is in Troy , Ill. .", "We left ."]),
        ("Look here\nwhat is it?", ["Look here", "what is it ?"]),
        ("(See above.)", ["( See above . )"]),
        ("The bells' 'song' ended.", ["The bells ' ` song ' ended ."]),
    ],
)
def test_where_sentences_end(text, expected):
    assert words(read(text, tokenise=True)) == expected


def test_a_sentence_is_placed_on_the_line_where_it_starts():
    corpus = read("\nIt rang and\nrang. It\nfell.\nWe left.", tokenise=True)
    assert [sentence.source for sentence in corpus] == ["<stream>:2", "<stream>:3", "<stream>:5"]


@pytest.mark.parametrize("text", ["It rang.", "well, it rang", "it didn't ring", '"Ring" it said'])
def test_untokenised_text_gets_a_warning(text):
    with pytest.warns(GrammarTorchWarning, match="--tokenise"):
        assert words(read(text)) == [text]


@pytest.mark.filterwarnings("error")
def test_tokenised_text_gets_none():
    assert words(read("\n".join(TOKENISED[1:]))) == TOKENISED[1:]


def test_trees_keep_their_own_tokens():
    with pytest.warns(GrammarTorchWarning, match="--tokenise was not used"):
        assert words(read("(S (NP (PRP I)) (VP (MD can't)))", tokenise=True)) == ["I can't"]
