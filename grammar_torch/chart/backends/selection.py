"""The ordered list of back ends, and the one place that chooses among them."""

import os
import threading
import time
from collections import deque
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

from torch import Tensor
from torch.nn import Parameter

from grammar_torch.chart.backends.cpu.backend import NumbaBackend
from grammar_torch.chart.backends.cpu.dense_trees import DenseTreesBackend
from grammar_torch.chart.backends.cpu.factored.backend import FactoredBackend
from grammar_torch.chart.backends.cpu.spans import SpanBackend
from grammar_torch.chart.backends.gpu.backend import TritonBackend
from grammar_torch.chart.backends.protocol import Backend, Query
from grammar_torch.chart.backends.torch_path import DEFINITION
from grammar_torch.chart.inputs.forest import AnyForest, Forest
from grammar_torch.chart.inputs.gradients import has_tangent
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.errors import ConfigError

#: A query goes to the first of these that serves it. The definition serves all, and stays last.
BACKENDS: list[Backend] = [
    SpanBackend(),
    NumbaBackend(),
    DenseTreesBackend(),
    FactoredBackend(),
    TritonBackend(),
    DEFINITION,
]

# A call of `use_kernels` that no `with` has entered after this long is meant for the whole process.
_SECONDS_TO_ENTER = 0.25
_setting_of_block: ContextVar[bool | None] = ContextVar("use_kernels", default=None)
_calls_for_process: deque["use_kernels"] = deque(maxlen=1024)  # The last one counts.


class use_kernels:
    """Turn the compiled kernels on or off: for the process, or with `with` for one thread's block.

    This overrides the environment variable GRAMMAR_TORCH_KERNELS. `use_kernels(False)` also
    overrides GRAMMAR_TORCH_BACKEND, which in turn overrides GRAMMAR_TORCH_KERNELS.

    The CPU kernels use `torch.get_num_threads()` threads. They release the GIL, stop at Ctrl-C, and
    work in a forked process.

    Args:
        enabled: False sends every query to the torch path. None changes nothing.
    """

    def __init__(self, enabled: bool | None) -> None:
        self._enabled = None if enabled is None else bool(enabled)
        self._thread, self._before = threading.current_thread(), _setting_of_block.get()
        self._entered, self._deadline = threading.Event(), time.monotonic() + _SECONDS_TO_ENTER
        if enabled is not None and self._before is None:
            _calls_for_process.append(self)
        elif enabled is not None:  # Inside a block, a plain call lasts until the block ends.
            _setting_of_block.set(self._enabled)

    def __enter__(self) -> None:
        if self._before is None:  # The block may be entered long after the call.
            self._before = _setting_of_block.get()
        with suppress(ValueError):
            _calls_for_process.remove(self)
        self._entered.set()
        if self._enabled is not None:
            _setting_of_block.set(self._enabled)

    def __exit__(self, *_: object) -> None:
        _setting_of_block.set(self._before)


def _kernels_setting() -> bool | None:
    """Return what `use_kernels` has set for this thread, or None if it has set nothing."""
    if (setting := _setting_of_block.get()) is not None:
        return setting
    for call in reversed(tuple(_calls_for_process)):
        # Another thread may be between its call and its `with`, so wait to see which it meant.
        is_ours = call._thread is threading.current_thread()
        if is_ours or not call._entered.wait(call._deadline - time.monotonic()):
            return call._enabled
    return None


def choose(query: Query, forest: AnyForest, weights: Weights) -> tuple[Backend, Any]:
    """Return the back end that is to answer `query`, and its plan for `forest`.

    `use_kernels(False)` leaves only the definition. Otherwise `GRAMMAR_TORCH_BACKEND` forces one
    back end for the queries that it serves, and the definition takes the rest.
    """
    forced, enabled = _forced_and_enabled()
    for backend in BACKENDS if enabled and all(map(_is_plain, weights.tensors)) else ():
        is_able = isinstance(forest, Forest) or backend.takes_corpus_forests
        if not (is_able and backend.serves(query, weights)):
            continue
        if backend.name == forced if forced else backend.is_preferred(query, weights):
            if (plan := backend.prepare(query, forest, weights)) is not None:
                return backend, plan
            if forced:
                raise ConfigError(
                    f"GRAMMAR_TORCH_BACKEND is {forced}, but that back end cannot run here. Unset "
                    "it, or follow the advice of the warning that gave the reason."
                )
    return DEFINITION, DEFINITION.prepare(query, forest, weights)


def wants_cpu_kernels() -> bool:
    """Return whether work that is no `Query` may use the compiled CPU kernels."""
    forced, enabled = _forced_and_enabled()
    return enabled and (not forced or forced == NumbaBackend.name)


def _forced_and_enabled() -> tuple[str | None, bool]:
    """Return the name of the back end that is forced, if any, and whether kernels are on."""
    forced, enabled = os.environ.get("GRAMMAR_TORCH_BACKEND"), _kernels_setting()
    if forced and forced not in (names := dict.fromkeys(backend.name for backend in BACKENDS)):
        raise ConfigError(f"GRAMMAR_TORCH_BACKEND is {forced!r}. Give {' or '.join(names)}.")
    if enabled is None:
        switch = os.environ.get("GRAMMAR_TORCH_KERNELS", "").lower()
        enabled = bool(forced) or switch not in ("0", "false", "no", "off")
    return forced, enabled


def _is_plain(tensor: Tensor) -> bool:
    """Return whether a kernel can read the tensor: no subclass, and no forward-mode tangent."""
    return type(tensor) in (Tensor, Parameter) and not has_tangent(tensor)
