"""The grammar classes, and the functions that parse with, evaluate, prune and convert them."""

from grammar_torch.evaluation.spans import NO_PARSE
from grammar_torch.grammar.cfg.productions import Production, Terminal
from grammar_torch.grammar.cfg.rule_summary import GrammarSummary
from grammar_torch.grammar.codec import TreeCodec
from grammar_torch.grammar.file_format.registry import register_grammar
from grammar_torch.grammar.labeller import Labeller
from grammar_torch.grammar.models.base import Grammar, TabularGrammar
from grammar_torch.grammar.models.dense import PCFG
from grammar_torch.grammar.models.encoder.grammar import EncoderGrammar
from grammar_torch.grammar.models.ensemble import Ensemble
from grammar_torch.grammar.models.neural.base import NeuralGrammar
from grammar_torch.grammar.models.neural.compound import CompoundPCFG
from grammar_torch.grammar.models.neural.contextual import ContextualGrammar
from grammar_torch.grammar.models.neural.pcfgs import LowRankPCFG, NeuralPCFG, SimplePCFG
from grammar_torch.grammar.models.sparse import SparsePCFG
from grammar_torch.grammar.models.treebank.grammar import TreebankGrammar
from grammar_torch.grammar.outputs import ModelOutput, Potentials
from grammar_torch.grammar.parsing.confidence import Confidence, least_sure
from grammar_torch.grammar.parsing.parse import parse_corpus
from grammar_torch.grammar.parsing.results import Parse
from grammar_torch.grammar.prediction.language_model import PrefixScores
from grammar_torch.grammar.prediction.state import NextToken, PrefixState
from grammar_torch.grammar.prediction.surprisal import Surprisal
from grammar_torch.grammar.prior.text_prior import TextPrior
from grammar_torch.grammar.scorer import Decoder, Posterior
from grammar_torch.grammar.tools.asking import Question, ask
from grammar_torch.grammar.tools.generation import generate
from grammar_torch.grammar.tools.labeller_training import train_labeller
from grammar_torch.grammar.tools.loading import load_grammar
from grammar_torch.grammar.tools.nltk_exchange import from_nltk, to_nltk, to_nltk_text
from grammar_torch.grammar.tools.pruning import prune
from grammar_torch.grammar.tools.report import GrammarReport, evaluate
from grammar_torch.grammar.tools.summarise import summarise
from grammar_torch.grammar.tools.treebank_grammar import treebank_grammar

__all__ = [
    "NO_PARSE",
    "PCFG",
    "CompoundPCFG",
    "Confidence",
    "ContextualGrammar",
    "Decoder",
    "EncoderGrammar",
    "Ensemble",
    "Grammar",
    "GrammarReport",
    "GrammarSummary",
    "Labeller",
    "LowRankPCFG",
    "ModelOutput",
    "NeuralGrammar",
    "NeuralPCFG",
    "NextToken",
    "Parse",
    "Posterior",
    "Potentials",
    "PrefixScores",
    "PrefixState",
    "Production",
    "Question",
    "SimplePCFG",
    "SparsePCFG",
    "Surprisal",
    "TabularGrammar",
    "Terminal",
    "TextPrior",
    "TreeCodec",
    "TreebankGrammar",
    "ask",
    "evaluate",
    "from_nltk",
    "generate",
    "least_sure",
    "load_grammar",
    "parse_corpus",
    "prune",
    "register_grammar",
    "summarise",
    "to_nltk",
    "to_nltk_text",
    "train_labeller",
    "treebank_grammar",
]
