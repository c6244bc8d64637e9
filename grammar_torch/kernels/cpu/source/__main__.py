"""Compile one kernel to an object file: `python -m grammar_torch.kernels.cpu.source VARIANT FILE`.

Numba only infers the types and emits LLVM IR, which is then optimised once, as a whole. Left to
itself, Numba would optimise each function again inside each of its callers. The object file needs
neither Numba nor Python to run.
"""

import ctypes
import gc
import sys
from importlib import import_module
from pathlib import Path

import llvmlite.binding as llvm

from grammar_torch.kernels.cpu.jobs import job_of
from grammar_torch.kernels.cpu.machine_code import ENTRY, target_machine

# The only external functions that a kernel may call. Every process has them, from the C library.
_C_FUNCTIONS = {"exp", "log", "memset", "memcpy", "memmove"}
_UNUSED_WORD = ctypes.c_void_p()


def _skip_machine_code() -> None:
    """Keep Numba from making each function runnable in this process, which takes a fifth of it.

    Numba writes to some of the addresses that it asks for, so they must be real.
    """
    for method in ("finalize_object", "get_function_address", "get_global_value_address"):
        setattr(llvm.ExecutionEngine, method, lambda *_: ctypes.addressof(_UNUSED_WORD))


def main(variant: str, output: str) -> None:
    """Compile `variant`, such as "sparse-float64-sum", and write its object code to `output`."""
    _skip_machine_code()  # Numba looks those methods up as it is imported.
    from grammar_torch.kernels.cpu.source import language

    name, language.PRECISION, semiring = variant.split("-")
    language.IS_MAX, language.JOB = semiring == "max", job_of(name)
    entry = language.entry_point(import_module(f"{__package__}.{name}").run)

    machine, module = target_machine(), llvm.parse_assembly(entry.inspect_llvm())
    for value in [*module.functions, *module.global_variables]:
        if value.name == entry.native_name:
            value.name = ENTRY
        elif not value.is_declaration:
            value.linkage = "internal"
    # The kernels are vectorised explicitly, so these passes would only add to the compile time.
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.loop_unrolling = tuning.slp_vectorization = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    external = {f.name for f in module.functions if f.is_declaration and "llvm." not in f.name}
    if external - _C_FUNCTIONS:
        sys.exit(f"the kernel needs {sorted(external - _C_FUNCTIONS)} at run time")
    Path(output).write_bytes(machine.emit_object(module))


if __name__ == "__main__":
    gc.disable()  # The process is short, and garbage collection would take a fifth of it.
    main(*sys.argv[1:])
