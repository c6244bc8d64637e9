"""What the benchmarks share: the data folder, timing, peak memory, and tables."""

import os
import re
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path


def data_path(name: str) -> Path:
    """`name` within the folder of corpora. If its corpus is missing, say how to get it."""
    folder, corpus = os.environ.get("GRAMMAR_TORCH_DATA", ""), Path(name).parts[0]
    if not folder or not Path(folder, corpus).expanduser().is_dir():
        sys.exit(
            f"This benchmark needs the corpus {corpus}. Set GRAMMAR_TORCH_DATA to a folder for "
            f"corpora, and run `python -m benchmarks.get_data {corpus}`. See docs/data.md."
        )
    return Path(folder, name).expanduser().resolve()


def wait_for_gpu() -> None:
    """A call returns once its work is queued, so a clock must wait for the queue to empty."""
    torch = sys.modules.get("torch")
    if torch and torch.cuda.is_initialized():
        torch.cuda.synchronize()
    elif torch and torch.backends.mps.is_available():
        torch.mps.synchronize()


def median_seconds(work: Callable[[], object], repeats: int = 5, warm_ups: int = 1) -> float:
    """The median wall time of `work`, with all that it leaves for the current GPU to do."""
    seconds = []
    for _ in range(warm_ups + repeats):
        wait_for_gpu()
        start = time.perf_counter()
        work()
        wait_for_gpu()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds[warm_ups:])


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


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()
