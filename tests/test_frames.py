"""Results as pandas data frames."""

import math
import sys

import pytest

import grammar_torch as gt
from grammar_torch.chunking import Trial, Trials
from grammar_torch.display.metrics import History

# "a b c" has two trees, and the one with the phrase "a b" is three times as likely.
GRAMMAR = gt.from_nltk("""
S -> L C [0.375] | A R [0.125] | B C [0.5]
L -> A B [1.0]
R -> B C [1.0]
A -> 'a' [1.0]
B -> 'b' [1.0]
C -> 'c' [1.0]
""")
RIGHT = gt.Corpus.from_tokens(
    [list("abc")], [[(0, 3, "S"), (1, 3, "R")]], [list("ABC")], terminals="words"
)
LEFT = gt.Corpus.from_tokens([list("abc")], [[(0, 3, "S"), (0, 2, "L")]], [list("ABC")])


def test_without_pandas_the_error_names_the_cure(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        History().to_frame()


def test_a_history_has_nan_where_nothing_was_measured():
    frame = History([{"loss": 2.0}, {"loss": 1.0, "valid_accuracy": 70}]).to_frame()
    assert list(frame.loss) == [2, 1] and list(frame.valid_accuracy.isna()) == [True, False]


def test_a_sweep_has_a_row_for_each_run():
    grid, brief = {"nonterminals": [1, 2]}, {"restarts": 1, "iterations": 1, "min_count": 1}
    result = gt.sweep(RIGHT, grid=grid, seeds=[3, 5], valid=RIGHT, test=RIGHT, **brief)
    frame = result.to_frame()
    assert frame[["nonterminals", "seed"]].to_numpy().tolist() == [[1, 3], [1, 5], [2, 3], [2, 5]]
    means = frame.groupby("nonterminals").valid_loss.mean()
    assert set(frame[frame.chosen].nonterminals) == {means.idxmin()}
    assert list(frame.test_cross_entropy.notna()) == list(frame.chosen)


def test_reports():
    report = gt.evaluate(GRAMMAR, RIGHT)
    [row] = report.to_frame().itertuples()
    assert (row.bracketing_accuracy, row.cross_entropy) == pytest.approx((50, 1 / 3))
    accuracy = report.brackets.to_frame().set_index(["trees", "length"]).bracketing_accuracy
    assert (accuracy["predicted", "all"], accuracy["right", "all"]) == (50, 100)
    [row] = report.reliability.to_frame().itertuples(index=False)
    assert row == pytest.approx((1, 0.75, 0))
    [row] = gt.evalb(RIGHT, LEFT).to_frame().itertuples()
    assert (row.matched, row.gold, row.crossing) == (1, 2, 1)


def test_surprisal_and_confidence():
    frame = GRAMMAR.surprisal([list("abc")])[0].to_frame()
    assert (list(frame.position), list(frame.word)) == ([1, 2, 3], list("abc"))
    assert list(frame.surprisal) == pytest.approx([1, 0, 0], abs=1e-5)
    frame = GRAMMAR.confidences([list("abc")])[0].to_frame().set_index("words")
    assert frame.probability.to_dict() == pytest.approx({"a b c": 1, "a b": 0.75})


def test_a_clustering_has_its_sequences_and_its_merges():
    texts = ["a a", "a a", "x b b", "x b b", "x c c"]
    corpus = gt.Corpus.from_tokens([t.split() for t in texts], [[(0, 2)]] * 2 + [[(1, 3)]] * 3)
    found = gt.cluster_brackets(corpus, min_count=2, groups=2)
    assert found.to_frame().drop(columns="reference").to_numpy().tolist() == [
        ["G2", "b b", 2, True],
        ["G2", "c c", 1, False],
        ["G1", "a a", 2, True],
    ]
    [merge] = found.merge_table().to_frame().itertuples()
    assert (merge.made, merge.distance) == pytest.approx((0, 1.2 * math.log2(1 + 25 * 1.5)))


def test_chunking():
    frame = Trials("", (Trial(1, 0.5, 9, 80, 50, 61),)).to_frame()
    assert frame.loc[0, ["threshold", "precision", "recall"]].tolist() == [0.5, 80, 50]
    frame = gt.chunk_scores(RIGHT, LEFT).to_frame().set_index("label")
    assert frame.recall.to_dict() == {"L": 0, "R": 0, "S": 100}
