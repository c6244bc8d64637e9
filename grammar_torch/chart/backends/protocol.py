"""What a back end is: another way to compute some of what `chart/definition` defines.

A back end supplies raw passes and nothing more. Autograd, the retry after underflow, extreme scores
and higher derivatives are handled for all back ends, in `passes.py` and `derivatives.py`.
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from torch import Tensor

from grammar_torch.chart.inputs.forest import AnyForest
from grammar_torch.chart.inputs.weights import SpanChart, Weights

Value = TypeVar("Value")
Gradients = Sequence[Tensor | None]  # One for each of `Weights.tensors`.


class Query(Enum):
    """What a back end can offer to serve. The comments name the passes that it then needs."""

    LOG_PARTITION = auto()  # `inside` and `outside`, which give marginals and counts too
    SECOND_ORDER = auto()  # those, `tangent` and `tangent_outside`: entropy, losses on marginals
    VITERBI = auto()  # `viterbi`, with a count of one
    K_BEST = auto()  # `viterbi`, with any count
    DERIVABLE = auto()  # `derivable`
    LOG_CHART = auto()  # `log_chart`, which gives inside scores, samples and prefixes
    SAMPLE = auto()  # `sample`


class Estimate(NamedTuple, Generic[Value]):
    """Log weights that underflow may have lowered. A pass in true log space sets only `value`."""

    value: Value
    is_suspect: Tensor | bool = False  # A scalar. If it is false, nothing has underflowed.
    #: Computes a bound on each true log weight. It is called only if `value` is suspect.
    upper_bound: Callable[[], Tensor] | None = None
    saved: tuple[Tensor | None, ...] = ()  # What `inside` hands on to later passes.
    #: The highest scores that the pass read, in any shape. If None, the weights are scanned.
    peaks: Tensor | None = None


class Viterbi(NamedTuple):
    """The K best derivations of each sentence, or K samples."""

    nodes: Tensor  # [K, B, 2n-1, 3], as in `Derivations`.
    scores: Tensor  # [B], of the best one. With samples, any total near log Z will do.
    peaks: Tensor | None = None  # As in `Estimate`.


class Backend(Protocol):
    """Subclass this, and define `name`, `serves`, and the passes of the queries that it serves.

    A pass takes the `plan` that `prepare` returned, and `weights` whose padding may hold anything.
    Log-zero is -inf. Sums come back in the device's widest float, and a sentence with no derivation
    has gradients of zero. No pass should wait for its device.
    """

    name: str  # Its value for `GRAMMAR_TORCH_BACKEND`.
    takes_corpus_forests: bool = False  # Whether it takes a `CorpusForest` as well as a `Forest`.
    is_differentiable: bool = False  # Whether autograd can follow `inside`, with no `outside`.

    def serves(self, query: Query, weights: Weights) -> bool:
        """Return whether it can answer `query` for this kind of rules, dtype and device."""
        ...

    def is_preferred(self, query: Query, weights: Weights) -> bool:
        """Return False where a later back end is faster. Forcing this one overrides that."""
        return True

    def prepare(self, query: Query, forest: AnyForest, weights: Weights) -> Any:
        """Compile what the query needs, and return the plan for its passes.

        The plan must not depend on the values of the weights, and may be cached in `forest.plans`.
        If the back end cannot run on this machine, it warns once, and returns None.
        """
        return forest

    def inside(self, plan: Any, weights: Weights, for_backward: bool) -> Estimate[Tensor]:
        """Return log Z `[B]`. If `for_backward`, then `outside` may follow."""
        raise self._missing()

    def outside(
        self,
        plan: Any,
        weights: Weights,
        inside: Estimate[Tensor],
        grad_output: Tensor,
        wanted: Sequence[bool],
    ) -> Gradients:
        """Return the gradient of `Σ_b grad_output[b] · log Z[b]` for each `wanted` tensor."""
        raise self._missing()

    def tangent(
        self, plan: Any, weights: Weights, inside: Estimate[Tensor], direction: Gradients
    ) -> Estimate[Tensor]:
        """Return the derivative of log Z `[B]` along `direction`, which is its expected sum.

        `inside` was run `for_backward`. None in `direction` stands for zeros. Where a weight is
        -inf or is padding, the direction may hold anything. The result is 0 without a derivation.
        """
        raise self._missing()

    def tangent_outside(
        self,
        plan: Any,
        weights: Weights,
        inside: Estimate[Tensor],
        direction: Gradients,
        tangent: Estimate[Tensor],
        grad_output: Tensor,
        wanted: Sequence[bool],
    ) -> Gradients:
        """Return the gradient of `Σ_b grad_output[b] · tangent[b]` for each `wanted` tensor.

        That is the derivative of `outside` along `direction`: a Hessian-vector product (Li and
        Eisner 2009).
        """
        raise self._missing()

    def viterbi(self, plan: Any, weights: Weights, count: int) -> Viterbi:
        """Return the `count` best derivations. Under low-rank rules, a rule sums over its ranks."""
        raise self._missing()

    def derivable(self, plan: Any, weights: Weights) -> Tensor:
        """Return `[B]`: whether a sentence has any derivation of finite log weight."""
        raise self._missing()

    def log_chart(self, plan: Any, weights: Weights) -> Estimate[SpanChart]:
        """Return the log inside chart. Its `upper_bound` has the shape of the chart's `rows`."""
        raise self._missing()

    def sample(
        self, plan: Any, weights: Weights, chart: Callable[[], SpanChart], noise: Tensor
    ) -> Viterbi:
        """Draw K derivations by uniform `noise [3n, B, K]`, as `definition/backtrace.py` does.

        `chart()` gives the log inside chart, if the back end has none of its own.
        """
        raise self._missing()

    def _missing(self) -> Exception:
        return NotImplementedError(f"The back end {self.name} lacks a pass of a query it serves.")
