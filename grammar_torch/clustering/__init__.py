"""Name brackets by grouping them by context (Theeramunkong and Okumura 1996)."""

from grammar_torch.clustering.acquisition import cluster_brackets
from grammar_torch.clustering.agglomeration import Merge
from grammar_torch.clustering.pair_scores import PairScores
from grammar_torch.clustering.reference import read_grouping
from grammar_torch.clustering.result import Clustering, Group
from grammar_torch.clustering.rounds import Round

__all__ = [
    "Clustering",
    "Group",
    "Merge",
    "PairScores",
    "Round",
    "cluster_brackets",
    "read_grouping",
]
