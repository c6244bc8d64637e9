"""Name brackets by grouping them by context (Theeramunkong and Okumura 1996)."""

from grammar_torch.clustering.acquisition import cluster_brackets
from grammar_torch.clustering.merging import Merge
from grammar_torch.clustering.reference import read_grouping
from grammar_torch.clustering.result import Clustering, Group
from grammar_torch.clustering.rounds import Round
from grammar_torch.clustering.scores import PairScores

__all__ = [
    "Clustering",
    "Group",
    "Merge",
    "PairScores",
    "Round",
    "cluster_brackets",
    "read_grouping",
]
