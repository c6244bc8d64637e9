"""Time each kind of rules as it is served, on the torch path, and in torch-struct."""

import warnings
from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Any

import torch

from grammar_torch.chart.backends.torch_path import DEFINITION
from grammar_torch.chart.check.cases import Case, Size, forcing
from grammar_torch.chart.distribution import ParseDistribution
from grammar_torch.chart.rules import DenseRules, SpanRules
from grammar_torch.runtime.timing import Work, in_turns

HEADER = ["rules", "symbols", "batch", "work", "ours (ms)", "torch path (ms)", "torch-struct (ms)"]


def timed_size(kind: str, device: torch.device) -> Size:
    """Return the sizes of the papers, with shorter sentences where a CPU would take minutes."""
    if "span" in kind:
        return Size((40,) * 32, 30, 0)
    lengths = (20 if device.type == "cpu" else 40,) * 4
    return Size(lengths, 250, 500) if kind in ("low-rank", "simple") else Size(lengths, 30, 60)


def time_rows(kind: str, device: torch.device, has_peer: bool) -> Iterator[list[str]]:
    """Yield rows under `HEADER`. The last column is left out unless `has_peer`."""
    size = timed_size(kind, device)
    case = Case.of(kind, size, False, device, torch.float32)
    rules, peer = case.weights.rules, _torch_struct(case) if has_peer else None
    works: dict[str, Callable[[Any], object]] = {
        "log Z, with backward": lambda trees: torch.autograd.grad(_log_z(trees).sum(), case.leaves),
        "best tree": lambda trees: trees.argmax,
    }
    if not rules.is_products:  # The best tree would need all the rules multiplied out.
        del works["best tree"]
    symbols = " / ".join(map(str, filter(None, (rules.nonterminals, size.preterminals))))
    for name, work in works.items():
        batch = f"{len(size.lengths)} × {size.lengths[0]}"
        yield [kind, symbols, batch, name, *_cells(work, case, peer)][: None if has_peer else -1]


def _log_z(trees: Any) -> torch.Tensor:
    return trees.log_partition if isinstance(trees, ParseDistribution) else trees.partition


def _cells(work: Callable[[Any], object], case: Case, peer: Callable[[], Any] | None) -> list[str]:
    def on_torch_path() -> None:
        with forcing(DEFINITION.name):
            work(case.distribution())

    sides: list[Work] = [lambda: work(case.distribution()), on_torch_path]
    sides += [lambda: work(peer())] if peer else []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*arg_constraints")  # torch-struct causes it.
        problems = [_problem_of(side) for side in sides]
        sound = [side for side, problem in zip(sides, problems, strict=True) if not problem]
        seconds = iter(in_turns(*sound, turns=3))
    return [problem or f"{1000 * next(seconds):,.2f}" for problem in problems] + ["-"] * (not peer)


def _problem_of(work: Work) -> str | None:
    """Name the error of a side that cannot be timed, as when it runs out of memory."""
    try:
        work()
    except Exception as error:
        return type(error).__name__
    return None


def _torch_struct(case: Case) -> Callable[[], Any] | None:
    """Return what makes torch-struct's distribution for `case`, if it has such rules."""
    (terms, rules, root, spans), library = case.weights, import_module("torch_struct")
    if isinstance(rules, SpanRules) and spans is not None:
        return lambda: library.TreeCRF(spans[:, :-1, 1:])
    if isinstance(rules, DenseRules):
        table, batch, size = rules.weights, len(terms), rules.nonterminals
        return lambda: library.SentCFG(
            (terms, table.expand(batch, -1, -1, -1), root[:size].expand(batch, -1))
        )
    return None
