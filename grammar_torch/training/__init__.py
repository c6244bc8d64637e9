"""Lightning modules for EM and gradient training, and `induce`, which runs them.

Names load on first use, so that reading `Settings` costs neither torch's nor Lightning's start-up.
"""

from grammar_torch.runtime.lazy import lazy_names

__getattr__, __dir__, __all__ = lazy_names(__name__, __file__)
