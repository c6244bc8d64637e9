"""Child processes that start from a copy of this one, so they need not import torch again."""

import asyncio
import gc
import multiprocessing
import os
import sys
from contextlib import contextmanager

import torch

# A fork is unsafe on macOS, and in a process that has used CUDA.
START_METHOD = "fork" if sys.platform == "linux" and not torch.cuda.is_available() else "spawn"


@contextmanager
def child(function, *arguments, folder, environment=None, output=os.devnull):
    """Run `sys.exit(function(*arguments))` in a process, which is killed at the end of the block.

    It works in `folder`, with `environment` added to ours, and prints to the file `output`.
    """
    process = multiprocessing.get_context(START_METHOD).Process(
        target=_run, args=(function, arguments, folder, environment or {}, output)
    )
    process.start()
    try:
        yield process
    finally:
        process.terminate()  # This lets torchrun end its own children.
        process.join(30)
        process.kill()


def serve_kernel(connection_file):
    """Run a Jupyter kernel. It is here so that a spawned child can import it."""
    from ipykernel.kernelapp import IPKernelApp

    asyncio.set_event_loop(asyncio.new_event_loop())  # The parent may be using the inherited one.
    # The history is written to disk after each cell, and clearing the outputs collects garbage.
    options = ["--HistoryManager.enabled=False", "--InteractiveShell.cache_size=0"]
    IPKernelApp.launch_instance(["-f", connection_file, *options])


def _run(function, arguments, folder, environment, output):
    gc.freeze()  # A collection would copy every page that is shared with the parent.
    gc.set_threshold(50_000)
    gc.enable()
    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork.
    os.chdir(folder)
    os.environ.update(environment)
    os.dup2(os.open(output, os.O_WRONLY | os.O_CREAT), 1)
    sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__  # pytest has replaced them.
    sys.exit(function(*arguments))
