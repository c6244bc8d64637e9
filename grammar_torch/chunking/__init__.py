"""Shallow patterns, recognised from pieces of remembered examples."""

from grammar_torch.chunking.chunker import Chunker, load_chunker, train_chunker
from grammar_torch.chunking.covers import CoverStatistics
from grammar_torch.chunking.explanation import Explanation, Tile
from grammar_torch.chunking.extraction import extract_patterns
from grammar_torch.chunking.precision_recall import ChunkScores, PatternCounts, chunk_scores
from grammar_torch.chunking.settings import ChunkerSettings
from grammar_torch.chunking.tuning import (
    Trial,
    Trials,
    cross_validate,
    learning_curve,
    recall_precision_curve,
)

__all__ = [
    "ChunkScores",
    "Chunker",
    "ChunkerSettings",
    "CoverStatistics",
    "Explanation",
    "PatternCounts",
    "Tile",
    "Trial",
    "Trials",
    "chunk_scores",
    "cross_validate",
    "extract_patterns",
    "learning_curve",
    "load_chunker",
    "recall_precision_curve",
    "train_chunker",
]
