import pytest
import torch
from matplotlib.figure import Figure

import grammar_torch as gt
from grammar_torch.chunking import ChunkScores, Trial, Trials
from grammar_torch.display.metrics import History
from grammar_torch.errors import ConfigError
from grammar_torch.evaluation import Reliability
from grammar_torch.grammar import Surprisal
from tests.clustering.toy import sample

ROWS = [{"restart": 0, "iteration": 1, "loss": 2.0, "cross_entropy": 2.0, "valid_accuracy": 50}]
TREES = sample(60)
CLUSTERING = gt.cluster_brackets(TREES)
TRIALS = Trials("", (Trial(1, 0.5, 9, 80, 50, 61),))
BITS = Surprisal(("a",), ("a",), (3.0,), (1.0,), (2.0,), ("ok",), 1.0)
# Each plot's arguments, and the panels that they make.
PLOTS = {
    "plot_curves": ([ROWS], 2),
    "plot_dendrogram": ([CLUSTERING], 1),
    "plot_learning_curve": ([TRIALS], 1),
    "plot_merge_curves": ([CLUSTERING, None], 3),
    "plot_merge_distances": ([CLUSTERING], 1),
    "plot_pattern_lengths": ([ChunkScores.of([[(0, 1, "A")]], [[]])], 2),
    "plot_recall_precision": ([TRIALS], 1),
    "plot_reliability": ([Reliability.of([(0.5, True)], 1, False)], 1),
    "plot_runs": ([{"raw": ROWS}, ["loss", "valid_accuracy"]], 2),
    "plot_span_marginals": ([torch.zeros(30, 30), TREES[0]], 1),
    "plot_surprisal": ([[BITS, BITS]], 2),
    "plot_tree": ([TREES[0], TREES[0]], 1),
}


@pytest.mark.parametrize("name", gt.plots.__all__)
def test_every_plot_has_a_title_and_keeps_to_the_given_axes(name):
    arguments, count = PLOTS[name]
    figure = Figure()
    neighbour, *given = figure.subfigures(1, 2)[0].subplots(1 + count)
    assert getattr(gt.plots, name)(*arguments, ax=given if count > 1 else given[0]) is figure
    assert all(axes.has_data() for axes in given) and not neighbour.has_data()
    assert given[0].get_title() or given[0].get_title("right")
    assert not any(each.legends or each.texts for each in (figure, neighbour.figure))


def test_one_subplot_is_divided_among_several_panels():
    figure = Figure()
    left, right = figure.subplots(1, 2)
    place = right.get_position()
    kept, above, below = gt.plots.plot_curves(ROWS, ax=right).axes
    assert kept is left and below.lines[0].get_ydata() == [50]
    corners = above.get_position().p1, below.get_position().p0
    assert [*corners[0], *corners[1]] == pytest.approx([*place.p1, *place.p0])


def test_the_wrong_axes_are_refused():
    with pytest.raises(ConfigError, match=r"2 panel\(s\), and ax holds 3"):
        gt.plots.plot_curves(ROWS, ax=Figure().subplots(3))
    with pytest.raises(ConfigError, match="Give a matplotlib Axes"):
        gt.plots.plot_curves(ROWS, ax=Figure())
    with pytest.raises(ConfigError, match="Give Trials, or a dict"):
        gt.plots.plot_recall_precision([TRIALS])


def test_a_subplot_that_was_divided_cannot_be_drawn_on_again():
    gt.plots.plot_curves(ROWS, ax=(ax := Figure().subplots()))
    with pytest.raises(ConfigError, match="one Axes for each panel"):
        gt.plots.plot_curves(ROWS, ax=ax)


def test_what_cannot_be_drawn_is_refused_by_name():
    with pytest.raises(ConfigError, match="no round None"):
        gt.plots.plot_merge_distances(CLUSTERING, None)
    for wrong in object(), History(ROWS).to_frame():
        with pytest.raises(ConfigError, match=r"Give Run\.history"):
            gt.plots.plot_runs({"raw": wrong})
