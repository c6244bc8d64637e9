"""Extras in JSON Lines, and in the formats that have no place for them."""

import json
import math

import numpy as np
import pytest
import torch

from grammar_torch import PerSpan, PerToken, Sentence, read_corpus, write_corpus
from grammar_torch.errors import CorpusError, GrammarTorchWarning
from tests.corpus.helpers import read, written

pytestmark = pytest.mark.filterwarnings("error")


def extras_of(**keys):
    return read(json.dumps({"words": ["a", "b"], **keys}))[0].extras


def having(**extras):
    return [Sentence(("a", "b"), source="f:1", extras=extras)]


def test_only_declared_values_belong_to_tokens_and_spans():
    assert extras_of(
        id=7,
        tokens=["x", "y"],
        per_token={"lemma": ["A", "B"]},
        per_span={"score": [[0, 1, 5], [1, 2, 6], [0.0, 2.0, 7]]},
    ) == {
        "id": 7,
        "tokens": ["x", "y"],
        "lemma": PerToken(["A", "B"]),
        "score": PerSpan({(0, 1): 5, (1, 2): 6, (0, 2): 7}),
    }
    assert extras_of(per_token=None) == read('{"tokens": ["a"]}')[0].extras == {}


@pytest.mark.parametrize(
    ("kind", "value", "problem"),
    [
        ("per_token", 0.5, "per_token is 0.5"),
        ("per_sentence", [1], "per_sentence is"),
        ("per_token", {"x": [1]}, "'x' in per_token has 1 values for 2 tokens"),
        ("per_token", {"x": "ab"}, "Give a list"),
        ("per_span", {"x": [[0, 3, 1]]}, "does not fit 2 tokens"),
        ("per_span", {"x": [[0, 1.5, 1]]}, "holds"),
        ("per_span", {"x": [[0, 1]]}, r"holds \[0, 1\]"),
        ("per_span", {"x": [[0, 1, 2], [0, 1, 3]]}, "once for each span"),
        ("per_span", {"x": {"0,1": 2}}, "Give a list"),
        ("per_span", {"x": {"dense": [[0]]}}, r"\[3, 3"),
    ],
)
def test_a_faulty_declaration_still_reads_and_loses_nothing(kind, value, problem):
    with pytest.warns(GrammarTorchWarning, match=f"1 faulty .*<stream>:1 .*{problem}"):
        assert extras_of(**{kind: value}) == {kind: value}


def test_a_key_that_may_be_meant_as_the_brackets_is_pointed_out():
    with pytest.warns(GrammarTorchWarning, match="'spans' as an extra.*call it 'brackets'"):
        assert extras_of(spans=[[0, 2]]) == {"spans": [[0, 2]]}
    assert extras_of(spans=[[0, 2]], brackets=[[0, 1]], pos=3) == {"spans": [[0, 2]], "pos": 3}


def test_a_name_that_is_used_twice_keeps_both_values():
    with pytest.warns(GrammarTorchWarning, match="'x' to 'x_3'"):
        extras = extras_of(x=1, x_2=2, per_token={"x": [3, 4]})
    assert extras == {"x": PerToken([3, 4]), "x_2": 2, "x_3": 1}


def test_every_kind_is_written_and_read_back(tmp_path):
    table = np.arange(9).reshape(3, 3)
    plain = {"odd": "é\u2028\ud800", "floor": -math.inf, "nested": {"a": [None, True]}}
    placed = {
        "vectors": PerToken(torch.eye(2)),
        "some": PerSpan({(np.int64(0), 2): np.float32(0.5)}),
        "every": PerSpan(table),
    }
    write_corpus(having(image=torch.ones(2), **plain, **placed), tmp_path / "c", "jsonl")
    [line] = (tmp_path / "c").read_text(encoding="utf-8").splitlines()
    assert json.loads(line)["per_span"] == {
        "some": [[0, 2, 0.5]],
        "every": {"dense": [[0, 1, 2], [3, 4, 5], [6, 7, 8]]},
    }
    assert read_corpus(tmp_path / "c")[0].extras == {"image": [1, 1], **plain, **placed}


@pytest.mark.parametrize(
    "names",
    [
        "words tokens tags brackets per_sentence per_token per_span",
        "tree log_probability failure fallback k_best doubt source",
    ],
)
def test_names_that_the_format_uses_read_back(names):
    extras = {name: name.upper() for name in names.split()}
    [sentence] = read(written(having(**extras), "jsonl"))
    assert (sentence, sentence.extras) == (Sentence(("a", "b")), extras)


@pytest.mark.parametrize(
    ("value", "problem"),
    [({1}, "type set"), ([{1: 2}], "the key 1"), (PerToken(np.ones(2) * 1j), "type complex")],
)
def test_what_json_cannot_hold_is_refused(value, problem, tmp_path):
    with pytest.raises(CorpusError, match=f"f:1: JSON cannot hold the extra 'x'.*{problem}"):
        write_corpus(having(x=value), tmp_path / "c", "jsonl")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("format", ["penn", "bare", "text", "conll"])
def test_other_formats_say_once_what_they_leave_out(format):
    with pytest.warns(GrammarTorchWarning, match="left out: 'x', 'y'. jsonl keeps") as caught:
        text = written(iter(having(x=1) + having(x=2, y=3)), format)
    assert len(caught) == 1
    assert text == written(having() * 2, format)
