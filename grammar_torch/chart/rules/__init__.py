"""How two child vectors become a parent vector: by a tensor, factors, a list, or freely."""

from grammar_torch.chart.rules.base import Combiner, Rules
from grammar_torch.chart.rules.dense import DenseRules
from grammar_torch.chart.rules.low_rank import LowRankRules
from grammar_torch.chart.rules.spans import SpanRules
from grammar_torch.chart.rules.sparse import SparseRules

__all__ = ["Combiner", "DenseRules", "LowRankRules", "Rules", "SpanRules", "SparseRules"]
