"""Pictures. Each function returns a matplotlib Figure, which shows itself in a notebook."""

from grammar_torch.runtime.lazy import lazy_names

__getattr__, __dir__, __all__ = lazy_names(__name__, __file__)
