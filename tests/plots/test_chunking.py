import math
from itertools import combinations

import pytest

from grammar_torch.chunking import ChunkScores, Trial, Trials
from grammar_torch.plots.chunking import (
    plot_learning_curve,
    plot_pattern_lengths,
    plot_recall_precision,
)


def test_recall_precision_has_a_line_for_each_context():
    points = (
        Trial(1, 0.9, 9, 80, 50, 61),
        Trial(1, 0.1, 9, 60, 70, 65),
        Trial(2, 0.5, 9, 75, 75, 75),
    )
    [axes] = plot_recall_precision(Trials("", points)).axes
    assert [line.get_xydata().tolist() for line in axes.lines] == [[[70, 60], [50, 80]], [[75, 75]]]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("recall (%)", "precision (%)")


def test_learning_curve_draws_f_against_size():
    points = Trial(3, 0.6, 100, 80, 70, 75), Trial(3, 0.6, 10, 60, 50, 55)
    [axes] = plot_learning_curve(Trials("", points)).axes
    assert axes.lines[0].get_xydata().tolist() == [[10, 55], [100, 75]]


def test_patterns_share_a_plot_and_each_has_its_breakeven():
    def curve(*scores):
        return Trials("", tuple(Trial(3, at / 10, 9, *each, 1) for at, each in enumerate(scores)))

    curves = {"NP": curve((80, 90), (90, 80)), "SV": curve((50, 70), (70, 50))}
    [axes] = plot_recall_precision(curves).axes
    assert {line.get_label(): line.get_xydata().tolist() for line in axes.lines} == {
        "NP, context 3": [[90, 80], [80, 90]],
        "breakeven: 85.0 at θ = 0.05": [[85, 85]],
        "SV, context 3": [[70, 50], [50, 70]],
        "breakeven: 60.0 at θ = 0.05": [[60, 60]],
    }


def test_crowded_thresholds_do_not_overprint():
    points = [Trial(3, t / 10, 9, 88 + t**2 / 40, 92 - t**4 / 500, 90) for t in range(1, 11)]
    figure = plot_recall_precision(Trials("", tuple(points)))
    figure.draw_without_rendering()
    [axes] = figure.axes
    boxes = [each.get_window_extent() for each in (*axes.texts, axes.get_legend())]
    assert len(boxes) > 4 and not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    dots = axes.transData.transform(axes.lines[0].get_xydata())
    assert not any(box.count_contains(dots) for box in boxes)


def test_scores_by_length_stand_above_the_share_of_each_length():
    scores = ChunkScores.of([[(0, 1, "A"), (1, 2, "A"), (2, 3, "A"), (3, 5, "A")]], [[(0, 1, "A")]])
    above, below = plot_pattern_lengths(scores).axes
    assert above.lines[0].get_xydata().tolist() == [[1, 50], [2, 0]]
    assert [bar.get_height() for bar in below.patches] == [75, 25]


def test_long_patterns_share_a_point_and_an_absent_length_leaves_a_gap():
    gold = [[(0, 13, "A")], [(0, 20, "A")], [(0, 41, "A")]]
    above, below = plot_pattern_lengths(ChunkScores.of(gold, [*gold[:2], []])).axes
    lengths, scores = above.lines[0].get_data()
    assert list(lengths) == [13, 14, 15]
    assert list(scores) == pytest.approx([100, math.nan, 200 / 3], nan_ok=True)
    assert [label.get_text() for label in below.get_xticklabels()] == ["13", "14", "15+"]
