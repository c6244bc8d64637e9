"""benepar's own chart decoder and loss, on torch-struct's `TreeCRF` and then on ours.

It needs the libraries in peers.txt. The scores are random, so that no model is needed.

Much of the loss's time goes to allocating memory. To see the loss without that cost under glibc,
set `MALLOC_MMAP_THRESHOLD_` and `MALLOC_TRIM_THRESHOLD_` to a gigabyte or more.
"""

import math
import statistics
import warnings
from collections.abc import Callable
from types import ModuleType

import torch
import torch_struct
from torch import Tensor

from benchmarks.harness import median_seconds, print_table
from benchmarks.peers import load_alone
from grammar_torch import compat

SENTENCES, SHORTEST, LONGEST, LABELS = 32, 20, 40, 113
# Most spans are no phrase: the empty label leads by this many times the expected best of the rest.
EMPTY_LEAD = 1.2
TURNS = 7
NOT_A_SPAN = -100  # in benepar's charts of labels


def tasks(benepar: ModuleType, logits: Tensor, lengths: Tensor) -> dict[str, Callable[[], object]]:
    """What benepar does with a chart, on whichever `torch_struct` its module holds at the time."""
    labels = logits.shape[-1]
    logits = logits.clone()
    logits[..., 0] += EMPTY_LEAD * math.sqrt(2 * math.log(labels))
    decoder = benepar.ChartDecoder({"": 0} | {f"L{label}": label for label in range(1, labels)})
    gold = torch.full(logits.shape[:3], NOT_A_SPAN)
    for row, chart in enumerate(
        decoder.charts_from_pytorch_scores_batched(logits.roll(1, 0), lengths)
    ):
        gold[row, : len(chart), : len(chart)] = torch.from_numpy(chart)

    def trees() -> list[str]:
        charts = decoder.charts_from_pytorch_scores_batched(logits, lengths)
        return [str(decoder.tree_from_chart(chart, ["w"] * len(chart))) for chart in charts]

    def loss() -> tuple[Tensor, Tensor]:
        leaf = logits.detach().requires_grad_()
        value = benepar.SpanClassificationMarginLoss()(leaf, gold)
        value.backward()
        return value.detach(), leaf.grad

    def maximum() -> None:
        leaf = logits.detach().requires_grad_()
        benepar.torch_struct.TreeCRF(leaf, lengths).max.sum().backward()

    return {
        "trees": trees,
        "Decoding to charts": lambda: decoder.charts_from_pytorch_scores_batched(logits, lengths),
        "Margin loss, with backward": loss,
        "`argmax` alone": lambda: benepar.torch_struct.TreeCRF(logits.detach(), lengths).argmax,
        "`max` alone, with backward": maximum,
    }


def under_both(benepar: ModuleType, work: Callable[[], object]) -> list:
    """The result of `work` with torch-struct, and then with only that import changed."""
    results = []
    for library in torch_struct, compat:
        benepar.torch_struct = library
        results.append(work())
    return results


def main() -> None:
    benepar = load_alone("benepar.decode_chart")
    warnings.filterwarnings("ignore", ".*arg_constraints")
    torch.manual_seed(0)
    lengths = torch.linspace(SHORTEST, LONGEST, SENTENCES).round().long()
    work = tasks(benepar, torch.randn(SENTENCES, LONGEST, LONGEST, LABELS), lengths)

    theirs, ours = under_both(benepar, work.pop("trees"))
    print(f"Equal trees: {sum(a == b for a, b in zip(theirs, ours, strict=True))} of {SENTENCES}")
    theirs, ours = under_both(benepar, work["Margin loss, with backward"])
    gap = (theirs[1] - ours[1]).abs().max()
    print(f"Loss: {theirs[0]:.4f} and {ours[0]:.4f}. Largest gap in the gradient: {gap:.1g}\n")

    def row(name: str) -> list[str]:
        # In turns, since the state of the memory allocator drifts, and would favour one of them.
        turns = [under_both(benepar, lambda: median_seconds(work[name], 3)) for _ in range(TURNS)]
        theirs, ours = map(statistics.median, zip(*turns, strict=True))
        return [name, f"{1e3 * theirs:.0f} ms", f"{1e3 * ours:.0f} ms", f"{theirs / ours:.1f}×"]

    print(f"Threads: {torch.get_num_threads()}")
    print_table(["Work", "torch-struct", "compat", "Speed-up"], map(row, work))


if __name__ == "__main__":
    main()
