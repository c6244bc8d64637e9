"""Run the Triton kernels where there is no GPU: on Triton's interpreter, or on the stand-in too."""

import functools
import importlib
import os
from collections import Counter
from contextlib import contextmanager
from unittest.mock import patch

import pytest
import torch

from grammar_torch.chart.backends import selection
from grammar_torch.chart.backends.gpu import backend, launching
from tests.stand_in import DEVICE, OnDevice, stand_in

#: Where the tests of the kernels put their tensors.
KERNEL_DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
only_in_sweep = pytest.mark.skipif("not config.getoption('triton')", reason="`make triton` runs it")
TRITON = next(each for each in selection.BACKENDS if each.name == "triton")


@contextmanager
def forcing_triton(wrap=lambda run: run):
    """Force the back end, on the GPU or else interpreted, and count its launches by kernel.

    `wrap` takes the function that runs a kernel, and returns one to call in its place.
    """
    counts, variables = Counter(), {"GRAMMAR_TORCH_BACKEND": "triton"}
    run = wrap(launching.launch if KERNEL_DEVICE == "cuda" else _interpreted(launching.launch))
    if KERNEL_DEVICE == "cpu":
        variables["TRITON_INTERPRET"] = "1"

    def launch(kernel, *arguments, **constants):
        assert all(each.is_contiguous() for each in filter(torch.is_tensor, arguments))
        counts[kernel.__name__] += not TRITON._lock.locked()  # The self-check proves nothing.
        run(kernel, *arguments, **constants)

    with patch.dict(os.environ, variables), patch.object(launching, "launch", launch):
        yield counts


@contextmanager
def triton_on_stand_in(computes=True):
    """Let the stand-in take the kernels as a GPU does. Its counts include their launches.

    Unless it `computes`, a kernel only fills its tensors with ones, which is enough for counting.
    """

    def wrap(run):
        def on_its_numbers(*arguments, **constants):
            assert not any(type(each) is torch.Tensor for each in arguments)
            counts["launches"] += 1
            plain = [each.numbers if isinstance(each, OnDevice) else each for each in arguments]
            if computes:
                run(*plain, **constants)
            for each in () if computes else filter(torch.is_tensor, plain):
                if each.is_floating_point():
                    each.fill_(1)

        return on_its_numbers

    with (
        forcing_triton(wrap),
        patch.object(selection, "_is_plain", lambda _: True),
        patch.object(backend, "runs_on", lambda device: device == DEVICE),
        patch.object(TRITON, "_works", lambda *_: True),
        stand_in() as counts,
    ):
        yield counts


@functools.cache
def _interpreted(launch):
    """Return a `launch` that interprets, although Triton was imported before it was told to.

    It also takes a third of the time, since Triton would prepare itself again for every call of a
    function within a kernel.
    """
    from triton.language import standard
    from triton.runtime import interpreter, jit

    for module in "spans", "dense", "factored":
        importlib.import_module(f"{backend.__package__}.{module}")
    # Only a debugging build would use what this check computes.
    vars(interpreter.interpreter_builder.options)["sanitize_overflow"] = False
    interpreted = functools.cache(interpreter.InterpretedFunction)
    prepare_once = functools.cache(interpreter._patch_lang)

    def call(function, *arguments, **options):
        rewrite = getattr(interpreted(function.fn), "rewrite", None)  # Triton 3.0 has none.
        return (rewrite() if rewrite else function.fn)(*arguments, **options)

    def interpret(kernel, *arguments, **constants):
        prepare_once(standard.sum.fn)
        with patch.object(jit.JITFunction, "__call__", call):
            launch(interpreted(kernel.fn), *arguments, **constants)

    return interpret
