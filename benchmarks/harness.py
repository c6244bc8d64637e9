"""What the benchmarks share: the data folder, timing, peak memory, and tables."""

import os
import re
import sys
from collections.abc import Callable
from pathlib import Path

from grammar_torch.display.tables import print_table as print_table
from grammar_torch.runtime.timing import in_turns as in_turns, median_seconds as median_seconds


def data_path(name: str) -> Path:
    """`name` within the folder of corpora. If its corpus is missing, say how to get it."""
    folder, corpus = os.environ.get("GRAMMAR_TORCH_DATA", ""), Path(name).parts[0]
    if not folder or not Path(folder, corpus).expanduser().is_dir():
        sys.exit(
            f"This benchmark needs the corpus {corpus}. Set GRAMMAR_TORCH_DATA to a folder for "
            f"corpora, and run `python -m benchmarks.get_data {corpus}`. "
            "See docs/reference/data.md."
        )
    return Path(folder, name).expanduser().resolve()


def peak_megabytes() -> float:
    """This process's peak resident memory, on Linux. `ru_maxrss` would inherit the parent's."""
    peak = re.findall(r"VmHWM:\s+(\d+) kB", Path("/proc/self/status").read_text())
    return int(peak[0]) / 1024


def large_products(device: object = "cpu") -> tuple[int, list[Callable[[], object]]]:
    """The operations in a large float32 product, and that product by `torch.mm` and by oneDNN."""
    import torch

    from grammar_torch.chart.numerics.products import matmul

    size = 2048 if str(device) == "cpu" else 8192
    matrix, product = torch.randn(2, size, size, device=device)
    works = [lambda: torch.mm(matrix, matrix, out=product), lambda: matmul(matrix, matrix)]
    return 2 * size**3, works


def matmul_flops() -> float:
    """The operations a second of the faster of those."""
    operations, works = large_products()
    return operations / min(map(median_seconds, works))
