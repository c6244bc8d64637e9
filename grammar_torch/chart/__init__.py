"""The chart: schedules, semirings, the inside pass, and the distribution over derivations."""

from grammar_torch.chart.backends.selection import use_kernels
from grammar_torch.chart.batch import ExpectedCounts
from grammar_torch.chart.corpus_plan import CorpusBatch, plan_batches
from grammar_torch.chart.crf import TreeCRF, bracket_loss
from grammar_torch.chart.distribution import ParseDistribution, SemiringResult
from grammar_torch.chart.inputs.derivations import Derivations
from grammar_torch.chart.inputs.targets import TreeTargets
from grammar_torch.chart.rules import LowRankRules, Rules, SparseRules
from grammar_torch.chart.schedule.brackets import bracket_mask, crossing_counts
from grammar_torch.chart.schedule.budgets import length_batches
from grammar_torch.runtime.synchronisation import without_sync

__all__ = [
    "CorpusBatch",
    "Derivations",
    "ExpectedCounts",
    "LowRankRules",
    "ParseDistribution",
    "Rules",
    "SemiringResult",
    "SparseRules",
    "TreeCRF",
    "TreeTargets",
    "bracket_loss",
    "bracket_mask",
    "crossing_counts",
    "length_batches",
    "plan_batches",
    "use_kernels",
    "without_sync",
]
