"""The disk cache of compiled kernels. A missing kernel is compiled in a subprocess.

Numba's own cache would have every command import Numba and start its compiler, which takes longer
than most parses do. Loading an object file takes a few milliseconds.
"""

import functools
import hashlib
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from grammar_torch.errors import warn
from grammar_torch.files.output import replacing_links, write_file
from grammar_torch.kernels.cpu import machine_code
from grammar_torch.kernels.cpu.jobs import Variant
from grammar_torch.runtime.children import python_path

_HERE = Path(__file__).parent
_DIGEST_BYTES = 32

_lock = threading.Lock()
_addresses: dict[Variant, int] = {}
_failures: list[str] = []
_waits: list[float] = []


def available(*variants: Variant) -> bool:
    """Load these kernels, compiling the missing ones in parallel, and return whether that worked.

    The first failure gives a warning, and makes all kernels unavailable to this process.
    """
    if _failures:
        return False
    if missing := [variant for variant in variants if variant not in _addresses]:
        began = time.perf_counter()
        try:
            with _lock, ThreadPoolExecutor() as pool:
                _toolchain()
                for variant, code in zip(missing, pool.map(_object_code, missing), strict=True):
                    _addresses[variant] = machine_code.load(code)
        except (ImportError, OSError, RuntimeError, AttributeError, ValueError) as error:
            _failures.append(str(error))
            warn(
                f"The compiled chart is not available ({error}), so the slower torch one is used. "
                "Run `pip install --upgrade numba`, or set GRAMMAR_TORCH_KERNELS=0 to do without "
                "it in silence."
            )
        _waits.append(time.perf_counter() - began)
    return not _failures


def seconds_waited() -> float:
    """Return how long this process has spent on compiling and loading kernels."""
    return sum(_waits)


def address_of(variant: Variant) -> int:
    """Return the address of the entry point of a kernel that `available` has loaded."""
    return _addresses[variant]


def _object_code(variant: Variant) -> bytes:
    """Return a kernel's object file from the cache, or else compile it and store it there."""
    paths = [folder / f"{variant}-{_fingerprint(variant.module)}.kernel" for folder in _folders()]
    for path in paths:
        with suppress(OSError):
            stored = path.read_bytes()
            digest, code = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
            if digest == hashlib.sha256(code).digest():  # LLVM would abort on a damaged file.
                return code
    code = _compile(variant)
    for path in paths:
        with suppress(OSError), replacing_links():
            write_file(path, hashlib.sha256(code).digest() + code)
            return code
    _notify(f"It cannot be kept in {paths[0].parent}. Set NUMBA_CACHE_DIR to a folder of yours.")
    return code


def _folders() -> list[Path]:
    """Return the cache folders, in order of preference."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "grammar_torch")]
    caches = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    with suppress(RuntimeError):  # An account may have no home.
        return [Path(caches or Path.home() / ".cache", "grammar_torch"), _HERE / "__pycache__"]
    return [_HERE / "__pycache__"]


@functools.cache
def _toolchain() -> bytes:
    """Return a description of the compiler and of the CPU."""
    numba = find_spec("numba")
    if numba is None or numba.origin is None:
        raise ImportError("Numba is not installed")
    import llvmlite

    versions = repr((sys.platform, llvmlite.__version__, machine_code.cpu()))
    return versions.encode() + Path(numba.origin).read_bytes()


def _fingerprint(module: str) -> str:
    """Return a hash of all that a kernel depends on: the toolchain, and the files it imports."""
    sources, waiting = {}, ["source.__main__", f"source.{module}"]
    while waiting:
        if (name := waiting.pop()) not in sources:
            sources[name] = _HERE.joinpath(*name.split(".")).with_suffix(".py").read_text("utf-8")
            waiting += re.findall(rf"from {__package__}\.(?!source )([\w.]+) import", sources[name])
    return hashlib.sha256(_toolchain() + repr(sorted(sources.items())).encode()).hexdigest()[:16]


def _compile(variant: Variant) -> bytes:
    """Compile a kernel in a subprocess, and return its object file."""
    if getattr(sys, "frozen", False):
        raise RuntimeError("a frozen program has no Python to compile with")
    _notify(f"Compiling the chart's {variant} kernel for this CPU. It takes a few seconds, once.")
    settings = {"NUMBA_OPT": "0", "PYTHONPATH": python_path(_HERE.parents[2])}
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "kernel.o")
        done = subprocess.run(
            [sys.executable, "-P", "-m", f"{__package__}.source", str(variant), str(output)],
            env=os.environ | settings,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
        if done.returncode:
            last_line = done.stderr.strip().splitlines()[-1:] or [f"status {done.returncode}"]
            raise RuntimeError(f"Numba failed: {last_line[0]}")
        return output.read_bytes()


def _notify(note: str) -> None:
    """Print to stderr. Scripts hide `logging`, and an unexplained pause looks like a hang."""
    print(f"{note}\n", end="", file=sys.stderr, flush=True)
