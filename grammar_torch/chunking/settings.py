"""What a chunker is asked to find, and how."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal, get_args

from grammar_torch.errors import ConfigError

Pattern = Literal["base-np", "subject-verb", "verb-object"]

MAX_CONTEXT = 8
PAPER_CONTEXT, PAPER_THRESHOLD = 3, 0.6
# Best in cross-validation on base noun phrases. It is low because selection also weeds out errors.
PROBABILITY_THRESHOLD = 0.25


@dataclass(frozen=True)
class ChunkerSettings:
    """The arguments of `train_chunker`, checked."""

    context: int = PAPER_CONTEXT
    threshold: float = PAPER_THRESHOLD
    learn_weights: bool = False
    frequent_words: int = 0
    pattern: Pattern | None = None
    labels: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.context, Integral) or not 0 <= self.context <= MAX_CONTEXT:
            raise ConfigError(
                f"context is {self.context!r}. Give a whole number from 0 to {MAX_CONTEXT}."
            )
        if not isinstance(self.threshold, Real) or not 0 <= self.threshold < 1:
            raise ConfigError(f"threshold is {self.threshold!r}. Give at least 0 and less than 1.")
        if not isinstance(self.frequent_words, Integral) or self.frequent_words < 0:
            raise ConfigError(
                f"frequent_words is {self.frequent_words!r}. Give a whole number, or 0 for none."
            )
        if self.pattern is not None:
            check_pattern(self.pattern)
        # Plain values, so that numpy's numbers and any sequence of labels can be stored as JSON.
        plain = {
            "context": int(self.context),
            "threshold": float(self.threshold),
            "learn_weights": bool(self.learn_weights),
            "frequent_words": int(self.frequent_words),
            "labels": label_tuple(self.labels),
        }
        for name, value in plain.items():
            object.__setattr__(self, name, value)


def check_pattern(pattern: str) -> None:
    if pattern not in get_args(Pattern):
        raise ConfigError(f"pattern is {pattern!r}. Choose {', '.join(get_args(Pattern))}.")


def label_tuple(labels: Sequence[str] | None) -> tuple[str, ...] | None:
    if labels is None:
        return None
    return (labels,) if isinstance(labels, str) else tuple(labels)
