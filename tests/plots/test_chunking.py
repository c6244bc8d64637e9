from grammar_torch.chunking import Trial, Trials
from grammar_torch.plots.chunking import plot_learning_curve, plot_recall_precision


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
