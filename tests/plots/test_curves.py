import pytest

from grammar_torch.errors import GrammarTorchError
from grammar_torch.plots.curves import plot_curves

METRICS = """\
stage,restart,iteration,loss,cross_entropy,valid_loss,valid_accuracy
1,0,1,3.0,3.0,3.1,50
1,1,1,2.5,2.5,,
1,1,2,2.0,2.0,2.2,70
2,1,1,0.4,,0.5,80
"""


def test_each_stage_has_a_column_that_follows_its_best_restart(tmp_path):
    (tmp_path / "metrics.csv").write_text(METRICS)
    first, second, accuracy, _ = plot_curves(tmp_path).axes
    assert [list(line.get_ydata()) for line in first.lines] == [[3.0], [2.5, 2.0]]
    assert [list(line.get_ydata()) for line in accuracy.lines] == [[50], [70]]
    assert first.get_ylabel() == "cross-entropy (bits per token)"
    assert second.get_ylabel() == "conditional loss (bits per token)"


def test_another_file_is_refused(tmp_path):
    (tmp_path / "other.csv").write_text("a,b\n1,2\n")
    with pytest.raises(GrammarTorchError, match="not a run's metrics"):
        plot_curves(tmp_path / "other.csv")


def test_an_own_loss_its_parts_and_the_cross_entropy_have_an_axis_each():
    row = {"restart": 0, "iteration": 1, "loss": 9, "cross_entropy": 3, "valid_sentence_f1": 40}
    figure = plot_curves([row | {"_a $x^$": 7, "valid_b": 2}])
    figure.draw_without_rendering()
    assert {a.get_ylabel(): [line.get_ydata()[0] for line in a.lines] for a in figure.axes} == {
        "loss": [9],
        "cross-entropy (bits per token)": [3],
        "parts of the loss (mean per sentence)": [7, 2],
        "score on validation (%)": [40],
    }
    assert len(figure.axes[2].get_legend().texts) == 2


def test_a_stage_has_no_empty_frame_for_what_only_another_stage_measures():
    row = {"restart": 0, "iteration": 1, "loss": 2.0, "cross_entropy": 2.0}
    figure = plot_curves([row | {"stage": 1, "valid_accuracy": 50}, row | {"stage": 2}])
    assert [axes.get_frame_on() for axes in figure.axes] == [True, True, True, False]


def test_a_run_that_chooses_by_agreement_follows_the_restart_that_agrees_best():
    rows = [
        {"restart": restart, "iteration": 1, "loss": loss, "cross_entropy": loss, "agreement": f1}
        for restart, (loss, f1) in enumerate([(2.0, 30), (3.0, 60)])
    ]
    _, agreement = plot_curves(rows).axes
    assert agreement.get_ylabel() == "agreement (%)"
    assert {line.get_alpha(): line.get_ydata()[0] for line in agreement.lines} == {
        0.3: 30,
        None: 60,
    }


def test_the_legend_says_whose_each_accuracy_is():
    def row(restart, iteration, loss, *scores):
        named = dict(zip(["valid_accuracy", "valid_sentence_accuracy"], scores, strict=False))
        return {"restart": restart, "iteration": iteration, "loss": loss, **named}

    rows = [row(0, 1, 3, 50, 10), row(0, 2, 2.8, 55, 12), row(1, 1, 2.5), row(1, 2, 2, 70, 30)]
    rows.append(row(2, 1, 1) | {"no_derivation": 4})  # Its loss is low only for what it omits.
    loss, accuracy = plot_curves(rows).axes
    assert loss.get_title() == "Training: restart 1 is the best of 3"
    assert {line.get_label(): list(line.get_ydata()) for line in accuracy.lines} == {
        "bracketing accuracy, restart 0": [50, 55],
        "sentence accuracy, restart 0": [10, 12],
        "bracketing accuracy, restart 1 (best)": [70],
        "sentence accuracy, restart 1 (best)": [30],
    }
