"""Pictures. Each function returns a matplotlib Figure, which shows itself in a notebook."""

from typing import TYPE_CHECKING

from grammar_torch.lazy import lazy_names

# Type checkers and editors read the first branch, and Python runs the second.
if TYPE_CHECKING:
    from grammar_torch.plots.chunking import (
        plot_learning_curve as plot_learning_curve,
        plot_recall_precision as plot_recall_precision,
    )
    from grammar_torch.plots.clustering import (
        plot_dendrogram as plot_dendrogram,
        plot_merge_curves as plot_merge_curves,
    )
    from grammar_torch.plots.curves import plot_curves as plot_curves
    from grammar_torch.plots.spans import plot_span_marginals as plot_span_marginals
    from grammar_torch.plots.surprisal import plot_surprisal as plot_surprisal
    from grammar_torch.plots.trees import plot_tree as plot_tree
else:
    __all__, __getattr__, __dir__ = lazy_names(
        __name__,
        {
            "chunking": ["plot_learning_curve", "plot_recall_precision"],
            "clustering": ["plot_dendrogram", "plot_merge_curves"],
            "curves": ["plot_curves"],
            "spans": ["plot_span_marginals"],
            "surprisal": ["plot_surprisal"],
            "trees": ["plot_tree"],
        },
    )
