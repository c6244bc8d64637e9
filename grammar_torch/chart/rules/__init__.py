"""How two child vectors become a parent vector: a dense tensor, low-rank factors, or a list."""

from grammar_torch.chart.rules.base import Combiner, Rules
from grammar_torch.chart.rules.dense import DenseRules
from grammar_torch.chart.rules.low_rank import LowRankRules
from grammar_torch.chart.rules.sparse import SparseRules

__all__ = ["Combiner", "DenseRules", "LowRankRules", "Rules", "SparseRules"]
