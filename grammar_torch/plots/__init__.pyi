# The package's public names. Type checkers read this file, and so does `lazy_names`.

from . import (
    chunking as chunking,
    clustering as clustering,
    curves as curves,
    reliability as reliability,
    runs as runs,
    spans as spans,
    surprisal as surprisal,
    trees as trees,
)
from .chunking import (
    plot_learning_curve as plot_learning_curve,
    plot_pattern_lengths as plot_pattern_lengths,
    plot_recall_precision as plot_recall_precision,
)
from .clustering import (
    plot_dendrogram as plot_dendrogram,
    plot_merge_curves as plot_merge_curves,
    plot_merge_distances as plot_merge_distances,
)
from .curves import plot_curves as plot_curves
from .reliability import plot_reliability as plot_reliability
from .runs import plot_runs as plot_runs
from .spans import plot_span_marginals as plot_span_marginals
from .surprisal import plot_surprisal as plot_surprisal
from .trees import plot_tree as plot_tree
