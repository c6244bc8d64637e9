"""Learn context-free grammars from fully, partly or un-bracketed text.

Names load on first use, so importing the package costs neither torch's nor Lightning's start-up.
"""

from grammar_torch.runtime.lazy import lazy_names

__version__ = "0.3.0"

__getattr__, __dir__, __all__ = lazy_names(__name__, __file__)
