"""The metrics of a training run: their CSV files, and how messages and plots show them."""

import csv
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from grammar_torch.errors import GrammarTorchError

Row = dict[str, float]


class Metric(NamedTuple):
    """How one column of metrics.csv is shown. An empty field means that it is not shown there."""

    brief: str = ""  # Its format in the progress bar and in the result of `train`.
    plain: str = ""  # Its format in log messages, which avoid notation.
    curve: tuple[str, ...] = ()  # The label, colour and line style of its loss curve.
    conditional: bool = False  # It is shown only under the conditional objective.


METRICS_FILE = "metrics.csv"
#: The columns, in file order. A run recognises its own file by this header, so the order is fixed.
METRICS_COLUMNS = {
    "restart": Metric(),
    "iteration": Metric(),
    "cross_entropy": Metric(
        "H(C) {:.4f}", "{:.4f} bits per token", ("H(C): with the brackets", "C0", "-")
    ),
    "seconds": Metric(),
    "stage": Metric(),
    "loss": Metric(
        "conditional loss {:.4f}",
        "{:.4f} bits per token for brackets",
        ("training", "C0", "-"),
        conditional=True,
    ),
    "no_derivation": Metric(),
    "text_cross_entropy": Metric(
        "H(W) {:.4f}", "{:.4f} with brackets ignored", ("H(W): the text alone", "C1", "o--")
    ),
    "valid_loss": Metric(curve=("validation", "C2", "s:"), conditional=True),
    "valid_cross_entropy": Metric(
        "valid H(W) {:.4f}", "{:.4f} on held-out text", ("H(W) on validation", "C2", "s:")
    ),
    "valid_accuracy": Metric(
        "valid accuracy {:.2f}", "{:.1f}% of held-out phrases cross no true bracket"
    ),
    "valid_sentence_accuracy": Metric(),
    "valid_no_derivation": Metric(),
}
MERGING_FILE = "merged-starts.csv"
MERGING_COLUMNS = ("restart", "iteration", "symbols", "loss")


class History(list[Row]):
    """The rows of metrics.csv: one for each iteration of each restart.

    `merging` holds the EM iterations that built the merged starts, numbered up to 0. They are kept
    apart because they score larger grammars, whose losses must not be mistaken for a result.
    """

    def __init__(self, rows: Iterable[Row] = (), merging: Iterable[Row] = ()) -> None:
        super().__init__(rows)
        self.merging = list(merging)


def summary(row: Row, style: str = "brief") -> str:
    """Return the main metrics of `row` on one line, in the `style` "brief" or "plain".

    >>> summary({"loss": 2.5, "cross_entropy": 2.5, "valid_accuracy": 70})
    'H(C) 2.5000, valid accuracy 70.00'
    >>> summary({"loss": 0.4}, "plain")
    '0.4000 bits per token for brackets'
    """
    parts = (
        getattr(metric, style).format(row[name])
        for name, metric in METRICS_COLUMNS.items()
        if name in row and not (metric.conditional and "cross_entropy" in row)
    )
    return ", ".join(filter(None, parts))


def csv_line(columns: Iterable[str], row: Row) -> str:
    """Return `row` as a line of CSV, with an empty cell for each metric that it lacks."""
    return ",".join(f"{row[name]:.10g}" if name in row else "" for name in columns) + "\n"


def read_metrics(path: Path, count: int | None = None) -> list[Row]:
    """Read metrics.csv or merged-starts.csv, leaving out empty cells.

    With `count`, only that many rows are parsed, so a line cut short after them does no harm.
    """
    with path.open(newline="", encoding="utf-8") as file:
        reader = csv.DictReader(file)
        if not {"restart", "iteration", "loss"} <= set(reader.fieldnames or ()):
            raise GrammarTorchError(f"{path} is not a run's metrics.csv. Give the folder of a run.")
        lines = islice(reader, count)
        return [{name: _number(cell) for name, cell in line.items() if cell} for line in lines]


def _number(cell: str) -> float:
    value = float(cell)  # First, so that the list of a row's surplus cells raises TypeError.
    return int(cell) if cell.removeprefix("-").isdigit() else value
