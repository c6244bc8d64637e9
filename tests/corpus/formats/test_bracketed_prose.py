"""Phrases typed into prose, and the brackets that are only text."""

import io
import warnings

import pytest
from hypothesis import given, settings, strategies as st

from grammar_torch.corpus.io.reading import stream_corpus
from grammar_torch.corpus.origins import origins
from grammar_torch.errors import CorpusError
from tests.corpus.helpers import read, sentences, words

pytestmark = pytest.mark.filterwarnings("error")


def phrases(corpus):
    return [(label, " ".join(s.words[i:j])) for s in corpus for i, j, label in s.brackets]


@pytest.mark.parametrize(
    ("text", "plain", "expected"),
    [
        (
            "[NP The cells] didn't divide (see [NP Fig. 2]).",
            "The cells didn't divide (see Fig. 2).",
            [("NP", "The cells"), ("NP", "Fig. 2")],
        ),
        (
            "(NP The cells) didn't divide (see (NP Fig. 2)).",
            "The cells didn't divide (see Fig. 2).",
            [("NP", "The cells"), ("NP", "Fig. 2")],
        ),
        (
            "[S [NP-SBJ We] left.] \"[NP [NP Ann]'s dog][VP did]n't,\" [he said].",
            "We left. \"Ann's dog didn't,\" he said.",
            [
                *[("S", "We left ."), ("NP", "We"), ("NP", "Ann 's dog"), ("NP", "Ann")],
                *[("VP", "did"), (None, "he said")],
            ],
        ),
        (
            "It fell… We sold [NP “the old\nbell”] to [NP Acme Inc].\n\nThey left [NP the U.S.]",
            "It fell… We sold “the old\nbell” to Acme Inc.\n\nThey left the U.S.",
            [("NP", "`` the old bell ''"), ("NP", "Acme Inc."), ("NP", "the U.S.")],
        ),
        (r"We saw [NP \[the\] range [0, 1)].", "We saw [the] range [0, 1).", None),
        ("It rang.\n" * 50 + "[NP It] fell.", "It rang.\n" * 50 + "It fell.", [("NP", "It")]),
    ],
    ids=range(6),
)
def test_the_tokens_are_those_of_the_prose_without_its_brackets(text, plain, expected):
    corpus, bare = read(text, tokenise=True), read(plain, tokenise=True, format="text")
    assert [(s.words, s.source) for s in corpus] == [(s.words, s.source) for s in bare]
    assert phrases(corpus) == (expected or [("NP", "[ the ] range [ 0 , 1 )")])
    assert corpus.format == "prose"


NOTES = "[4] [4, 5] [sic] [Smith et al.] [Lee and Wu, 2004; Li 2005] [...] [3H]thymidine [[a link]]"


@pytest.mark.parametrize(
    "note", [*NOTES.replace(" [", "\n[").split("\n"), "[Smith et al. 2004]", "[WHO 2004]"]
)
def test_citations_stay_text(note):
    text = f"The cells divide {note} here."
    expected = words(read(text, tokenise=True, format="text"))
    assert "[" in expected[0] and words(read(text, tokenise=True)) == expected
    with pytest.warns(UserWarning, match=r"Kept \d square"):
        marked = read(text.replace("The cells", "[NP The cells]"), tokenise=True)
    assert (words(marked), phrases(marked)) == (expected, [("NP", "The cells")])


@pytest.mark.parametrize(
    ("text", "warning", "expected"),
    [
        (
            "[The cells] didn't divide (see [Fig. 2]).",
            "Took square brackets for phrases",
            [(None, "The cells"), (None, "Fig. 2")],
        ),
        (
            "[[The cells] [didn't divide]].",
            "Took square brackets for phrases",
            [(None, "The cells did n't divide"), (None, "The cells"), (None, "did n't divide")],
        ),
        ("He saw [the mayor] go. We left. It fell. They ran.", "give --format prose", []),
        (
            "[GENE p53] mends [DNA damage] in DNA.",
            "Took GENE for labels",
            [("GENE", "p53"), (None, "DNA damage")],
        ),
        (
            "[NP [Det The] [N cells]] died.",
            "Took Det, N",
            [("NP", "The cells"), ("Det", "The"), ("N", "cells")],
        ),
        (
            "[NP We] fed [Obj the mice].",
            "Took Obj for words",
            [("NP", "We"), (None, "Obj the mice")],
        ),
        (
            "She [VP of sales] left. " + "It fell. " * 10,
            "If they belong to the text",
            [("VP", "of sales")],
        ),
        ("It is [NP New York]-based.", "Cut 1 word", [("NP", "New York")]),
        ("[S [NP Mr. Ames] [VP rings] .]", "was not used", None),
        ("[.S [.NP Ames ] rings. ]", "was not used", None),
    ],
)
def test_a_guess_is_reported(text, warning, expected):
    with pytest.warns(UserWarning, match=warning):
        corpus = read(text, tokenise=True)
    assert phrases(corpus) == (phrases(read(text)) if expected is None else expected)


@pytest.mark.parametrize("options", [{"format": "prose"}, {"format": "square", "tokenise": True}])
def test_the_format_can_be_named(options):
    text = "He saw [the mayor] go. We left. It fell. They ran."
    assert phrases(read(text, **options)) == [(None, "the mayor")]


def test_no_sentence_ends_inside_a_phrase():
    corpus = read("We met [NP Lab. Smith] there. It fell.", tokenise=True)
    assert words(corpus) == ["We met Lab. Smith there .", "It fell ."]


@pytest.mark.parametrize("fault", ["[NP the bell rang.", "the bell] rang.", "[NP [VP \u200b]] a."])
def test_a_fault_names_its_line(fault):
    gap = "\n" * (1 + (fault.count("[") == fault.count("]")))
    text = f"[NP It] fell.\n\n{fault}{gap}[NP We] left."
    with pytest.raises(CorpusError, match=r":3: a .*--skip-bad"):
        read(text, tokenise=True)
    with pytest.warns(UserWarning, match="Skipped 1 bad"):
        assert len(read(text, tokenise=True, skip_bad=True)) == 2


def test_cells_and_origins():
    table = "id,text\n7,[NP The cells] didn't. [NP We] left.\n8,It fell.\n"
    corpus = read(table, column="text", tokenise=True, keep_origins=True)
    assert [(len(s.brackets), s.extras["id"]) for s in corpus] == [(1, "7"), (1, "7"), (0, "8")]
    assert [each.typed for each in origins(corpus[0])] == ["The", "cells", *["didn't."] * 3]


def test_a_long_file_streams_as_it_reads():
    text = f"We sold [NP the {'v' * 2000} old.\nBell] today.\n" * 150
    found = [s for part in stream_corpus(io.BytesIO(text.encode()), tokenise=True) for s in part]
    assert [s.spans for s in found] == [[(2, 6)]] * 150


PIECES = ["bell", "Mr.", "did n't", "“ old ”", "( 3.5 )", "R&D", "U.S.", "go .", "We", "a , b", "…"]


@settings(max_examples=100, deadline=None)
@given(sentences(st.sampled_from(PIECES), st.just("NP")))
def test_each_phrase_keeps_its_letters(tree):
    typed = [piece.replace(" ", "") for piece in tree.words]
    marked = list(typed)
    for i, j, _ in tree.brackets:
        marked[i] = f"[NP {marked[i]}"
        marked[j - 1] += "]"

    def letters(pieces):
        return "".join(filter(str.isalnum, "".join(pieces)))

    with warnings.catch_warnings(action="ignore"):
        corpus = read(" ".join(marked), format="prose")
    found = [letters(text) for _, text in phrases(corpus)]
    assert found == [letters(typed[i:j]) for i, j, _ in tree.brackets]
