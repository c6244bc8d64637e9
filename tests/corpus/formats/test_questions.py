"""The file of questions, as it is written and as people edit it."""

import io
import logging
import os
import threading

import pytest
from hypothesis import given, settings, strategies as st

from grammar_torch.corpus import Preprocessing, Sentence, read_corpus
from grammar_torch.corpus.annotation import full_trees
from grammar_torch.corpus.formats.typed.question_writing import HEADER, format_questions
from grammar_torch.corpus.io.reading import stream_corpus
from grammar_torch.errors import CorpusError
from tests.corpus.helpers import cross, read, sentences, words

pytestmark = pytest.mark.filterwarnings("error")

WORDS = ("the", "miller", "sold", "heavy", "sacks")
MILLER = Sentence(WORDS, None, [(0, 2, "NP")], "my notes.txt:14")
ASKED = format_questions([(MILLER, [(2, 4, "VP")])])
NP = (0, 2, "NP")


def typed(line):
    """A file with no note but the source."""
    return f"{HEADER}\n# source: notes.txt:14\n{line}\n"


def edited(line):
    return ASKED.replace("[NP the miller] [VP? sold heavy] sacks", line)


def test_the_written_form():
    assert ASKED.splitlines() == [
        HEADER,
        "# words: 5; marked: 3-4",
        "# source: my notes.txt:14",
        "[NP the miller] [VP? sold heavy] sacks",
    ]


@pytest.mark.parametrize("file", [typed, edited])
@pytest.mark.parametrize(
    ("line", "brackets", "non_phrases"),
    [
        ("[NP the miller] [VP? sold heavy] sacks", [NP], []),
        ("[NP the miller] [VP sold heavy] sacks", [NP, (2, 4, "VP")], []),
        ("[NP the miller] [VP! sold heavy] sacks", [NP], [(2, 4)]),
        ("the miller [VP?! sold heavy] sacks", [], [(2, 4)]),
        ("the miller [!VP sold heavy] sacks", [], [(2, 4)]),
        ("the miller [VP！ sold heavy] sacks", [], [(2, 4)]),
        ("[? the miller] [! sold heavy] sacks", [], [(2, 4)]),
        ("[ the miller ] sold heavy [sacks]", [(0, 2, None), (4, 5, None)], []),
        ("[S? [NP the miller][VP? sold heavy [NP! sacks]]]", [NP], [(4, 5)]),
        ("the miller [S [VP sold heavy]] sacks", [(2, 4, "S"), (2, 4, "VP")], []),
        ("the miller [S? [VP sold heavy]] sacks", [(2, 4, "VP")], []),
        ("the miller [S! [VP! sold heavy]] sacks", [], [(2, 4)]),
        ("[NP the\nmiller] [VP? sold heavy] sacks", [NP], []),
        ("[NP the miller]\n  [VP? sold heavy] sacks", [NP], []),
    ],
)
def test_answers(file, line, brackets, non_phrases):
    corpus = read(file(line))
    assert list(corpus) == [Sentence(WORDS, None, brackets, non_phrases=non_phrases)]
    assert (corpus.format, corpus[0].is_full_tree) == ("questions", False)
    assert corpus[0].source.endswith("notes.txt:14")


@pytest.mark.parametrize(
    ("line", "bracket", "warning"),
    [
        ("[the miller] sold heavy sacks", (0, 2, None), "starting with a word"),
        ("[AGENT the miller] sold heavy sacks", (0, 2, "AGENT"), "a new label"),
        ("[np the miller] sold heavy sacks", (0, 2, "np"), "a new label"),
        ("[NP-SBJ the miller] sold heavy sacks", (0, 2, "NP-SBJ"), "a new label"),
    ],
)
def test_a_label_or_a_word_is_guessed_aloud_unless_the_words_were_counted(line, bracket, warning):
    expected = [Sentence(WORDS, None, [bracket])]
    assert list(read(edited(line))) == expected
    with pytest.warns(UserWarning, match=warning):
        assert list(read(typed(line))) == expected


def test_the_count_of_words_outweighs_the_spelling():
    assert read(edited("[agent the miller] sold heavy sacks"))[0].brackets == ((0, 2, "agent"),)
    assert words(read(edited("[DNA tests] sold heavy sacks"))) == ["DNA tests sold heavy sacks"]
    assert words(read(edited("[NP the miller]\nsold\nheavy sacks"))) == [" ".join(WORDS)]


@pytest.mark.parametrize(
    ("text", "warning", "brackets", "non_phrases"),
    [
        (edited("[S! [NP the miller]] sold heavy sacks"), "taken for a phrase", (NP,), ()),
        (edited("[S? [NP! the miller]] sold heavy sacks"), "no phrase at all", (), ((0, 2),)),
        (edited("[NP the miller] sold sacks"), "number of words", (NP,), ()),
        (typed("[NP the miller]\nsold sacks"), "Indent a line", (NP,), ()),
        (typed("[ NP the miller]"), "a space follows", ((0, 3, None),), ()),
        (f"{HEADER}\n(S (NP a) b)", "round brackets", (), ()),
    ],
)
def test_doubtful_edits_are_reported(text, warning, brackets, non_phrases):
    with pytest.warns(UserWarning, match=warning):
        first = read(text)[0]
    assert (first.brackets, first.non_phrases) == (brackets, non_phrases)


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("the miller [VP ? sold heavy] sacks", "out of place"),
        ("the miller [VP? ! sold heavy] sacks", "out of place"),
        ("the miller [ VP? sold heavy] sacks", "out of place"),
        ("the miller [VP!sold heavy] sacks", "out of place"),
        ("the miller [VP? sold heavy]! sacks", "follows a ']'"),
        ("the miller [VP sold heavy sacks", "lack 1 closing"),
        ("the miller sold heavy] sacks", "closes no bracket"),
        ("the miller [VP? ] sold heavy sacks", "holds no words"),
        ("the miller [VP? sold [NP heavy] sacks]", r"crosses `\[VP\?` at word 3"),
        ("the [NP miller [VP! sold] heavy] sacks", r"crosses `\[VP!` at word 3"),
    ],
)
def test_errors_name_the_line_of_the_questions(tmp_path, line, error):
    (path := tmp_path / "asked.txt").write_text(edited(line) + ASKED)
    with pytest.raises(CorpusError, match=rf"asked.txt:4: .*{error}.*--skip-bad"):
        read_corpus(path)
    with pytest.warns(UserWarning, match="Skipped 1 bad"):
        assert list(read_corpus(path, skip_bad=True)) == [MILLER]


def test_joined_files_and_deleted_sentences(tmp_path, caplog):
    rejected = Sentence(tuple("abcd"), None, (), "a:1", non_phrases=[(0, 2), (1, 3)])
    first = format_questions([(rejected, ()), (MILLER, [(2, 4)])])
    deleted = first.replace("[! a b] c d\n", "")
    saved = (text.replace("\n", "\r\n").encode("utf-8-sig") for text in (deleted, first))
    (path := tmp_path / "both.txt").write_bytes(b"".join(saved))
    with caplog.at_level(logging.INFO, "grammar_torch"):
        corpus = read_corpus(path)
    assert list(corpus) == [MILLER, rejected, MILLER]
    assert [each.source for each in corpus] == [MILLER.source, "a:1", MILLER.source]
    assert caplog.text.count("2 are confirmed and 2 rejected. The 2 unchecked") == 1


def test_spans_in_a_note_must_fit():
    text = format_questions([(Sentence(WORDS, non_phrases=[(1, 3)]), [NP])])
    with pytest.raises(CorpusError, match="no longer fit"):
        read(text.replace("heavy ", ""))
    with pytest.raises(CorpusError, match="`2-9` under"):
        read(text.replace("2-3", "2-9"))


@pytest.mark.parametrize("line", ["[NP a b] [VP? c d] e", "[? a b] c d e", "a b [NP! c d]"])
def test_a_lost_first_line_is_reported(line):
    with pytest.warns(UserWarning) as caught:
        assert read(f"{line}\n" * 2, format="square").format == "square"
    assert any("--format questions" in str(each.message) for each in caught)
    assert read(line, format="questions")[0].words[:4] == ("a", "b", "c", "d")


def test_answers_beside_a_small_treebank_leave_its_trees_full(tmp_path):
    (tmp_path / "a.mrg").write_text("(S (NP (DT a) (NN bell)) (VP (VBZ hits) (NP (PRP it))))\n")
    (tmp_path / "b.txt").write_text(typed("[S [NP a b] c d e f g h i j k l m n]"))
    corpus = read_corpus(tmp_path, terminals="words")
    assert (corpus.format, full_trees(corpus)) == ("penn+questions", [True, False])


def test_a_bracket_that_shrinks_to_a_rejected_span_stays():
    sentence = read(typed("we [VP [VP! sold sacks] .]"))[0]
    short = Preprocessing(drop_punctuation=True).apply(sentence)
    assert (short.brackets, short.non_phrases) == (((1, 3, "VP"),), ())


def test_a_pipe_keeps_each_note_with_its_sentence():
    text = ASKED + "\n" + edited("[NP the\nmiller] sold\nheavy sacks").partition("\n")[2]
    reader, writer = os.pipe()

    def send():
        for line in text.splitlines(keepends=True):
            os.write(writer, line.encode())
            threading.Event().wait(0.01)
        os.close(writer)

    threading.Thread(target=send).start()
    with os.fdopen(reader, "rb") as pipe:
        found = [each for part in stream_corpus(pipe) for each in part]
    assert [(each, each.source) for each in found] == [(MILLER, MILLER.source)] * 2


def test_a_long_file_streams_as_it_reads():
    asked = [Sentence(WORDS, None, [NP], f"notes.txt:{n}") for n in range(4000)]
    text = format_questions((each, [(2, 4, "VP")]) for each in asked)
    found = [each for part in stream_corpus(io.BytesIO(text.encode())) for each in part]
    assert [(each, each.source) for each in found] == [(each, each.source) for each in asked]


def test_guesses_must_nest_and_fit():
    with pytest.raises(CorpusError, match=r"notes.txt:14: the guessed brackets .* cross"):
        format_questions([(MILLER, [(2, 4), (3, 5)])])
    with pytest.raises(CorpusError, match="does not fit"):
        format_questions([(MILLER, [(2, 9)])])


ODD = st.sampled_from(["?", "!", "[", "]", "#", "%", "NP", "VP?", "a b", "\\", "\\u005b", "(", "x"])
TOKENS = ODD | st.builds(str.__add__, ODD, ODD) | st.text(min_size=1, max_size=3)


@settings(max_examples=200, deadline=None)
@given(sentences(TOKENS, st.none() | TOKENS, TOKENS), st.data())
def test_nothing_that_was_answered_is_lost(known, data):
    post = st.integers(0, len(known))
    spans = st.lists(st.tuples(post, post).filter(lambda span: span[0] < span[1]), max_size=5)
    rejected = set(data.draw(spans)) - {bracket[:2] for bracket in known.brackets}
    guesses = []
    for span in data.draw(spans):
        if not any(cross(span, other) for other in guesses):
            guesses.append((*span, data.draw(st.none() | TOKENS)))
    sentence = Sentence(known.words, known.tags, known.brackets, non_phrases=rejected)
    assert list(read(format_questions([(sentence, guesses)]))) == [sentence]
