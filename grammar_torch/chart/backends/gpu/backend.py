"""The back end of the Triton kernels. It imports Triton when it first prepares a pass."""

import os
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from grammar_torch.chart.backends.gpu import self_check
from grammar_torch.chart.backends.protocol import Backend, Estimate, Gradients, Query, Viterbi
from grammar_torch.chart.inputs.forest import AnyForest, Forest
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.rules import DenseRules, LowRankRules, Rules, SpanRules
from grammar_torch.errors import is_out_of_memory, warn

# The kernels index one sentence's chart, and one parent's dense rules, with 32 bits.
_LONGEST_SIDE = 2**15


class TritonBackend(Backend):
    """Its plan is the object that runs the passes for one forest and one kind of rules."""

    name = "triton"

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._checked: set[Hashable] = set()
        self._failed: set[torch.device] = set()

    def serves(self, query: Query, weights: Weights) -> bool:
        terms, rules, _, spans = weights
        if query not in (Query.LOG_PARTITION, Query.VITERBI) or not runs_on(terms.device):
            return False
        if not terms.numel() or terms.shape[1] >= _LONGEST_SIDE or torch.jit.is_tracing():
            return False
        if type(rules) is SpanRules:
            return spans is not None and spans.shape[-1] == terms.shape[-1] == rules.symbols
        if type(rules) is LowRankRules:  # A head hides a sum, so such rules are decoded as dense.
            return query is Query.LOG_PARTITION or rules.head is None
        return type(rules) is DenseRules and rules.symbols < _LONGEST_SIDE

    def is_preferred(self, query: Query, weights: Weights) -> bool:
        return not weights.terms.is_cpu  # The interpreter is only for finding faults.

    def prepare(self, query: Query, forest: AnyForest, weights: Weights) -> Any:
        assert isinstance(forest, Forest)
        return passes_of(forest, weights.rules) if self._works(query, weights) else None

    def inside(self, plan: Any, weights: Weights, for_backward: bool) -> Estimate[Tensor]:
        found = plan.inside(weights)
        return found if for_backward else found._replace(saved=())

    def outside(
        self,
        plan: Any,
        weights: Weights,
        inside: Estimate[Tensor],
        grad_output: Tensor,
        wanted: Sequence[bool],
    ) -> Gradients:
        outside = partial(plan.outside, weights, inside, wanted=wanted)
        try:
            grad_output.data_ptr()
        except RuntimeError:
            return _sentence_by_sentence(outside, inside.value, grad_output)
        return outside(grad_output)

    def viterbi(self, plan: Any, weights: Weights, count: int) -> Viterbi:
        return plan.viterbi(weights)

    def _works(self, query: Query, weights: Weights) -> bool:
        """Return whether this query's kernels agree with the definition, trying them only once.

        The first failure gives a warning, and leaves the device to the torch path.
        """
        device = weights.terms.device
        case = query, type(weights.rules), weights.terms.dtype, device
        with self._lock:
            if case not in self._checked and device not in self._failed:
                if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
                    return False  # A CUDA graph cannot capture the check.
                try:
                    # A new thread is outside the caller's autocast, checkpoint and other modes.
                    with ThreadPoolExecutor(1) as pool:
                        pool.submit(self_check.compare, passes_of, *case).result()
                    self._checked.add(case)
                except Exception as error:  # Triton, its compilers and the driver raise anything.
                    if is_out_of_memory(error):
                        raise
                    self._failed.add(device)
                    _warn_of(error, device)
            return device not in self._failed


def runs_on(device: torch.device) -> bool:
    """Return whether it is a GPU of NVIDIA or AMD, or else the CPU under Triton's interpreter."""
    if device.type == "cpu":
        return os.environ.get("TRITON_INTERPRET", "").lower() in ("1", "true", "on", "yes")
    return device.type == "cuda"


def passes_of(forest: Forest, rules: Rules) -> Any:
    from grammar_torch.chart.backends.gpu import dense, factored, spans

    if isinstance(rules, SpanRules):
        return spans.SpanPasses(forest)
    kind = dense.DensePasses if isinstance(rules, DenseRules) else factored.FactoredPasses
    return kind(forest, rules)


def _sentence_by_sentence(
    outside: Callable[[Tensor], Gradients], log_z: Tensor, grad_output: Tensor
) -> Gradients:
    """Sum each sentence's own gradients. A vectorised Jacobian's `grad_output` has no address."""
    totals: list[Any] = []
    for sentence, unit in enumerate(torch.ones_like(log_z).diag()):
        weight = grad_output[sentence].masked_fill(log_z[sentence] == -torch.inf, 0)
        parts = [
            None if own is None else (own * weight).where(weight != 0, 0).to(own.dtype)
            for own in outside(unit)
        ]
        pairs = zip_longest(parts, totals, fillvalue=0)
        totals = [None if part is None else part + total for part, total in pairs]
    return totals


def _warn_of(error: Exception, device: torch.device) -> None:
    reason = (str(error).strip().splitlines() or [type(error).__name__])[-1]
    warn(
        f"The Triton kernels cannot be used on {device} ({reason}), so the slower torch path is "
        "used. They need a C compiler, and the version of Triton that comes with your build of "
        "torch. Set GRAMMAR_TORCH_KERNELS=0 to do without them in silence."
    )
