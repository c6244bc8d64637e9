"""Text only: sentences, corpora, their readers and writers, transforms and vocabularies."""

from grammar_torch.corpus.brackets import Bracket
from grammar_torch.corpus.corpus import BracketMode, Corpus
from grammar_torch.corpus.detection.catalogue import FORMATS
from grammar_torch.corpus.extras import PerSpan, PerToken
from grammar_torch.corpus.formats import WRITERS
from grammar_torch.corpus.io.byte_decoding import read_text
from grammar_torch.corpus.io.reading import read_corpus
from grammar_torch.corpus.io.writing import format_sentence, write_corpus
from grammar_torch.corpus.preprocessing import Preprocessing
from grammar_torch.corpus.punctuation import is_punctuation
from grammar_torch.corpus.sentence import Sentence, Span, Terminals
from grammar_torch.corpus.summary import CorpusSummary
from grammar_torch.corpus.vocabulary import UNKNOWN, Vocabulary

READ_FORMATS = tuple(sorted(FORMATS))
WRITE_FORMATS = tuple(WRITERS)

__all__ = [
    "READ_FORMATS",
    "UNKNOWN",
    "WRITE_FORMATS",
    "Bracket",
    "BracketMode",
    "Corpus",
    "CorpusSummary",
    "PerSpan",
    "PerToken",
    "Preprocessing",
    "Sentence",
    "Span",
    "Terminals",
    "Vocabulary",
    "format_sentence",
    "is_punctuation",
    "read_corpus",
    "read_text",
    "write_corpus",
]
