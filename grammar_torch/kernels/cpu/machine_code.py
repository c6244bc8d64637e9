"""Describe this CPU to LLVM, and load object code into the process. LLVM is imported lazily."""

import functools
from typing import Any

ENTRY = "grammar_torch_kernel"

_loaded: list[Any] = []  # An execution engine owns its code, so none may be collected.


@functools.cache
def cpu() -> tuple[str, str]:
    """Return the name and the features of this CPU, as LLVM spells them."""
    import llvmlite.binding as llvm

    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_host_cpu_name(), features


def target_machine() -> Any:
    """Return LLVM's code generator for this CPU."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target, (name, features) = llvm.Target.from_triple(llvm.get_process_triple()), cpu()
    # These are the relocation models that LLVM's in-process linker can load.
    reloc = (
        "static" if target.name.startswith("x86") else "pic" if "ppc" in target.name else "default"
    )
    return target.create_target_machine(name, features, 3, reloc, "jitdefault", jit=True)


def load(code: bytes) -> int:
    """Load an object file, and return the address of its `ENTRY` function."""
    import llvmlite.binding as llvm

    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _loaded.append(engine)
    return int(engine.get_function_address(ENTRY))
