"""The errors and the warning that bad input raises. Each message names the place and the cure."""

import warnings
from contextlib import AbstractContextManager

__all__ = [
    "ChartError",
    "ConfigError",
    "CorpusError",
    "GrammarError",
    "GrammarTorchError",
    "GrammarTorchWarning",
    "LimitError",
    "ModelFileError",
    "TrainingError",
    "is_out_of_memory",
]

# How torch's allocators, C++, the dynamic loader and the system say it.
_NO_MEMORY = (
    *("out of memory", "allocate memory", "not enough memory", "bad_alloc", "alloc_failed"),
    *("failed to map segment",),
)


class GrammarTorchError(ValueError):
    """Bad input. The command line prints the message and exits with status 2."""


class CorpusError(GrammarTorchError):
    """Text that cannot be read, written or compared as asked."""


class GrammarError(GrammarTorchError):
    """A grammar that cannot be built, converted or used as asked."""


class ModelFileError(GrammarTorchError):
    """A stored grammar, chunker or checkpoint that is damaged, foreign or too new."""


class ChartError(GrammarTorchError):
    """Scores, lengths or brackets that do not describe a batch of sentences."""


class ExtremeScoreError(ChartError):
    """Scores so far from zero that rounding would make the answer wrong."""


class ConfigError(GrammarTorchError):
    """A setting that is unknown, out of range, or at odds with another."""


class LimitError(GrammarTorchError):
    """Input past a documented limit, refused before it exhausts time or memory."""


class TrainingError(GrammarTorchError):
    """A loss or a gradient stopped being finite, or a process of the run was lost."""


class GrammarTorchWarning(UserWarning):
    """Something was guessed, skipped or left unparsed, and the work went on."""


def is_out_of_memory(error: BaseException) -> bool:
    """Most libraries have no class for it, and only their words tell."""
    is_worded = isinstance(error, RuntimeError | OSError | ImportError)
    return isinstance(error, MemoryError) or (
        is_worded and any(words in str(error).lower() for words in _NO_MEMORY)
    )


def warn(message: str, stacklevel: int = 2) -> None:
    """Issue a `GrammarTorchWarning`. `stacklevel` counts from the caller, as in `warnings.warn`."""
    warnings.warn(message, GrammarTorchWarning, stacklevel=stacklevel + 1)


def ignoring_warnings() -> AbstractContextManager[None]:
    """Return a context that suppresses this package's warnings, for work that would repeat them."""
    return warnings.catch_warnings(action="ignore", category=GrammarTorchWarning)
