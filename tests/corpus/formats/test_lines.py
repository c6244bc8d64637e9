import pytest

from grammar_torch.corpus import Sentence
from grammar_torch.errors import CorpusError, GrammarTorchWarning
from tests.corpus.helpers import read, words


def columns(*rows, gap=" "):
    return "".join(gap.join(row) + "\n" for row in zip(*map(str.split, rows), strict=True))


def dependencies(*heads):
    rows = (f"{n}\tw{n}\t_\tX\t_\t_\t{head}\tdep{n}\t_\t_\n" for n, head in enumerate(heads, 1))
    return "".join(rows)


@pytest.mark.parametrize("gap", [" ", "\t", "   "])
@pytest.mark.parametrize(
    "marks",
    [
        "I-NP I-NP B-NP O I-NP I-VP",
        "B-NP I-NP B-NP O B-NP B-VP",
        "B-NP E-NP S-NP O S-NP S-VP",
        "B-NP L-NP U-NP O U-NP U-VP",
    ],
)
def test_every_chunk_scheme_gives_the_same_brackets(marks, gap):
    text = columns("a b c # e f", "DT NN NN # NN VB", marks, gap=gap)
    corpus = read(f"-DOCSTART- -X- O\n\n# id = 1 (first)\n{text}\n\n{text}")
    assert (corpus.format, words(corpus)) == ("conll", ["a b c # e f"] * 2)
    assert corpus[0].brackets == ((0, 2, "NP"), (2, 3, "NP"), (4, 5, "NP"), (5, 6, "VP"))


@pytest.mark.parametrize(
    ("text", "tags", "brackets"),
    [
        (columns("a b c", "B-LOC I-LOC O"), None, ((0, 2, "LOC"),)),
        (columns("a b c", "I B O"), None, ((0, 1, None), (1, 2, None))),
        (columns("a b c", "DT NN VB"), ("DT", "NN", "VB"), ()),
        (columns("1 2 3", "a b c", "O O B-X"), None, ((2, 3, "X"),)),
        (columns("a b c", "x y z", "B-NP O O", "O B-PER O"), ("x", "y", "z"), ((1, 2, "PER"),)),
    ],
)
def test_column_layouts(text, tags, brackets):
    assert list(read(text)) == [Sentence(("a", "b", "c"), tags, brackets)]


def test_a_token_between_tabs_may_hold_a_space():
    assert read("in\tO\nNew York\tB-LOC\nnow\tO")[0].words == ("in", "New York", "now")


def test_tagged_text():
    corpus = read("[ a/DT 1\\/2/CD cup/NN ] [/( and/or/CC ]/)\n[VP go/VB] [on/RP now/RB]")
    assert words(corpus) == ["a 1/2 cup [ and/or ]", "go on now"]
    assert [s.brackets for s in corpus] == [((0, 3, None),), ((0, 1, "VP"), (1, 3, None))]


def test_tagged_text_with_a_line_for_each_chunk():
    text = (
        "=====\n\n[ The/DT cat/NN ]\n\nthat/WDT sat/VBD ./. \n''/''\n[ It/PRP ]\nleft/VBD ./.\n\n"
        "=====\n[ Title/NN ]\n\n[ We/PRP ]\nwon/VBD ./.\n\n[ We/PRP ]\nran/VBD ./.\n"
    )
    assert words(read(text)) == [
        "The cat that sat . ''",
        "It left .",
        "Title",
        "We won .",
        "We ran .",
    ]


def test_each_gapless_subtree_is_a_bracket():
    assert read(dependencies(2, 3, 0, 5, 3))[0].spans == [(0, 5), (0, 2), (3, 5)]
    gapped = read(dependencies(3, 0, 2))[0]
    assert gapped.brackets == ((0, 3, "dep2"), (0, 1, "dep1"))


def test_multiword_tokens_and_empty_nodes_are_not_words():
    extra = "1-2\tw\t_\t_\t_\t_\t_\t_\t_\t_\n", "2.1\te\t_\tX\t_\t_\t_\t_\t1:dep\t_\n"
    assert words(read(f"# text = (w\n{extra[0]}{dependencies(0, 1)}{extra[1]}")) == ["w1 w2"]


def test_dependencies_without_heads_or_universal_tags():
    text = dependencies("_", "_").replace("X\t_", "_\tNN")
    assert list(read(text)) == [Sentence(("w1", "w2"), ("NN", "NN"))]


def test_plain_text():
    assert words(read("it works :) well\n\n  f(x)   is\t10\xa0000 ")) == [
        "it works :) well",
        "f(x) is 10\xa0000",
    ]
    assert read("just\xa0pasted\xa010\xa0000")[0].words == ("just", "pasted", "10\xa0000")


def test_only_comments_at_the_top_are_skipped_and_both_kinds_are_reported():
    with pytest.warns(GrammarTorchWarning) as caught:
        corpus = read("# my notes (draft\n\n#tag one\n# two")
    assert words(corpus) == ["#tag one", "# two"]
    assert [str(warning.message)[:6] for warning in caught] == ["Skippe", "Read 1"]
    assert words(read("# CD NNS")) == ["# CD NNS"]


@pytest.mark.parametrize("header", ["#made today", ";; made (today)", "% made", "// made", "####"])
@pytest.mark.parametrize("body", ["(DT NN) #", "#/# 5/CD a/DT b/NN c/NN d/NN"])
def test_headers_above_bare_and_tagged_text(header, body):
    with pytest.warns(GrammarTorchWarning, match="Skipped 1 comment"):
        assert read(f"{header}\n{body}\n{body}") == read(f"{body}\n{body}")


def test_json_lines_sorts_brackets():
    corpus = read('{"words": ["a", "b"], "brackets": [[1, 2], [0, 2, "S"]]}')
    assert corpus[0].brackets == ((0, 2, "S"), (1, 2, None))


def test_crossing_brackets_must_be_asked_for():
    text = '{"words": ["a", "b", "c"], "brackets": [[1, 3], [0, 2]]}'
    with pytest.raises(CorpusError, match=r":1: brackets \(0, 2\) and \(1, 3\) cross"):
        read(text)
    assert read(text, allow_crossing=True)[0].spans == [(0, 2), (1, 3)]


SOUND = {
    "conll": "a DT B-NP\nb NN I-NP\nc NN O\n",
    "conllu": dependencies(0, 1, 1),
    "tagged": "a/DT b/NN\nc/DT d/NN\ne/DT f/NN\n",
    "jsonl": '{"words": ["a"]}\n' * 3,
}


@pytest.mark.parametrize(
    ("format", "damaged", "message"),
    [
        ("conll", "a DT O\nb O", ":6: the line has 2 column"),
        ("conll", "a DT O\n# # X-NP", ":6: 'X-NP' is not a chunk tag"),
        ("conllu", dependencies(2, 1), ":5: the heads form a cycle"),
        ("conllu", dependencies(0, 7), ":6: the HEAD '7'"),
        ("conllu", dependencies(0) * 2, ":6: word 2 has the ID '1'"),
        ("conllu", "1\tw\t_", ":5: the line fills 3"),
        ("tagged", "a/DT b", ":5: 'b' has no /TAG"),
        ("tagged", "[ a/DT b/NN", ":5: .* never closed"),
        ("tagged", "a/DT ]", ":5: .* closes no chunk"),
        ("jsonl", '{"words": ["a"', ":5: the line is not JSON"),
        ("jsonl", '{"words": "a b"}', ":5: words is 'a b'"),
        ("jsonl", '{"words": [1]}', ":5: words holds 1"),
        ("jsonl", '{"words": ["\\ud800"]}', ":5: .* surrogate"),
        ("jsonl", '{"words": ["a"], "tags": []}', ":5: 1 words have 0 tags"),
        ("jsonl", '{"words": ["a"], "brackets": [[0, 2]]}', ":5: .* does not fit"),
        ("jsonl", '{"words": ["a"], "brackets": [[0, 0.5]]}', ":5: a bracket is"),
        pytest.param("jsonl", "[" * 100_000, ":5: the line is not JSON", id="deep-json"),
    ],
)
def test_damage_is_placed_and_can_be_skipped(format, damaged, message):
    text = f"{SOUND[format]}\n{damaged}\n\n{SOUND[format]}"
    with pytest.raises(CorpusError, match=message):
        read(text)
    with pytest.warns(GrammarTorchWarning, match="Skipped 1 bad"):
        assert list(read(text, skip_bad=True)) == [*read(SOUND[format])] * 2


def test_the_tags_may_stand_behind_a_lemma():
    [sentence] = read("The the DT B-NP\ndogs dog NNS I-NP\nran run VBD O")
    assert sentence == Sentence(("The", "dogs", "ran"), ("DT", "NNS", "VBD"), ((0, 2, "NP"),))


def test_m_continues_a_chunk():
    [sentence] = read("北 B-LOC\n京 M-LOC\n市 E-LOC\n好 O")
    assert sentence.brackets == ((0, 3, "LOC"),)
