"""Modules that turn tokens into potentials, and what can be done with them."""

from grammar_torch.grammar.base import Decoder, Grammar, Posterior, Potentials
from grammar_torch.grammar.files import load_grammar
from grammar_torch.grammar.table import PCFG
from grammar_torch.grammar.tabular import TabularGrammar

__all__ = [
    "PCFG",
    "Decoder",
    "Grammar",
    "Posterior",
    "Potentials",
    "TabularGrammar",
    "load_grammar",
]
