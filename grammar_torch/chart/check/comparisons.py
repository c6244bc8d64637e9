"""Compare each back end with the definition, and the definition with an enumeration."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product

import torch
from torch import Tensor

from grammar_torch.chart.backends.protocol import Query
from grammar_torch.chart.backends.selection import BACKENDS, choose
from grammar_torch.chart.backends.torch_path import DEFINITION
from grammar_torch.chart.check.cases import Case, Size, forcing
from grammar_torch.chart.check.enumeration import Enumeration
from grammar_torch.chart.distribution import ParseDistribution
from grammar_torch.errors import ConfigError
from grammar_torch.runtime.devices import widest_float

QUERIES = {
    Query.LOG_PARTITION: "log Z, gradients",
    Query.SECOND_ORDER: "second order",
    Query.VITERBI: "best tree",
    Query.K_BEST: "k best",
    Query.DERIVABLE: "derivable",
    Query.LOG_CHART: "inside chart",
    Query.SAMPLE: "samples",
}
TOLERANCES = {torch.float32: 1e-3, torch.float64: 1e-8}
# No size is a power of two, where a kernel's masks would have nothing to do.
_TINY, _SMALL = Size((4, 1, 2, 4, 3), 2, 3), Size((18, 1, 2, 11, 5), 9, 11)
_COUNTS = {Query.VITERBI: 1, Query.K_BEST: 5}
# The share of this many samples that have a node is within 5.5 standard deviations of its marginal.
_SAMPLES, _SAMPLING_TOLERANCE = 1000, 0.087


@dataclass
class Comparison:
    """How one back end's answers for one kind of rules compare with those `against`."""

    kind: str
    backend: str
    against: str
    queries: set[Query] = field(default_factory=set)
    errors: dict[torch.dtype, float] = field(default_factory=dict)  # The largest, samples apart.
    failures: dict[tuple[Query, torch.dtype], str] = field(default_factory=dict)

    def add(self, query: Query, case: Case, expected: Sequence[Tensor]) -> None:
        dtype = case.weights.terms.dtype
        self.queries.add(query)
        try:
            with forcing(self.backend):
                pairs = zip(_answers(query, case), expected, strict=True)
                error = max(_error(found, right) for found, right in pairs)
        except ConfigError:  # It was forced, and refused.
            self.failures[query, dtype] = "it cannot run here, as its warning explains"
            return
        except Exception as problem:  # A broken back end must not end the report that shows it.
            self.failures[query, dtype] = f"{type(problem).__name__}: {problem}"
            return
        limit = _SAMPLING_TOLERANCE if query is Query.SAMPLE else TOLERANCES[dtype]
        if query is not Query.SAMPLE:
            self.errors[dtype] = max(error, self.errors.get(dtype, 0.0))
        if error > limit:
            self.failures[query, dtype] = f"an error of {error:.2g}, above the limit of {limit:g}"


def compare(kind: str, device: torch.device) -> Iterator[Comparison]:
    """Run every query of `kind` on each back end that serves it, in each dtype of the device."""
    dtypes = dict.fromkeys([torch.float32, widest_float(device)])

    @functools.cache
    def expected(query: Query, size: Size, restricted: bool) -> list[Tensor]:
        case = Case.of(kind, size, restricted)
        with forcing(DEFINITION.name):
            trees = Enumeration(case) if size is _TINY else case.distribution()
            return [each.detach() for each in _reference(query, trees, case.leaves)]

    def run(name: str, against: str, size: Size) -> Comparison:
        comparison = Comparison(kind, name, against)
        for restricted, dtype, query in product([False, True], dtypes, QUERIES):
            case = Case.of(kind, size, restricted, device, dtype)
            _, weights = case.distribution()._for_decoding()
            if any(each.name == name and each.serves(query, weights) for each in BACKENDS):
                comparison.add(query, case, expected(query, size, restricted))
        return comparison

    yield run(DEFINITION.name, "enumeration", _TINY)
    for name in dict.fromkeys(backend.name for backend in BACKENDS):
        if name != DEFINITION.name or device.type != "cpu":
            comparison = run(name, "torch on the CPU", _SMALL)
            if comparison.queries:
                yield comparison


def _answers(query: Query, case: Case) -> Sequence[Tensor]:
    """Ask as a user would, so that `query` goes to the forced back end."""
    trees = case.distribution()
    if query is Query.DERIVABLE:  # Only a retry after underflow asks this.
        forest, weights = trees._for_decoding()
        backend, plan = choose(query, forest, weights)
        return [backend.derivable(plan, weights)]
    if query is Query.SAMPLE:
        device = trees.terms.device
        generator = torch.Generator("cpu" if device.type == "meta" else device).manual_seed(0)
        drawn = trees.sample((_SAMPLES,), generator=generator)
        return [drawn.to_chart(trees._n_symbols).sum(0, dtype=torch.int16) / _SAMPLES]
    return _reference(query, trees, case.leaves)


def _reference(
    query: Query, trees: ParseDistribution | Enumeration, leaves: Sequence[Tensor]
) -> Sequence[Tensor]:
    """Return what must agree. Trees count by their scores, since back ends may differ on ties."""

    def with_gradients(values: Tensor) -> list[Tensor]:
        factors = torch.linspace(1, 2, len(values), dtype=values.dtype).to(values.device)
        return [values, *torch.autograd.grad(values, leaves, factors, materialize_grads=True)]

    if query is Query.LOG_PARTITION:
        return with_gradients(trees.log_partition)
    if query is Query.SECOND_ORDER:
        return with_gradients(trees.entropy() + trees.label_marginals.square().sum((1, 2, 3)))
    if isinstance(trees, Enumeration) and query in _COUNTS:
        return [trees.best_scores(_COUNTS[query])]
    if isinstance(trees, ParseDistribution) and query in _COUNTS:
        return [trees.score(trees.topk(_COUNTS[query]))]
    if query is Query.SAMPLE:
        return [trees.label_marginals]
    with torch.no_grad():  # With a graph, the inside chart would always be the definition's.
        return [trees.inside if query is Query.LOG_CHART else trees.log_partition > -torch.inf]


def _error(found: Tensor, expected: Tensor) -> float:
    """Return the largest difference, which is relative above one. A NaN is infinitely wrong."""
    found, expected = found.detach().cpu().double(), expected.double()
    if found.shape != expected.shape:
        return torch.inf
    errors = ((found - expected).abs() / expected.abs().clamp_min(1)).where(found != expected, 0)
    return float(errors.nan_to_num(torch.inf, torch.inf).max())
