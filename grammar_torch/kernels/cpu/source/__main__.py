"""Compile one kernel to an object file: `python -m grammar_torch.kernels.cpu.source VARIANT FILE`.

Numba types and lowers it. The whole is then optimised once, where Numba would optimise each
function again inside each of its callers. The result needs neither Numba nor Python to run.
"""

import gc
import sys
from importlib import import_module
from pathlib import Path

import llvmlite.binding as llvm

from grammar_torch.kernels.cpu.jobs import JOBS
from grammar_torch.kernels.cpu.machine_code import ENTRY, target_machine

# All that a kernel may call outside itself.
_FROM_C = {"exp", "log", "memset", "memcpy", "memmove"}


def main(variant: str, output: str) -> None:
    from grammar_torch.kernels.cpu.source import language

    name, language.PRECISION, semiring = variant.split("-")
    language.IS_MAX, language.JOB = semiring == "max", JOBS[name]
    entry = language.entry_point(import_module(f"{__package__}.{name}").run)

    machine, module = target_machine(), llvm.parse_assembly(entry.inspect_llvm())
    for value in [*module.functions, *module.global_variables]:
        if value.name == entry.native_name:
            value.name = ENTRY
        elif not value.is_declaration:
            value.linkage = "internal"
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.loop_unrolling = tuning.slp_vectorization = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    wanted = {f.name for f in module.functions if f.is_declaration and "llvm." not in f.name}
    if wanted - _FROM_C:
        sys.exit(f"the kernel needs {sorted(wanted - _FROM_C)} at run time")
    Path(output).write_bytes(machine.emit_object(module))


if __name__ == "__main__":
    gc.disable()  # The process is short, and the collector would take a fifth of it.
    main(*sys.argv[1:])
