"""What a step asks of an accelerator, counted on the tests' stand-in device."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from unittest.mock import patch

import torch
from torch import Tensor

import grammar_torch as gt
from benchmarks.harness import print_table
from grammar_torch.chart.backends.gpu import backend, launching
from grammar_torch.chart.inputs.forest import Forest
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.training.data.loader import Batch
from grammar_torch.training.modules.likelihoods import log_likelihoods
from tests.interpreter import triton_on_stand_in
from tests.stand_in import DEVICE, stand_in

BATCH, LENGTH = 4, 40
with_triton = partial(triton_on_stand_in, computes=False)
Step = Callable[[], object]


def scores(*shape: int) -> Tensor:
    return torch.randn(shape).to(DEVICE).requires_grad_()


def span_crf(batch: int, length: int, labels: tuple[int, ...] = ()) -> Step:
    spans = scores(batch, length + 1, length + 1, *labels)
    return lambda: gt.TreeCRF(spans).log_partition.sum().backward()


def best_tree(batch: int, length: int) -> Step:
    spans = scores(batch, length + 1, length + 1)
    return lambda: gt.TreeCRF(spans).argmax


def grammar(batch: int, length: int, kind: str) -> Step:
    if kind == "dense":
        weights = scores(batch, length, 60), scores(30, 90, 90), scores(30)
    else:
        head = scores(250, 250) if kind == "low-rank" else None
        rules = gt.LowRankRules(head, scores(750, 250), scores(750, 250))
        weights = scores(batch, length, 500), rules, scores(250)
    return lambda: gt.ParseDistribution(*weights).log_partition.sum().backward()


def low_rank_step(batch: int, length: int) -> Step:
    """The sizes of configs/low-rank-pcfg.yaml, with the network that makes the rules."""
    words = [f"w{number}" for number in range(length)]
    model = gt.LowRankPCFG(gt.Vocabulary(words)).to(DEVICE)
    data = gt.CorpusDataModule([gt.Sentence(tuple(words))] * batch, vocabulary=model.vocabulary)
    return lambda: log_likelihoods(model, Batch(data.examples)).sum().backward()


WORK: dict[str, Callable[[int, int], Step]] = {
    "`TreeCRF`": span_crf,
    "`TreeCRF` with 30 labels": partial(span_crf, labels=(30,)),
    "The best tree of a `TreeCRF`": best_tree,
    "Dense rules, 30 / 60 symbols": partial(grammar, kind="dense"),
    "Low-rank rules, 250 / 500": partial(grammar, kind="low-rank"),
    "Simple rules, 250 / 500": partial(grammar, kind="simple"),
    "The default low-rank grammar, with its network": low_rank_step,
}


def count(
    device: Callable[[], AbstractContextManager[Counter]],
    work: str,
    batch: int = BATCH,
    length: int = LENGTH,
) -> Counter:
    """Return the launches, uploads and waits of one step."""
    torch.manual_seed(0)
    with device() as counts:
        step = WORK[work](batch, length)
        counts.clear()
        step()
    return counts


def bytes_kept(batch: int, length: int, nonterminals: int, preterminals: int) -> int:
    """Add up what simple rules keep for backward, inputs included, from tensors with no values."""
    empty = partial(torch.empty, device="meta")
    symbols = nonterminals + preterminals
    rules = gt.LowRankRules(None, empty(symbols, nonterminals), empty(symbols, nonterminals))
    weights = Weights(empty(batch, length, preterminals), rules, empty(symbols))
    forest = Forest([length] * batch, empty(batch, dtype=torch.long), length, [[]] * batch)
    passes = backend.passes_of(forest, rules)
    with (
        patch.object(launching, "launch"),
        patch(f"{backend.__package__}.grammars.require_memory"),
    ):
        saved = passes.inside(weights).saved
    kept = [*weights.tensors, *saved, *vars(passes.rows).values()]
    storages = {tensor.untyped_storage() for tensor in filter(torch.is_tensor, kept)}
    return sum(storage.nbytes() for storage in storages)


def rows() -> Iterator[list[object]]:
    for work in WORK:
        by_torch, ours = count(stand_in, work), count(with_triton, work)
        yield [work, f"{by_torch['launches']:,}", ours["launches"], ours["uploads"], ours["waits"]]


if __name__ == "__main__":
    columns = ["torch path's launches", "with Triton", "uploads", "waits"]
    print_table([f"{LENGTH} tokens", *columns], rows())
    kept = bytes_kept(16, LENGTH, 4096, 8192)
    print(f"Simple rules, 4,096 / 8,192, 16 × {LENGTH}, keep {kept / 1e9:.2f} GB for backward.")
