"""The kinds of binary rules: a dense tensor, low-rank factors, a sparse list, or no weights."""

from grammar_torch.chart.rules.algebra import Role, RuleAlgebra
from grammar_torch.chart.rules.base import Rules
from grammar_torch.chart.rules.dense import DenseRules
from grammar_torch.chart.rules.low_rank import LowRankRules
from grammar_torch.chart.rules.spans import SpanRules
from grammar_torch.chart.rules.sparse import SparseRules

__all__ = ["DenseRules", "LowRankRules", "Role", "RuleAlgebra", "Rules", "SpanRules", "SparseRules"]
