"""The report of `grammar-torch check`, in Markdown."""

import os
import platform
import re
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec
from pathlib import Path

import torch

from grammar_torch import __version__
from grammar_torch.chart.backends.protocol import Query
from grammar_torch.chart.backends.selection import choose
from grammar_torch.chart.backends.torch_path import DEFINITION
from grammar_torch.chart.check.cases import KINDS, Case
from grammar_torch.chart.check.comparisons import QUERIES, TOLERANCES, Comparison, compare
from grammar_torch.chart.check.times import HEADER, time_rows, timed_size
from grammar_torch.display.tables import print_table

_SETTINGS = "GRAMMAR_TORCH_BACKEND", "GRAMMAR_TORCH_KERNELS", "TRITON_INTERPRET"


def print_report(device: torch.device) -> bool:
    """Print the back ends of `device`, their errors and their times. Return whether all agree."""
    # The clock waits for the current GPU.
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        print_table(["checked", "with"], _machine(device))
        print("The back end that serves each query:\n")
        print_table(["rules", *QUERIES.values()], (_serving(kind, device) for kind in KINDS))
        failures = _print_comparisons(device)
        has_peer = find_spec("torch_struct") is not None
        print("Median times in float32, for a batch of sentences × tokens:\n")
        rows = (row for kind in KINDS for row in time_rows(kind, device, has_peer))
        print_table(HEADER if has_peer else HEADER[:-1], rows)
    if not has_peer:
        print("torch-struct is left out. To time it too, run `pip install torch-struct`.\n")
    print("\n".join(["These comparisons FAILED:\n", *failures]) if failures else "All agree.")
    return not failures


def _machine(device: torch.device) -> Iterator[tuple[str, str]]:
    yield "device", f"{device}: {_name_of(device)}"
    yield "system", f"{platform.platform()}, Python {platform.python_version()}"
    yield "grammar-torch", __version__
    is_tf32 = torch.backends.cuda.matmul.allow_tf32 and device.type == "cuda"
    yield "torch", f"{torch.__version__}, {torch.get_num_threads()} thread(s){', TF32' * is_tf32}"
    for package in "numba", "triton", "torch-struct":
        with suppress(PackageNotFoundError):
            yield package, version(package)
    yield from ((name, os.environ[name]) for name in _SETTINGS if name in os.environ)


def _name_of(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    with suppress(OSError, IndexError):  # Only Linux has this file. MPS is part of the processor.
        return re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return platform.processor() or platform.machine()


def _serving(kind: str, device: torch.device) -> list[str]:
    case = Case.of(kind, timed_size(kind, device), False, device, torch.float32)
    forest, weights = case.distribution()._for_decoding()
    names = {query: choose(query, forest, weights)[0].name for query in QUERIES}
    if not weights.rules.is_products:
        for query in Query.VITERBI, Query.K_BEST:
            names[query] = "as dense" if names[query] == DEFINITION.name else names[query]
    return [kind, *names.values()]


def _print_comparisons(device: torch.device) -> list[str]:
    """Print a row for each comparison, and return a line for each failure."""
    failures: list[str] = []

    def row(comparison: Comparison) -> list[object]:
        kind, backend, errors = comparison.kind, comparison.backend, comparison.errors
        for (query, dtype), reason in comparison.failures.items():
            failures.append(f"- {backend}, {kind}, {QUERIES[query]}, {dtype}: {reason}")
        shown = [f"{errors[dtype]:.0e}" if dtype in errors else "-" for dtype in TOLERANCES]
        result = "FAILED" if comparison.failures else "ok"
        return [kind, backend, comparison.against, len(comparison.queries), *shown, result]

    print("The largest error of each back end, over the queries that it can serve:\n")
    header = ["rules", "back end", "against", "queries", "float32", "float64", "result"]
    print_table(header, (row(each) for kind in KINDS for each in compare(kind, device)))
    return failures
