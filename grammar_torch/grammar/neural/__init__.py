"""Grammars whose rule probabilities come from networks over symbol embeddings."""

from grammar_torch.grammar.neural.base import NeuralGrammar
from grammar_torch.grammar.neural.compound import CompoundPCFG
from grammar_torch.grammar.neural.contextual import ContextualGrammar
from grammar_torch.grammar.neural.pcfgs import LowRankPCFG, NeuralPCFG, SimplePCFG

__all__ = [
    "CompoundPCFG",
    "ContextualGrammar",
    "LowRankPCFG",
    "NeuralGrammar",
    "NeuralPCFG",
    "SimplePCFG",
]
