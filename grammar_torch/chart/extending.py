"""The door to the chart for `compat`: what a distribution class of its own is built from.

These names are not public, and may change in any release.
"""

from grammar_torch.chart.batch import query
from grammar_torch.chart.inputs.arguments import as_tensor, checked_scores, summing_dtype
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.interop.expanded import Expandable
from grammar_torch.chart.interop.query_cache import cached
from grammar_torch.chart.interop.transforms import opaque, opaque_and_random, sealed
from grammar_torch.chart.numerics import log_math
from grammar_torch.chart.queries import decoding
from grammar_torch.chart.queries.other_semirings import GumbelCRF
from grammar_torch.chart.rules.base import pick
from grammar_torch.chart.schedule.brackets import Brackets, Lengths, span_mask
