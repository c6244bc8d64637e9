import pytest

import grammar_torch as gt
from grammar_torch.errors import ConfigError
from grammar_torch.plots import plot_curves, plot_runs

METRICS = """\
stage,restart,iteration,loss,text_cross_entropy,valid_accuracy
1,0,1,3.0,2.9,50
1,1,1,2.5,2.4,
1,1,2,2.0,1.9,70
2,1,1,0.4,1.8,80
"""
RAW = [{"restart": 0, "iteration": 1, "loss": 1.5, "text_cross_entropy": 1.5}]


def test_each_run_is_its_best_restart_with_the_stages_in_a_row(tmp_path):
    (tmp_path / "metrics.csv").write_text(METRICS)
    entropy, accuracy = plot_runs({"raw": RAW, "bracketed": tmp_path}).axes
    assert {line.get_label(): line.get_xydata().tolist() for line in entropy.lines} == {
        "raw": [[1, 1.5]],
        "bracketed": [[1, 2.4], [2, 1.9], [3, 1.8]],
    }
    assert accuracy.lines[1].get_xydata().tolist() == [[2, 70], [3, 80]]
    assert accuracy.get_title() == "Bracketing accuracy"


def test_a_metric_that_no_run_has_is_refused():
    with pytest.raises(ConfigError, match=r"'valid_accuracy'. Choose from .*text_cross_entropy"):
        plot_runs({"raw": RAW}, "valid_accuracy")
    with pytest.raises(ConfigError, match="by name"):
        plot_runs(RAW)


def test_the_restart_drawn_is_the_one_kept_though_a_collapsed_one_has_less_loss(tmp_path):
    text = gt.toy_treebank(60).filter_length(max_length=14)
    run = gt.Run(text, nonterminals=5, brackets="none", restarts=6, iterations=40, out=tmp_path)
    run.fit()
    assert min(row["loss"] for row in run.history) < run.result["loss"] - 0.1
    for rows in run.history, tmp_path:
        (line,) = plot_runs({"raw": rows}, "loss").axes[0].lines
        assert line.get_ydata()[-1] == pytest.approx(run.result["loss"])
        assert f"restart {run.result['restart']} is" in plot_curves(rows).axes[0].get_title()
