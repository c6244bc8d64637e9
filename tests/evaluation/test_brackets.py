import json
import math
from collections import Counter

import pytest
from hypothesis import given
from pytest import approx

from grammar_torch.corpus import read_corpus
from grammar_torch.errors import ConfigError, CorpusError
from grammar_torch.evaluation import (
    Table,
    baseline,
    bracketing_scores,
    compare_brackets,
    recall_by_label,
    unlabelled_f1,
)
from grammar_torch.evaluation.spans import count_crossing
from tests.evaluation.trees import any_spans, penn, spanned

GOLD = penn("(S (NP (DT the) (NN dog)) (VP (VBD saw) (NP (DT a) (NN cat))) (. .))")
# Without the full stop, the spans are {(0, 3), (0, 2), (3, 5)} against {(0, 2), (2, 5), (3, 5)}.
PARSE = spanned(GOLD.tags, (0, 6), (0, 3), (0, 2), (3, 6), (3, 5))


@given(any_spans(9), any_spans(9))
def test_crossing_is_the_definition(spans, gold):
    crossing = [any(i < m < j < n or m < i < n < j for m, n in gold) for i, j in spans]
    assert count_crossing(spans, gold, 9) == sum(crossing)


def test_accuracy_by_hand():
    scores = bracketing_scores([GOLD, GOLD], [PARSE, GOLD])
    assert scores.bracketing_accuracy == approx(100 * (3 + 4) / (5 + 4))
    assert scores.sentence_accuracy == 50


def test_an_unparsed_sentence_counts_against_every_score():
    gold, predicted = [GOLD, GOLD], [GOLD, None]
    scores = bracketing_scores(gold, predicted)
    assert (scores.sentences, scores.unparsed, scores.sentence_accuracy) == (2, 1, 50)
    assert scores.bracketing_accuracy == approx(100 * 4 / (4 + 5))
    f1 = unlabelled_f1(gold, predicted)
    assert (f1.sentence_f1, f1.corpus_f1) == approx((50, 100 * 2 * 3 / (6 + 3)))
    assert recall_by_label(gold, predicted)["NP"] == (50, 2, 4)
    assert unlabelled_f1([spanned("ab", (0, 2))], [None]).sentence_f1 == 0


def test_one_token_and_no_sentences():
    word = spanned("a")
    assert bracketing_scores([word], [word]).bracketing_accuracy == 100
    assert bracketing_scores([word], [None]).bracketing_accuracy == 0
    assert math.isnan(bracketing_scores([GOLD], [GOLD], max_length=5).bracketing_accuracy)
    assert bracketing_scores([GOLD], [GOLD], max_length=6).sentences == 1
    assert compare_brackets([], []).as_dict()["bracketing_accuracy"] is None


def test_f1_by_hand():
    two_words, one_word = spanned("ab.", (0, 3), (1, 3)), spanned("a.", (0, 2))
    flat, deep = spanned("abc", (0, 3)), spanned("abc", (0, 3), (1, 3))
    f1 = unlabelled_f1([GOLD, two_words, one_word, flat], [PARSE, two_words, one_word, deep])
    assert f1.sentences == 3
    assert f1.sentence_f1 == approx(100 * (2 / 3 + 1 + 0) / 3)
    assert f1.corpus_f1 == approx(100 * 2 * 2 / (3 + 4))
    assert recall_by_label([GOLD], [PARSE]) == {"NP": (100, 2, 2), "VP": (0, 0, 1)}


def test_baselines():
    gold = [spanned("a,bc.!"), spanned("a"), spanned("...")]
    right, left = ([tree.spans for tree in baseline(gold, kind)] for kind in ("right", "left"))
    assert right == [[(0, 6), (0, 5), (0, 4), (1, 4), (2, 4)], [], [(0, 3), (0, 2)]]
    assert left[0] == [(0, 6), (0, 5), (0, 4), (0, 3), (0, 2)]
    with pytest.raises(ConfigError, match="right, left, random"):
        baseline(gold, "up")


def test_the_random_baseline_is_seeded_and_splits_uniformly():
    gold = [spanned("abcd")] * 3000
    trees = baseline(gold, "random", seed=1)
    assert trees == baseline(gold, "random", seed=1) != baseline(gold, "random", seed=2)
    shares = sorted(count / 3000 for count in Counter(tree.brackets for tree in trees).values())
    assert shares == approx([1 / 6] * 4 + [1 / 3], abs=0.03)


def test_the_report_by_length():
    gold = [spanned("a" * n, (0, n), (0, 2)) for n in (9, 10, 14, 15, 40, 41)]
    report = compare_brackets(gold, [*baseline(gold[:5], "left"), None])
    figures = json.loads(json.dumps(report.as_dict(), allow_nan=False))
    counts = {name: scores["sentences"] for name, scores in figures["by_length"].items()}
    assert counts == {"under 10": 1, "under 15": 3, "up to 40": 5, "all": 6, "WSJ10": 2}
    assert figures["bracketing_accuracy"] == report.bracketing_accuracy == approx(100 * 83 / 123)
    right = figures["baselines"]["right"]["by_length"]["under 10"]
    assert right["bracketing_accuracy"] == 100 * 7 / 8
    assert "under 10 1 0 100.00 87.50 100.00 0.00" in " ".join(str(report).split())


def test_5000_tokens():
    gold = baseline([spanned("a" * 5000)], "right")
    report = compare_brackets(gold, baseline(gold, "left"))
    assert report.bracketing_accuracy == approx(100 / 4999)
    assert report.baselines["right"]["all"].f1.corpus_f1 == 100


@pytest.mark.parametrize("score", [bracketing_scores, unlabelled_f1, compare_brackets])
def test_disagreement_says_where(score):
    a, b, c = spanned("ab"), spanned("cd"), spanned("ef")
    with pytest.raises(CorpusError, match=r"3 sentences and test has 2.*at sentence 2\."):
        score([a, b, c], [a, c])
    with pytest.raises(CorpusError, match="sentence 2: token 2 is 'd' in gold and 'x' in test"):
        score([a, b], [a, spanned("cx")])
    with pytest.raises(CorpusError, match="token 3 is missing in gold"):
        score([a], [spanned("abc")])


def test_tables_align_and_escape():
    table = Table(["label", "recall"], [["<$x$>", 91.257], ["VP", math.nan]], "Title")
    assert str(table) == "Title\nlabel  recall\n<$x$>   91.26\nVP          -"
    assert "&lt;<span>$</span>x<span>$</span>&gt;" in table._repr_html_()
    assert str(Table(["a"], [])) == "a"


def test_right_branching_on_the_wsj(data):
    gold = read_corpus(data / "wsj-tags/test.mrg.gz")
    binarised = gold.with_brackets("none").with_brackets("right")
    crossing = [
        any(i < m < j < n or m < i < n < j for m, n in truth.spans)
        for truth, tree in zip(gold, binarised, strict=True)
        for i, j in tree.spans
    ]
    scores = bracketing_scores(gold, baseline(gold, "right"))
    assert (scores.spans, scores.compatible_spans) == (len(crossing), crossing.count(False))


def test_f1_may_keep_punctuation():
    gold = penn("(E (T (_ f) (A (_ {) (_ x) (_ }))) (_ ;))")
    parse = penn("(E (T (T (_ f) (_ {)) (_ x) (_ })) (_ ;))")
    assert unlabelled_f1([gold], [parse]).corpus_f1 == 100
    kept = unlabelled_f1([gold], [parse], keep_punctuation=True)
    assert (kept.corpus_f1, kept.gold_spans) == (50, 2)
    report = compare_brackets([gold], [parse], keep_punctuation=True)
    assert (report.sentence_f1, report.recall_by_label["A"].found) == (50, 0)
    assert all(
        "with punctuation" in t for t in (str(kept), str(report), report.as_dict()["f1_convention"])
    )
