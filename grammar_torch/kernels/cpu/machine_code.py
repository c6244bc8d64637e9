"""Object code for this CPU, and its loading into this process. LLVM is imported on first use."""

import functools
from typing import Any

ENTRY = "grammar_torch_kernel"

_loaded: list[Any] = []  # An engine owns its code, so each is kept for good.


@functools.cache
def cpu() -> tuple[str, str]:
    """Its name and its features, as LLVM spells them."""
    import llvmlite.binding as llvm

    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_host_cpu_name(), features


def target_machine() -> Any:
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
    """The address of the kernel in an object file."""
    import llvmlite.binding as llvm

    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _loaded.append(engine)
    return int(engine.get_function_address(ENTRY))
