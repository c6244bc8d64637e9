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
