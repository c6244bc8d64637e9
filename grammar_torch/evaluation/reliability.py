"""How well the probabilities of predicted brackets match how often they are right."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, NamedTuple, Self

from grammar_torch.display.frames import DataFrame, data_frame
from grammar_torch.display.tables import Table, TableReport

_BINS = 10


class Bin(NamedTuple):
    """The brackets of one tenth of the probabilities: their mean, and the share that is right."""

    brackets: int
    probability: float
    right: float


@dataclass(frozen=True, repr=False)
class Reliability(TableReport):
    """The reliability of the predicted brackets that the gold trees show to be right or wrong.

    Attributes:
        calibrated: Whether the probabilities are calibrated, or are the grammar's own posteriors.
        sentences: The number of sentences that were judged.
        unknown: The number of brackets on which partial gold is silent. The figures omit them.
        bins: The reliability curve, over ten bins of equal width, without the empty ones.
        brier: The Brier score: the mean of (probability - 1)² if right, and probability² if wrong.
    """

    calibrated: bool
    sentences: int
    unknown: int
    bins: tuple[Bin, ...]
    brier: float

    @classmethod
    def of(
        cls, judged: Sequence[tuple[float, bool | None]], sentences: int, calibrated: bool
    ) -> Self | None:
        """Score each (probability, whether right) pair. Return None if no bracket is known."""
        known = [(probability, right) for probability, right in judged if right is not None]
        if not known:
            return None
        groups: list[list[tuple[float, bool]]] = [[] for _ in range(_BINS)]
        for pair in known:
            groups[min(int(pair[0] * _BINS), _BINS - 1)].append(pair)
        bins = (Bin(len(each), *map(fmean, zip(*each, strict=True))) for each in groups if each)
        brier = fmean((probability - right) ** 2 for probability, right in known)
        return cls(calibrated, sentences, len(judged) - len(known), tuple(bins), brier)

    @property
    def brackets(self) -> int:
        """The number of brackets that are known to be right or wrong."""
        return sum(each.brackets for each in self.bins)

    @property
    def calibration_error(self) -> float:
        """The expected calibration error in points: the brackets' mean gap within their bins."""
        return 100 * sum(n * abs(stated - right) for n, stated, right in self.bins) / self.brackets

    @property
    def constant_brier(self) -> float:
        """The best Brier score that one probability for all brackets can have."""
        right = sum(each.brackets * each.right for each in self.bins) / self.brackets
        return right * (1 - right)

    def as_dict(self) -> dict[str, Any]:
        """The figures, ready for strict JSON."""
        derived = {n: getattr(self, n) for n in ("brackets", "calibration_error", "constant_brier")}
        return vars(self) | derived | {"bins": [each._asdict() for each in self.bins]}

    def to_frame(self) -> DataFrame:
        """Return a pandas data frame with a row for each of the `bins`."""
        return data_frame(self.bins, Bin._fields)

    def tables(self) -> list[Table]:
        header = ["probabilities", "sentences", "brackets", "calibration error (%)"]
        header += ["Brier score", "best constant's"]
        row: list[object] = ["calibrated" if self.calibrated else "uncalibrated", self.sentences]
        row += [self.brackets, self.calibration_error, self.brier, self.constant_brier]
        title = "Confidence in the predicted brackets"
        if self.unknown:
            title += f", without {self.unknown:,} on which the gold is silent"
        return [Table(header, [row], title, decimals=3)]
