"""Text only: sentences, corpora, their readers and writers, transforms and vocabularies."""

from grammar_torch.corpus.corpus import BracketMode, Corpus
from grammar_torch.corpus.preprocessing import Preprocessing
from grammar_torch.corpus.punctuation import is_punctuation
from grammar_torch.corpus.sentence import Bracket, Sentence, Span, Terminals
from grammar_torch.corpus.summary import CorpusSummary
from grammar_torch.corpus.vocabulary import UNKNOWN, Vocabulary

__all__ = [
    "UNKNOWN",
    "Bracket",
    "BracketMode",
    "Corpus",
    "CorpusSummary",
    "Preprocessing",
    "Sentence",
    "Span",
    "Terminals",
    "Vocabulary",
    "is_punctuation",
]
