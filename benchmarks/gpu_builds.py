"""Build every Triton kernel for four GPUs, with no GPU, and report what each build needs.

It exits with status 1 if a kernel would not fit in shared memory, uses TF32 or atomics, or is built
again for other sizes. Name targets such as `sm_80`, or `sm_80:float32`, to build only those.
"""

import re
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
import triton
from triton.backends.compiler import GPUTarget

from benchmarks.harness import print_table
from grammar_torch.chart.backends.gpu import backend, launching, self_check
from grammar_torch.chart.backends.protocol import Query
from grammar_torch.chart.rules import DenseRules, LowRankRules, SpanRules

TARGETS = {
    "sm_75": GPUTarget("cuda", 75, 32),
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
SHARED_BYTES = 48 * 1024  # Every one of them grants a program this much.
_FORBIDDEN = r"\btt\.dot\b|\btt\.atomic|[.\s_](tf32|xf32)\b"


class Build(NamedTuple):
    shared: int
    registers: int
    spilled: int  # Bytes for each thread.
    faults: list[str]


def launches(dtype: torch.dtype) -> list[tuple[Any, tuple[Any, ...], dict[str, bool]]]:
    """Return the launches of all the passes, at sizes that Triton likes to specialise on."""
    made, host = [], torch.device("cpu")
    with patch.object(launching, "launch", lambda k, _, *a, **c: made.append((k, a, c))):
        for kind in SpanRules, DenseRules, LowRankRules:
            for query in Query.LOG_PARTITION, Query.VITERBI:
                for sizes in (3, 1, 1), (17, 16, 16):
                    forest, weights = self_check.small_case(query, kind, dtype, host, sizes)
                    self_check.answers(backend.passes_of(forest, weights.rules), query, weights)
    return made


def builds(target: str, dtype: torch.dtype) -> Iterator[tuple[str, Build]]:
    """Build the kernels as a launch would, through a driver that only names the target."""
    driver = SimpleNamespace(
        get_current_device=lambda: target,
        get_current_stream=lambda _: None,
        get_current_target=lambda: TARGETS[target],
    )
    triton.runtime.driver.set_active(driver)
    variants = defaultdict(dict)
    for kernel, arguments, constants in launches(dtype):
        built = kernel.run(*arguments, grid=(1,), warmup=True, **constants, **launching.OPTIONS)
        variants[kernel.__name__ + ", max" * constants.get("MAX", False)][built.hash] = built
    for name, (built, *others) in ((name, each.values()) for name, each in variants.items()):
        code = built.asm["ttgir"] + built.asm["ptx" if "ptx" in built.asm else "amdgcn"]
        checks = {
            "is built again for other sizes": others,
            "needs too much shared memory": built.metadata.shared > SHARED_BYTES,
            "uses TF32 or atomics": re.search(_FORBIDDEN, code),
        }
        faults = [fault for fault, found in checks.items() if found]
        yield name, Build(built.metadata.shared, *_registers_and_spills(built), faults)


def _registers_and_spills(built: Any) -> list[int]:
    if "amdgcn" in built.asm:
        report, names = built.asm["amdgcn"], [r"\.vgpr_count", r"\.private_segment_fixed_size"]
    else:
        tool, names = (
            Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump",
            ["REG", "STACK"],
        )
        with tempfile.NamedTemporaryFile(suffix=".cubin", buffering=0) as file:
            file.write(built.asm["cubin"])
            report = subprocess.check_output([tool, "--dump-resource-usage", file.name], text=True)
    return [int(re.findall(name + r":\s*(\d+)", report)[0]) for name in names]


def main(chosen: list[str]) -> int:
    rows, faults = [], []
    for target, _, only in (each.partition(":") for each in chosen or TARGETS):
        for dtype in [only] if only else ["float32", "float64"]:
            for name, build in builds(target, getattr(torch, dtype)):
                rows.append([name, target, dtype, *build[:3]])
                faults += [f"{name} {fault} for {target} in {dtype}." for fault in build.faults]
    columns = ["target", "dtype", "shared bytes", "registers", "spilled bytes"]
    print_table([f"Triton {triton.__version__}", *columns], rows)
    print(*faults, sep="\n", end="", file=sys.stderr)
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
