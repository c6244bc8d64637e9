"""The metrics of a training run: their CSV files, and how messages and plots show them."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from grammar_torch.display.frames import DataFrame, data_frame
from grammar_torch.display.markup import visible
from grammar_torch.errors import GrammarTorchError

Row = dict[str, float]


class Metric(NamedTuple):
    """How one column of metrics.csv is shown. An empty field means that it is not shown there."""

    brief: str = ""  # Its format in the progress bar and in the result of `train`.
    plain: str = ""  # Its format in log messages, which avoid notation.
    curve: tuple[str, ...] = ()  # The label, colour and line style of its curve.
    axis: str = ""  # The label of that curve's axis. Curves with the same one share a panel.


ITERATION_AXIS = "iteration (passes over the corpus)"
ENTROPY_AXIS = "cross-entropy (bits per token)"
PARTS_AXIS = "parts of the loss (mean per sentence)"
ACCURACY_AXIS = "score on validation (%)"
AGREEMENT_AXIS = "agreement (%)"

METRICS_FILE = "metrics.csv"
#: Every file opens with these columns, by which earlier releases know it. Others follow as needed.
METRICS_COLUMNS = (
    *("restart", "iteration", "cross_entropy", "seconds", "stage", "loss", "no_derivation"),
    *("text_cross_entropy", "valid_loss", "valid_cross_entropy", "valid_accuracy"),
    *("valid_sentence_accuracy", "valid_no_derivation"),
)
#: This column is 1 where a loss that comes without a cross-entropy is not the conditional one.
OWN_OBJECTIVE = "own_objective"
#: This column is 1 in the rows of the restart that a stage kept, if several competed.
WINNER = "best_restart"
#: The columns that are never a part of a user's loss.
RESERVED_COLUMNS = frozenset({*METRICS_COLUMNS, OWN_OBJECTIVE, WINNER})

_FIGURES = {
    "cross_entropy": Metric(
        "H(C) {:.4f}", "{:.4f} bits per token", ("H(C): with the brackets", "C0", "-"), ENTROPY_AXIS
    ),
    "text_cross_entropy": Metric(
        "H(W) {:.4f}",
        "{:.4f} with brackets ignored",
        ("H(W): the text alone", "C1", "o--"),
        ENTROPY_AXIS,
    ),
    "valid_cross_entropy": Metric(
        "valid H(W) {:.4f}",
        "{:.4f} on held-out text",
        ("H(W) on validation", "C2", "s:"),
        ENTROPY_AXIS,
    ),
    "valid_accuracy": Metric(
        "valid accuracy {:.2f}",
        "{:.1f}% of held-out phrases cross no true bracket",
        ("bracketing accuracy", "C2", "s-"),
        ACCURACY_AXIS,
    ),
    "valid_sentence_accuracy": Metric(curve=("sentence accuracy", "C3", "^-"), axis=ACCURACY_AXIS),
    "valid_sentence_f1": Metric(
        "valid sentence F1 {:.2f}",
        "a sentence F1 of {:.1f}% on held-out trees",
        ("sentence F1", "C4", "o-"),
        ACCURACY_AXIS,
    ),
    "agreement": Metric(
        "agreement {:.2f}",
        "{:.1f}% agreement with its teachers",
        ("expected F1 against the teachers", "C5", "o-"),
        AGREEMENT_AXIS,
    ),
}
_CONDITIONAL_AXIS = "conditional loss (bits per token)"
_CONDITIONAL_LOSS = {
    "loss": Metric(
        "conditional loss {:.4f}",
        "{:.4f} bits per token for brackets",
        ("training", "C0", "-"),
        _CONDITIONAL_AXIS,
    ),
    "valid_loss": Metric(curve=("validation", "C2", "s:"), axis=_CONDITIONAL_AXIS),
}
# Nothing is known of the unit of any other loss.
_OTHER_LOSS = {
    "loss": Metric("loss {:.4f}", "a loss of {:.4f}", ("training", "C0", "-"), "loss"),
    "valid_loss": Metric(
        "valid loss {:.4f}", "a held-out loss of {:.4f}", ("validation", "C2", "s:"), "loss"
    ),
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

    def to_frame(self) -> DataFrame:
        """Return the rows as a pandas data frame. A metric that was not measured is NaN."""
        return data_frame(self)


def metrics_of(rows: Sequence[Mapping[str, float]]) -> dict[str, Metric]:
    """Return how to show each figure that occurs in `rows`, of one stage, with the loss first.

    A loss that is the cross-entropy is shown only as that. An unknown name is a part of the loss.
    """
    names = dict.fromkeys(name for row in rows for name in row)
    if "cross_entropy" not in names:
        shown = (_OTHER_LOSS if OWN_OBJECTIVE in names else _CONDITIONAL_LOSS) | _FIGURES
    elif any(row["loss"] != row.get("cross_entropy") for row in rows if "loss" in row):
        shown = _OTHER_LOSS | _FIGURES
    else:
        shown = dict(_FIGURES)
    parts = [name for name in names if name not in RESERVED_COLUMNS and name not in shown]
    colours = list(dict.fromkeys(name.removeprefix("valid_") for name in parts))
    for name in parts:
        part = name.removeprefix("valid_")
        label = visible(name if part == name else f"valid {part}")
        text = label.replace("{", "{{").replace("}", "}}") + " {:.4f}"
        curve = label, f"C{colours.index(part)}", "-" if part == name else "s:"
        shown[name] = Metric(text, text, curve, PARTS_AXIS)
    return {name: metric for name, metric in shown.items() if name in names}


def summary(row: Row, style: str = "brief") -> str:
    """Return the main metrics of `row` on one line, in the `style` "brief" or "plain".

    >>> summary({"loss": 2.5, "cross_entropy": 2.5, "valid_accuracy": 70})
    'H(C) 2.5000, valid accuracy 70.00'
    >>> summary({"loss": 0.4}, "plain")
    '0.4000 bits per token for brackets'
    """
    shown = metrics_of([row]).items()
    return ", ".join(filter(None, (getattr(how, style).format(row[name]) for name, how in shown)))


def csv_text(columns: Sequence[str], rows: Iterable[Row], header: bool = False) -> str:
    """Return `rows` as lines of CSV, with an empty cell for each metric that a row lacks."""
    lines = [[f"{row[name]:.10g}" if name in row else "" for name in columns] for row in rows]
    # The writer quotes only the line ends that it uses itself, and a name may have any.
    quoted = io.StringIO()
    csv.writer(quoted).writerow(columns)
    first = [quoted.getvalue().removesuffix("\r\n")] if header else []
    return "".join(f"{line}\n" for line in (*first, *map(",".join, lines)))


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
