"""Record which back end runs which pass."""

from contextlib import contextmanager
from typing import NamedTuple

import pytest

from grammar_torch.chart.backends.selection import BACKENDS

PASSES = """inside outside tangent tangent_outside viterbi derivable log_chart sample exact_inside
exact_chart"""


class Pass(NamedTuple):
    backend: str
    name: str
    dtype: str
    sentences: int


@contextmanager
def recording_passes():
    """Yield a list that gains a `Pass` whenever one of the package's back ends has run one."""
    made, running = [], []

    def spy_on(backend, name, method):
        def spy(plan, weights, *rest):
            running.append(name)
            try:
                result = method(plan, weights, *rest)
            finally:
                running.pop()
            if not running:  # One pass may be built from another.
                found = rest[0].value if "outside" in name else getattr(result, "value", result)
                sentences = len(found[1] if isinstance(found, tuple) else found)
                made.append(Pass(backend.name, name, str(weights.terms.dtype)[6:], sentences))
            return result

        return spy

    with pytest.MonkeyPatch.context() as patch:
        for backend in BACKENDS:
            for name in PASSES.split():
                if method := getattr(backend, name, None):
                    patch.setitem(vars(backend), name, spy_on(backend, name, method))
        yield made
