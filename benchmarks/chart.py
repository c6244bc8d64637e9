"""`ParseDistribution` against torch-struct's `SentCFG`: forward and backward, best tree, memory."""

import statistics
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence

import torch
import torch_struct
from torch import Tensor

from benchmarks.harness import matmul_flops, median_seconds, peak_megabytes, print_table
from grammar_torch import LowRankRules, ParseDistribution
from grammar_torch.chart.schedule import count_cells, count_splits

NONTERMINALS, PRETERMINALS = 30, 60
Work = Callable[[], object]


def weights(*shape: int) -> Tensor:
    return torch.randn(shape, requires_grad=True)


def dense_grammar(lengths: Sequence[int], per_sentence: bool = False) -> list[Tensor]:
    each, symbols = [len(lengths)] if per_sentence else [], NONTERMINALS + PRETERMINALS
    terms = weights(len(lengths), max(lengths), PRETERMINALS)
    return [terms, weights(*each, NONTERMINALS, symbols, symbols), weights(*each, NONTERMINALS)]


def peer(grammar: list[Tensor]) -> torch_struct.SentCFG:
    terms, rules, root = grammar
    return torch_struct.SentCFG(
        (terms, rules.expand(len(terms), -1, -1, -1), root.expand(len(terms), -1))
    )


def training_steps(grammar: list[Tensor], lengths: Sequence[int] | None = None) -> dict[str, Work]:
    def step(log_z: Tensor) -> object:
        return torch.autograd.grad(log_z.sum(), grammar)

    return {
        "ours": lambda: step(ParseDistribution(*grammar, lengths).log_partition),
        "peer": lambda: step(peer(grammar).partition),
    }


def compare(name: str, ours: Work, theirs: Work) -> list[str]:
    """The two take turns, so that a shared machine's slow spells fall on both."""
    turns = [(median_seconds(ours, 9, 2), median_seconds(theirs, 1, 0)) for _ in range(5)]
    mine, other = map(statistics.median, zip(*turns, strict=True))
    return [name, f"{1000 * mine:.1f} ms", f"{1000 * other:,.0f} ms", f"{other / mine:.0f}×"]


def against_peer() -> Iterator[list[str]]:
    for name, length, per_sentence in [
        ("Shared", 20, False),
        ("Shared", 40, False),
        ("Per-sentence", 40, True),
    ]:
        steps = training_steps(dense_grammar([length] * 4, per_sentence))
        yield compare(f"{name} rules, {length} tokens", steps["ours"], steps["peer"])
    grammar = dense_grammar([40] * 4)
    yield compare(
        "Best tree, 40 tokens",
        lambda: ParseDistribution(*grammar).argmax,
        lambda: peer(grammar).argmax,
    )
    ours, theirs = (
        float(subprocess.check_output([sys.executable, "-m", __spec__.name, who]))
        for who in ("ours", "peer")
    )
    yield ["Peak memory, 40 tokens", f"{ours:.0f} MB", f"{theirs:,.0f} MB", f"{theirs / ours:.0f}×"]


def share_of_matmul_rate() -> Iterator[list[str]]:
    """Operations are those of the recurrence on real tokens, with backward as twice forward."""
    peak = matmul_flops()

    def row(name: str, work: Work, lengths: Sequence[int], cell: int, split: int) -> list[str]:
        seconds = median_seconds(work)
        rate = 6 * sum(cell * count_cells(n) + split * count_splits(n) for n in lengths) / seconds
        return [
            name,
            f"{1000 * seconds:.0f}",
            f"{rate / 1e9:.0f}",
            f"{rate / peak:.0%} of {peak / 1e9:.0f}",
        ]

    mixed = torch.linspace(5, 40, 32).long().tolist()
    for name, lengths in {
        "32 of 20 tokens": [20] * 32,
        "32 of 40 tokens": [40] * 32,
        "32 of 5 to 40 tokens": mixed,
    }.items():
        work = training_steps(dense_grammar(lengths), lengths)["ours"]
        yield row(f"30 / 60, {name}", work, lengths, NONTERMINALS**3, NONTERMINALS**2)

    terms, root, factors = (
        weights(4, 40, 500),
        weights(250),
        [weights(n, 500) for n in (250, 750, 750)],
    )

    def low_rank() -> object:
        log_z = ParseDistribution(terms, LowRankRules(*factors), root).log_partition
        return torch.autograd.grad(log_z.sum(), [terms, root, *factors])

    yield row("250 / 500, rank 500, 4 of 40 tokens", low_rank, [40] * 4, 3 * 250 * 500, 500)


def main() -> None:
    warnings.filterwarnings("ignore", ".*arg_constraints")
    torch.manual_seed(0)
    if len(sys.argv) > 1:  # A process of its own, so that its peak is this one step's.
        before = peak_megabytes()
        training_steps(dense_grammar([40] * 4))[sys.argv[1]]()
        print(peak_megabytes() - before)
        return
    print_table(["30 / 60, batch of 4", "ours", "torch-struct", "ratio"], against_peer())
    print_table(
        ["Forward and backward", "ms", "GFLOP/s", "share of matmul"], share_of_matmul_rate()
    )


if __name__ == "__main__":
    main()
