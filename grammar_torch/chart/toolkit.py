"""The door to the chart for `grammar` and `training`: what they need beyond its public names.

These names are not public, and may change in any release.
"""

from grammar_torch.chart.backends.extremes import require_in_range
from grammar_torch.chart.backends.gold_trees import gold_tree_sums
from grammar_torch.chart.definition.gold_trees import GoldNodes
from grammar_torch.chart.definition.layout import pad_tokens
from grammar_torch.chart.distribution import constrained, kept_log_partition
from grammar_torch.chart.inputs.arguments import as_tensor, checked_grammar, checked_lengths
from grammar_torch.chart.inputs.gradients import recording
from grammar_torch.chart.inputs.targets import EMPTY
from grammar_torch.chart.numerics import log_math
from grammar_torch.chart.pruned.forests import (
    Array,
    Blocks,
    BlockWeights,
    Forests,
    SpanFactors,
    Tokens,
)
from grammar_torch.chart.pruned.passes import list_edges, refine, sum_unpruned
from grammar_torch.chart.queries.decoding import minimum_risk
from grammar_torch.chart.queries.prefix.batch import Prefixes, log_prefixes
from grammar_torch.chart.queries.prefix.completion import Completer
from grammar_torch.chart.queries.prefix.incremental import PrefixChart
from grammar_torch.chart.queries.prefix.prediction import PrefixGrammar, closure
from grammar_torch.chart.queries.prefix.totals import least_fixed_point
from grammar_torch.chart.rules.chained import ChainedRules
from grammar_torch.chart.schedule.blocks import count_cells
from grammar_torch.kernels.cpu.cache import seconds_waited
