"""Learn context-free grammars from fully, partly or un-bracketed text.

Names load on first use, so importing the package costs neither torch's nor Lightning's start-up.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_NAMES_BY_MODULE = {
    "errors": ["GrammarTorchError", "GrammarTorchWarning"],
    "corpus": [
        "Bracket",
        "Corpus",
        "Preprocessing",
        "Sentence",
        "Vocabulary",
        "read_corpus",
        "write_corpus",
    ],
    "chart": [
        "Derivations",
        "LowRankRules",
        "ParseDistribution",
        "SparseRules",
        "TreeCRF",
        "bracket_loss",
        "bracket_mask",
        "crossing_counts",
    ],
    "chunking": ["Chunker", "chunk_scores", "extract_patterns", "load_chunker", "train_chunker"],
    "grammar": ["Grammar", "PCFG", "evaluate", "load_grammar"],
    "training": ["induce"],
}
_MODULE_BY_NAME = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}

__all__ = sorted(_MODULE_BY_NAME)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_BY_NAME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_BY_NAME[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
