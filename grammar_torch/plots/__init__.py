"""Pictures. Each function returns a matplotlib Figure, which shows itself in a notebook.

Every plot takes `ax`, a matplotlib Axes to draw on, and then returns that Axes's figure. A plot of
several panels takes a list or array with an Axes for each panel, row by row. It also takes a single
subplot, which it replaces by its panels. Make your figure with `layout="constrained"`, so that the
titles and legends fit.
"""

from grammar_torch.runtime.lazy import lazy_names

__getattr__, __dir__, __all__ = lazy_names(__name__, __file__)
