import pytest

from grammar_torch.display.metrics import METRICS_COLUMNS, csv_text, read_metrics, summary

HEADER = (
    "restart,iteration,cross_entropy,seconds,stage,loss,no_derivation,text_cross_entropy,"
    "valid_loss,valid_cross_entropy,valid_accuracy,valid_sentence_accuracy,valid_no_derivation"
)
CONDITIONAL = {"restart": 2, "iteration": -1, "loss": 0.5, "valid_loss": 0.75, "valid_accuracy": 80}
LIKELIHOOD = CONDITIONAL | {
    "loss": 3,
    "cross_entropy": 3,
    "text_cross_entropy": 2,
    "valid_cross_entropy": 2.5,
}


def test_rows_come_back_as_written_under_the_released_header(tmp_path):
    assert ",".join(METRICS_COLUMNS) == HEADER
    path, rows = tmp_path / "metrics.csv", [CONDITIONAL, LIKELIHOOD]
    path.write_text(csv_text(METRICS_COLUMNS, rows, header=True))
    assert read_metrics(path) == rows
    assert type(read_metrics(path)[0]["iteration"]) is int


def test_a_line_cut_short_after_the_wanted_rows_is_not_parsed(tmp_path):
    path = tmp_path / "metrics.csv"
    path.write_text("restart,iteration,loss\n0,1,2.5\n0,2,1e-")
    assert read_metrics(path, 1) == [{"restart": 0, "iteration": 1, "loss": 2.5}]
    with pytest.raises(ValueError, match="1e-"):
        read_metrics(path)


def test_the_loss_is_shown_only_where_it_is_not_the_cross_entropy():
    assert summary(CONDITIONAL) == "conditional loss 0.5000, valid accuracy 80.00"
    assert summary(LIKELIHOOD) == (
        "H(C) 3.0000, H(W) 2.0000, valid H(W) 2.5000, valid accuracy 80.00"
    )
    assert summary(LIKELIHOOD, "plain") == (
        "3.0000 bits per token, 2.0000 with brackets ignored, 2.5000 on held-out text, "
        "80.0% of held-out phrases cross no true bracket"
    )


def test_an_own_loss_has_no_unit_and_its_parts_are_shown_by_name():
    row = {
        "loss": 1.5,
        "own_objective": 1,
        "{match}": 1,
        "valid_{match}": 2,
        "valid_sentence_f1": 40,
    }
    assert summary(row) == (
        "loss 1.5000, valid sentence F1 40.00, {match} 1.0000, valid {match} 2.0000"
    )
    assert "bits" not in summary(row, "plain")
    assert summary({"loss": 3.5, "cross_entropy": 3}) == "loss 3.5000, H(C) 3.0000"
