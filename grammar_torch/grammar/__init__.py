"""Modules that turn tokens into potentials, and what can be done with them."""

from grammar_torch.grammar.base import Decoder, Grammar, Posterior, Potentials
from grammar_torch.grammar.dressing import NO_PARSE
from grammar_torch.grammar.exchange import from_nltk, to_nltk, to_nltk_text
from grammar_torch.grammar.files import load_grammar
from grammar_torch.grammar.generation import generate
from grammar_torch.grammar.labeller import Labeller
from grammar_torch.grammar.labeller_training import train_labeller
from grammar_torch.grammar.neural import (
    CompoundPCFG,
    LowRankPCFG,
    NeuralGrammar,
    NeuralPCFG,
    SimplePCFG,
)
from grammar_torch.grammar.parsing import Parse, parse_corpus
from grammar_torch.grammar.productions import Production, Terminal
from grammar_torch.grammar.pruning import prune
from grammar_torch.grammar.scoring import GrammarReport, evaluate
from grammar_torch.grammar.sparse import SparsePCFG
from grammar_torch.grammar.summary import GrammarSummary, summarise
from grammar_torch.grammar.table import PCFG
from grammar_torch.grammar.tabular import TabularGrammar
from grammar_torch.grammar.treebank import treebank_grammar

__all__ = [
    "NO_PARSE",
    "PCFG",
    "CompoundPCFG",
    "Decoder",
    "Grammar",
    "GrammarReport",
    "GrammarSummary",
    "Labeller",
    "LowRankPCFG",
    "NeuralGrammar",
    "NeuralPCFG",
    "Parse",
    "Posterior",
    "Potentials",
    "Production",
    "SimplePCFG",
    "SparsePCFG",
    "TabularGrammar",
    "Terminal",
    "evaluate",
    "from_nltk",
    "generate",
    "load_grammar",
    "parse_corpus",
    "prune",
    "summarise",
    "to_nltk",
    "to_nltk_text",
    "train_labeller",
    "treebank_grammar",
]
