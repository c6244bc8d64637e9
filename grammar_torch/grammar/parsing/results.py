"""The result of parsing one sentence."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from grammar_torch.corpus import Sentence
from grammar_torch.errors import CorpusError, GrammarError, warn
from grammar_torch.grammar.parsing.output import format_tree
from grammar_torch.grammar.scorer import FALLBACKS
from grammar_torch.runtime.frozen import rebuildable

if TYPE_CHECKING:
    import nltk

NO_DERIVATION, TOO_LONG = "no derivation", "too long"
ONLY_PUNCTUATION, EMPTY = "only punctuation", "empty"


class ScoredTree(NamedTuple):
    """One of the k best trees, with the natural log of its joint probability with the sentence."""

    sentence: Sentence
    log_probability: float

    def __str__(self) -> str:
        return format_tree(self.sentence)


@rebuildable
@dataclass(frozen=True)
class Parse:
    """The result of parsing one sentence: its best tree, or the reason that it has none.

    A leaf keeps the input's tag if the grammar reads tags or was induced. Otherwise the leaf has
    the grammar's preterminal. As in NLTK, a terminal inside a longer written rule has no node.

    Attributes:
        sentence: The input's words with the best tree, or after a failure with one NOPARSE bracket.
        failure: Why there is no tree: "no derivation", "too long", "only punctuation" or "empty".
        fallback: The name of the fallback that found the tree, if one was needed.
        k_best: The most probable trees, best first. It is empty after minimum-risk decoding.
        log_probability: The sentence's natural log probability, if requested. It is -inf if the
            grammar has no derivation, even when a fallback found a tree.
    """

    sentence: Sentence
    failure: str | None = None
    fallback: str | None = None
    k_best: tuple[ScoredTree, ...] = ()
    log_probability: float | None = None

    def __str__(self) -> str:
        return format_tree(self.sentence)

    def _repr_svg_(self) -> str | None:
        return self.sentence._repr_svg_() if self.sentence.words else None


def tree_or_raise(parse: Parse) -> "nltk.Tree":
    """Return the parse as an `nltk.Tree`. Raise if it failed, and warn if it used a fallback."""
    words = " ".join(parse.sentence.words)
    if parse.failure == EMPTY:
        raise CorpusError("The sentence has no tokens. Give a list of one or more.")
    if parse.failure:
        raise GrammarError(f"No tree for {words!r}: {parse.failure}.")
    if parse.fallback:
        warn(
            f"The grammar has no derivation of {words!r}, so its tree is a guess, by the fallback "
            f"{parse.fallback!r}. To get no guesses, use parse_all(..., fallback=False).",
            stacklevel=3,
        )
    return parse.sentence.to_tree()


def count_fallbacks(parses: Sequence[Parse]) -> dict[str, int]:
    """Count the sentences that each fallback parsed, in the order in which they are tried."""
    counts = Counter(parse.fallback for parse in parses if parse.fallback)
    return dict.fromkeys(FALLBACKS, 0) | counts
