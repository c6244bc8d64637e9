"""Brackets scored against brackets. Scores are percentages, and a parse of None is a failure."""

from grammar_torch.display.tables import Table, TableReport
from grammar_torch.evaluation.baselines import baseline
from grammar_torch.evaluation.bracketing import BracketingScores, bracketing_scores
from grammar_torch.evaluation.evalb_params import EvalbParams
from grammar_torch.evaluation.evalb_report import EvalbReport, EvalbSummary
from grammar_torch.evaluation.evalb_scoring import evalb
from grammar_torch.evaluation.reliability import Reliability
from grammar_torch.evaluation.report import BracketReport, compare_brackets
from grammar_torch.evaluation.tree_files import read_pair
from grammar_torch.evaluation.unlabelled import (
    LabelRecall,
    UnlabelledF1,
    recall_by_label,
    unlabelled_f1,
)

__all__ = [
    "BracketReport",
    "BracketingScores",
    "EvalbParams",
    "EvalbReport",
    "EvalbSummary",
    "LabelRecall",
    "Reliability",
    "Table",
    "TableReport",
    "UnlabelledF1",
    "baseline",
    "bracketing_scores",
    "compare_brackets",
    "evalb",
    "read_pair",
    "recall_by_label",
    "unlabelled_f1",
]
