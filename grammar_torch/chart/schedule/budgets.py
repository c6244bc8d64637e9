"""Batch sizes: what stays in a CPU's cache, or what fits in an accelerator's memory."""

from collections.abc import Sequence

import torch

from grammar_torch.chart.schedule.blocks import count_cells, count_splits
from grammar_torch.runtime.limits import free_numbers, power_of_two, require_bytes

_BYTES_PER_NODE = 128  # Three long integers, its noise, and the copies that scoring makes.
CHART_HINT = "Use shorter sentences (--max-length), more brackets, a smaller batch or fewer symbols"

# The most numbers in one block of the full schedule on a CPU. A larger block falls out of cache.
_FULL_BLOCK = 2**21
# The share of an accelerator's free memory that a batch is planned for. The rest is for the
# grammar's own network, and for a second try in float64.
_BATCH_SHARE = 1 / 4
# With fewer tokens than this, a batch's time goes to kernel launches, so its padding is free.
_FEW_TOKENS_ON_CPU, _FEW_TOKENS_ON_ACCELERATOR = 200, 4000


def length_batches(
    lengths: Sequence[int], symbols: int, device: torch.device | str = "cpu"
) -> list[list[int]]:
    """Group sentences into batches that need little padding, and whose charts fit on `device`.

    Args:
        lengths: The number of tokens in each sentence.
        symbols: S, the number of symbols in the grammar.
        device: The device that will compute the charts.

    Returns:
        The batches as lists of indices into `lengths`, with the longest sentences first.
    """
    device = torch.device(device)
    on_cpu = device.type == "cpu"
    budget = _FULL_BLOCK if on_cpu else free_numbers(device, _BATCH_SHARE)
    few_tokens = _FEW_TOKENS_ON_CPU if on_cpu else _FEW_TOKENS_ON_ACCELERATOR
    groups: list[list[int]] = []
    capacity = longest = 0
    for position in sorted(range(len(lengths)), key=lambda k: -lengths[k]):
        length, size = lengths[position], len(groups[-1]) if groups else 0
        pads_too_much = 4 * length < 3 * longest and size * longest > few_tokens
        if size >= capacity or pads_too_much:
            require_chart(count_cells(length), count_splits(length), symbols, length, device)
            cost = _largest_block(length, symbols) if on_cpu else _whole_chart(length, symbols)
            # Powers of two make the shapes of products recur, and oneDNN compiles each only once.
            capacity, longest = power_of_two(budget // cost), length
            groups.append([])
        groups[-1].append(position)
    return groups


def require_chart(cells: int, splits: int, symbols: int, length: int, device: torch.device) -> None:
    """Refuse a sentence whose chart cannot fit even in a batch of its own."""
    what = f"The chart of a sentence of {length:,} tokens, with {symbols:,} symbols,"
    require_bytes(4 * (12 * cells * symbols + splits), device, what, CHART_HINT)


def _largest_block(length: int, symbols: int) -> int:
    return length * symbols * max(min(symbols, 64), length // 2)


def _whole_chart(length: int, symbols: int) -> int:
    """Estimate the numbers in one sentence's chart and gradients. Large grammars are not dense."""
    tables = 12 * (length + 1) ** 2 * symbols + count_splits(length)
    pairs_of_children = 4 * length * min(symbols, 512) ** 2
    own_rules = 4 * min(symbols, 128) ** 3
    return tables + pairs_of_children + own_rules


def require_trees(
    count: int, batch: int, longest: int, device: torch.device, working_bytes: int = 0
) -> None:
    """Raise `LimitError` unless `count` trees for each sentence fit, with `working_bytes` each."""
    each = working_bytes + 2 * (longest + 1) * _BYTES_PER_NODE
    what = f"Finding {count:,} tree(s) each for {batch:,} sentence(s) of {longest:,} tokens"
    require_bytes(batch * count * each, device, what, "Ask for fewer trees (--k-best)")
