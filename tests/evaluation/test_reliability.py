import pytest
from matplotlib.figure import Figure

from grammar_torch.corpus import Bracket, Sentence
from grammar_torch.evaluation import Reliability
from grammar_torch.evaluation.verdicts import keys_of
from grammar_torch.plots import plot_reliability

JUDGED = [(0.95, True), (1.0, False), (0.25, False), (0.25, True), (0.5, None)]


def test_the_figures_are_those_worked_by_hand():
    found = Reliability.of(JUDGED, 1, False)
    assert found.bins == ((2, 0.25, 0.5), (2, 0.975, 0.5)) and found.unknown == 1
    assert found.calibration_error == pytest.approx((25 + 47.5) / 2)
    assert found.brier == pytest.approx((0.05**2 + 1 + 0.25**2 + 0.75**2) / 4)
    assert found.constant_brier == 0.25
    assert Reliability.of([(0.5, None)], 1, False) is None


def test_the_curve_is_drawn_on_the_given_axes():
    axes = Figure().add_subplot()
    assert plot_reliability(Reliability.of(JUDGED, 1, True), ax=axes) is axes.figure
    assert axes.lines[-1].get_xydata().tolist() == [[0.25, 0.5], [0.975, 0.5]]
    assert "probability" in axes.get_xlabel() and "right" in axes.get_ylabel()


@pytest.mark.parametrize(
    ("annotation", "expected"),
    [
        ({"is_full_tree": True}, [False, True, False, False, False, False]),
        ({"is_full_tree": False}, [None, True, False, False, None, None]),
        ({"non_phrases": [(7, 9)]}, [None, True, False, None, False, None]),
    ],
    ids=["full", "some", "asked"],
)
def test_silence_refutes_a_bracket_only_in_a_full_tree(annotation, expected):
    gold = Sentence(
        tuple("abcdefghi"), None, [(0, 2, "S"), (2, 4, "NP"), (4, 6, "VP")], **annotation
    )
    chain, relabelled, crossing = [(0, 2, "VP"), (0, 2, "S")], (2, 4, "VP"), (5, 7, "NP")
    predicted = [Bracket(*b) for b in (*chain, relabelled, crossing, (7, 9, "NP"), (8, 9, "NP"))]
    assert [*keys_of([gold])[0].verdicts(predicted)] == expected


def test_unlabelled_gold_neither_confirms_nor_refutes_a_label():
    (key,) = keys_of([Sentence(tuple("abc"), None, [(0, 2)])])
    assert [*key.verdicts([Bracket(0, 2, "NP"), Bracket(1, 3, "NP")])] == [None, None]
    assert [*key.verdicts([Bracket(0, 2), Bracket(1, 3)])] == [True, False]
