"""The figures of a run, which training writes and the curves draw."""

from collections.abc import Iterable

Row = dict[str, float]

METRICS_FILE = "metrics.csv"
METRICS_COLUMNS = (
    *("restart", "iteration", "cross_entropy", "seconds", "stage", "loss", "no_derivation"),
    *("text_cross_entropy", "valid_loss", "valid_cross_entropy", "valid_accuracy"),
    *("valid_sentence_accuracy", "valid_no_derivation"),
)
MERGING_FILE = "merged-starts.csv"
MERGING_COLUMNS = ("restart", "iteration", "symbols", "loss")


class History(list[Row]):
    """A row for each iteration of each restart.

    `merging` has the passes that made the merged starts, as iterations up to 0. They are kept
    apart because they score larger grammars, whose losses must not be taken for a result.
    """

    def __init__(self, rows: Iterable[Row] = (), merging: Iterable[Row] = ()) -> None:
        super().__init__(rows)
        self.merging = list(merging)
