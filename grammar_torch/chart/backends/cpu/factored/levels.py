"""Number a batch's spans by level, and run the steps of `kernels/cpu/source/factored/levels.py`."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from grammar_torch.chart.backends.cpu.tensors import PRECISIONS
from grammar_torch.chart.inputs.forest import Forest
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.schedule.budgets import CHART_HINT
from grammar_torch.kernels.cpu.factored_jobs import BAND, NUMBER, PANEL_ROWS, STRIP_BYTES
from grammar_torch.kernels.cpu.jobs import Variant
from grammar_torch.kernels.cpu.launch import launch
from grammar_torch.runtime.limits import require_bytes, require_memory
from grammar_torch.runtime.nesting import without_broadcast

# A thread reads this many numbers in less time than another takes to wake up.
_LEAST_WORK = 2**15
# Reading this many takes it a tenth of a second, so Ctrl-C must be able to stop the step.
_LONG_STEP = 2**28


def variant_of(module: str, dtype: torch.dtype, is_max: bool = False) -> Variant:
    """Return the kernel of a module of `source/factored`."""
    return Variant(f"factored.{module}", PRECISIONS[dtype], is_max)


def as_fields(**values: Tensor | int | None) -> dict[str, int]:
    """Return a job's fields. The tensors must be contiguous, and the caller keeps them alive."""
    return {
        name: value.data_ptr() if isinstance(value, Tensor) else value or 0
        for name, value in values.items()
    }


class Levels(NamedTuple):
    """The nodes of a batch. The tensors are the fields of `LevelJob` that have these names."""

    node_of_span: Tensor
    span_of_node: Tensor
    band_order: Tensor
    lengths: Tensor
    firsts: list[int]  # The first node of each level, and then the number of nodes.

    @classmethod
    def of(cls, forest: Forest, variant: Variant) -> "Levels":
        """Return the levels of `forest`, which caches them. Any loaded `variant` can list them."""
        if __name__ not in forest.plans:
            batch, size, _ = forest.chart_shape
            require_bytes(16 * batch * size**2, forest.lengths.device, "The chart", CHART_HINT)
            table = forest.allowed.numpy().astype(np.int32, order="C") - 1
            lengths = np.array(forest.host_lengths, np.int32)
            job = {"step": NUMBER, "threads": 1, "end": batch, "n_fenceposts": size}
            job |= {"node_of_span": table.ctypes.data, "lengths": lengths.ctypes.data}
            launch(variant, 1, job, {}, {})
            levels = table.reshape(-1)
            spans = np.flatnonzero(levels >= 0).astype(np.int32)
            firsts = [0, *np.bincount(levels[spans], minlength=1).cumsum().tolist()]
            by_band = spans[((levels[spans] - 1) // BAND).argsort(kind="stable")]
            spans = spans[levels[spans].argsort(kind="stable")]
            levels[spans] = np.arange(len(spans))
            tables = table, spans, levels[by_band], lengths
            with torch.inference_mode(False):
                forest.plans[__name__] = cls._make([*map(torch.from_numpy, tables), firsts])
        return forest.plans[__name__]

    @property
    def word_count(self) -> int:
        return self.firsts[1]

    @property
    def cell_count(self) -> int:
        return self.firsts[-1] - self.firsts[1]

    @property
    def bands(self) -> list[list[tuple[int, int]]]:
        """The first node and the end of each level above the words, in bands."""
        levels = list(pairwise(self.firsts[1:]))
        return [levels[at : at + BAND] for at in range(0, len(levels), BAND)]

    def places(self, nodes: slice) -> tuple[Tensor, ...]:
        """Return the sentence, the start and the end of some nodes."""
        places = np.unravel_index(self.span_of_node.numpy()[nodes], self.node_of_span.shape)
        return tuple(map(torch.from_numpy, places))

    def roots(self) -> tuple[Tensor, ...]:
        """Return the sentences whose root is a word, those words, and then the same for cells."""
        lengths, words = self.lengths.numpy(), self.word_count
        nodes = self.node_of_span.numpy()[np.arange(len(lengths)), 0, lengths].astype(np.int64)
        short, long = np.flatnonzero((nodes >= 0) & (nodes < words)), np.flatnonzero(nodes >= words)
        return tuple(map(torch.from_numpy, (short, nodes[short], long, nodes[long] - words)))

    def word_scores(self, weights: Weights) -> Tensor:
        """Return the words' log weights `[words, T]`, with their span scores."""
        sentence, start, end = self.places(slice(self.word_count))
        scores = weights.terms[sentence, start]
        if (spans := _span_scores(weights)) is not None:
            scores += spans[..., -scores.shape[-1] :][sentence, start, end]
        return scores.contiguous()

    def cell_scores(self, weights: Weights) -> Tensor | None:
        """Return the cells' span scores `[cells, N or 1]`, if there are any."""
        if (spans := _span_scores(weights)) is None:
            return None
        places = self.places(slice(self.word_count, None))
        return spans[..., : weights.rules.nonterminals][places].contiguous()

    def whole_sentences(self, weights: Weights, words: Tensor, cells: Any) -> Tensor:
        """Return float64 `[B, S]`: the log weight of each sentence under each root symbol.

        `words` is `word_scores`, and `cells` is a function from some cells to their log weights.
        """
        short, word_roots, long, cell_roots = self.roots()
        shape = len(self.lengths), weights.rules.symbols
        logs = words.new_full(shape, -torch.inf, dtype=torch.float64)
        logs[long, : weights.rules.nonterminals] = cells(cell_roots)
        if len(short):
            logs[short, -words.shape[-1] :] = words[word_roots].double()
        return logs.add_(weights.root)

    def require_memory(self, numbers_per_node: int, others: int, like: Tensor) -> None:
        what = f"A chart of {self.firsts[-1]:,} spans under low-rank rules"
        require_memory(self.firsts[-1] * numbers_per_node + others, like, what, CHART_HINT)


class Steps:
    """Launches of the kernel on one set of tables, which it keeps alive."""

    def __init__(self, variant: Variant, levels: Levels, **values: Tensor | int | None) -> None:
        self._variant, self._most_threads = variant, torch.get_num_threads()
        self._kept: dict[str, Any] = values | dict(zip(Levels._fields[:-1], levels, strict=False))
        size = levels.node_of_span.shape[-1]
        self._fields = as_fields(**self._kept, word_count=levels.word_count, n_fenceposts=size)
        self._scratch = dict.fromkeys(["product_rows", "product_weights"], 8 * size)

    def sweep(self, step: int, threads: int, is_long: bool, **tables: Tensor | int | None) -> None:
        """Run SWEEP_UP or SWEEP_DOWN, with the fields that only a sweep has."""
        job = self._fields | as_fields(**tables, step=step, threads=threads)
        scratch = self._scratch | {"panel": PANEL_ROWS * STRIP_BYTES}
        launch(self._variant, threads, job, scratch, {}, is_long)

    def start_band(self, step: int, band: list[tuple[int, int]], work: int) -> None:
        """Run JOIN_BAND or GATHER_BAND on a band, and remember it for the steps of its levels."""
        first, end = self._fields["band_first"], self._fields["band_end"] = band[0][0], band[-1][1]
        self.run(step, first, end, work)

    def run(
        self,
        step: int,
        first: int,
        end: int,
        work: int,
        parents: Tensor | None = None,
        scratch: dict[str, int] | None = None,
    ) -> None:
        """Run a step on the nodes from `first` to `end`. It reads about `work` numbers for each."""
        threads = max(1, min(self._most_threads, (end - first) * work // _LEAST_WORK))
        job = self._fields
        job["step"], job["first"], job["end"], job["threads"] = step, first, end, threads
        job["parents"] = 0 if parents is None else parents.data_ptr()
        is_long = (end - first) * work > threads * _LONG_STEP
        launch(self._variant, threads, job, self._scratch | (scratch or {}), {}, is_long)


def _span_scores(weights: Weights) -> Tensor | None:
    """Return the span scores, unless they are one zero that is only there to get a gradient."""
    spans = weights.spans
    is_zero = spans is None or (without_broadcast(spans).numel() == 1 and not spans[0, 0, 0, 0])
    return None if is_zero else spans
