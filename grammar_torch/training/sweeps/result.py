"""The result of a sweep: each run's figures, their summary by setting, and what was chosen."""

import math
import statistics
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from grammar_torch.display.frames import DataFrame, data_frame
from grammar_torch.display.metrics import Row
from grammar_torch.display.tables import Table, TableReport, json_number
from grammar_torch.grammar import Grammar
from grammar_torch.training.runs.callbacks import as_cost
from grammar_torch.training.sweeps.grid import Point, plain


@dataclass
class Trials:
    """The runs of one point of the grid, which are compared by `figure`."""

    point: Point
    figure: str
    results: dict[int, Row] = field(default_factory=dict)  # `Run.result`, by seed.
    errors: dict[int, str] = field(default_factory=dict)

    def cost(self) -> float:
        """Return the mean figure, signed so that lower is better, or infinity without a result."""
        return as_cost(self.figure, self.summary()["mean"]) if self.results else math.inf

    def best_seed(self) -> int | None:
        costs = {seed: as_cost(self.figure, row[self.figure]) for seed, row in self.results.items()}
        return min(costs, key=costs.__getitem__, default=None)

    def summary(self) -> dict[str, Any]:
        seed = self.best_seed()
        best = None if seed is None else self.results[seed][self.figure]
        spread = _spread(row[self.figure] for row in self.results.values())
        return spread | {"best": best, "best_seed": seed}


class Sweep(TableReport):
    """The result of `sweep`, which prints as a table.

    Attributes:
        grammar: The grammar of the best seed of the best setting.
        best_settings: The grid's values for the setting with the best mean on validation data.
        best_seed: That setting's best seed on validation data.
    """

    def __init__(
        self,
        trials: list[Trials],
        chosen: Trials,
        grammar: Grammar,
        tests: dict[int, Row],
        notes: list[str],
    ) -> None:
        self.grammar = grammar
        self.best_settings, self.best_seed = chosen.point.values, chosen.best_seed()
        self._trials, self._chosen, self._tests, self._notes = trials, chosen, tests, notes

    def as_dict(self) -> dict[str, Any]:
        """Return the table, the choice and every run's figures, as strict JSON can hold them."""
        rows = [
            {"settings": plain(each.point.values)}
            | each.summary()
            | {"runs": [{"seed": seed} | _strict(row) for seed, row in each.results.items()]}
            | {"failed": [{"seed": seed, "error": error} for seed, error in each.errors.items()]}
            for each in self._trials
        ]
        choice = {"best_settings": plain(self.best_settings), "best_seed": self.best_seed}
        rest = {"rows": rows, "test": self._test_summary() or None, "notes": self._notes}
        return {"chosen_by": self._chosen.figure} | choice | rest

    def to_frame(self) -> DataFrame:
        """Return a pandas data frame with a row for each run: its settings, seed and figures.

        A run that failed has an `error`. The runs of the `chosen` setting also have any test
        scores, in columns that start with `test_`.
        """
        rows = []
        for each in self._trials:
            chosen = each is self._chosen
            for seed in sorted({*each.results, *each.errors}):
                tests = self._tests.get(seed, {}) if chosen else {}
                rows.append(
                    plain(each.point.values)
                    | {"seed": seed, "chosen": chosen, "error": each.errors.get(seed)}
                    | each.results.get(seed, {})
                    | {f"test_{name}": value for name, value in tests.items()}
                )
        return data_frame(rows)

    def tables(self) -> list[Table]:
        """Return the table of the settings, and then any test scores, failures and notes."""
        chosen = self._chosen
        header = [*chosen.point.labels, "runs", "mean", "deviation", "best", "best seed", "chosen"]
        rows = [
            [*t.point.labels.values(), len(t.results), *t.summary().values(), "*" * (t is chosen)]
            for t in self._trials
        ]
        better = "lower" if as_cost(chosen.figure, 1) > 0 else "higher"
        title = f"{chosen.figure} over seeds ({better} is better); the best mean is chosen"
        tables = [Table(header, rows, title, decimals=4)]
        if scores := [[name, *row.values()] for name, row in self._test_summary().items()]:
            header = ["test", "mean", "deviation", f"seed {self.best_seed}"]
            tables.append(Table(header, scores, "The chosen setting on the test corpus", 4))
        failures = [[str(t.point), *failure] for t in self._trials for failure in t.errors.items()]
        if failures:
            tables.append(Table(["failed", "seed", "error"], failures))
        if self._notes:
            tables.append(Table(["note"], [[note] for note in self._notes]))
        return tables

    def _test_summary(self) -> dict[str, dict[str, float | None]]:
        rows = self._tests.values()
        best = next((row for seed, row in self._tests.items() if seed == self.best_seed), {})
        return {
            name: _spread(row[name] for row in rows if name in row) | {"chosen_seed": value}
            for name, value in best.items()
        }


def _spread(figures: Iterable[float]) -> dict[str, Any]:
    """Return the mean and the sample standard deviation, each None if there are too few figures."""
    values = list(figures)
    return {
        "mean": statistics.fmean(values) if values else None,
        "deviation": statistics.stdev(values) if len(values) > 1 else None,
    }


def _strict(row: Row) -> dict[str, Any]:
    return {name: json_number(value) for name, value in row.items()}
