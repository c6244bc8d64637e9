"""What forward and backward ask of an accelerator, counted on the tests' stand-in device."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

import grammar_torch as gt
from benchmarks.harness import print_table
from grammar_torch.training.data.loader import Batch
from grammar_torch.training.modules.likelihoods import log_likelihoods
from tests.stand_in import DEVICE, stand_in

BATCH, LENGTH = 4, 40


def row(name: str, prepare: Callable[[], Callable[[], Tensor]]) -> list[object]:
    with stand_in() as counts:
        log_z = prepare()
        counts.clear()
        log_z().sum().backward()
    return [name, f"{counts['launches']:,}", counts["uploads"], counts["waits"]]


def chart(
    kind: Callable[..., gt.ParseDistribution], *shapes: tuple[int, ...]
) -> Callable[[], Tensor]:
    weights = [torch.randn(shape).to(DEVICE).requires_grad_() for shape in shapes]
    return lambda: kind(*weights).log_partition


def low_rank_step(sentences: int) -> Callable[[], Tensor]:
    """The sizes of configs/low-rank-pcfg.yaml, with the network that makes the rules."""
    words = [f"w{number}" for number in range(LENGTH)]
    grammar = gt.LowRankPCFG(gt.Vocabulary(words)).to(DEVICE)
    data = gt.CorpusDataModule(
        [gt.Sentence(tuple(words))] * sentences, vocabulary=grammar.vocabulary
    )
    return lambda: log_likelihoods(grammar, Batch(data.examples))


def rows() -> Iterator[list[object]]:
    spans = (BATCH, LENGTH + 1, LENGTH + 1)
    yield row("`TreeCRF`", lambda: chart(gt.TreeCRF, spans))
    yield row("`TreeCRF`, 30 labels", lambda: chart(gt.TreeCRF, (*spans, 30)))
    for batch in BATCH, 64:
        shapes = (batch, LENGTH, 60), (30, 90, 90), (30,)
        name = f"30 / 60 symbols, {batch} sentences"
        yield row(name, lambda shapes=shapes: chart(gt.ParseDistribution, *shapes))
    for sentences in 1, 8:
        yield row(f"A low-rank step, batch of {sentences}", lambda n=sentences: low_rank_step(n))


if __name__ == "__main__":
    torch.manual_seed(0)
    print_table([f"{LENGTH} tokens", "launches", "uploads", "waits"], rows())
