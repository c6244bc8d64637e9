"""What a sentence's own brackets, labels, tags and non-phrases demand of each span of its tree."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from grammar_torch.corpus import Sentence, Span
from grammar_torch.grammar.codec import chains_of


class Demand(NamedTuple):
    """What is known of one span. `labels` must be among those of its chain, in this order."""

    is_phrase: bool | None = None
    labels: tuple[str, ...] = ()
    tag: str | None = None
    is_word: bool = False


Demands = Mapping[Span, Demand]


def demands_of(sentence: Sentence) -> dict[Span, Demand]:
    """Return the demand on each span that has one. The root is a phrase, whatever is said of it."""
    whole = (0, len(sentence))
    demands = {span: Demand(False) for span in sentence.non_phrases if span != whole}
    demands |= {span: Demand(True, labels) for span, labels in chains_of(sentence).items()}
    for at, tag in enumerate(sentence.tags or ()):
        demands[at, at + 1] = demands.get((at, at + 1), Demand())._replace(tag=tag)
    return {(i, j): each._replace(is_word=j - i == 1) for (i, j), each in demands.items()}


def holds(chain: Iterable[str | None], labels: Iterable[str | None]) -> bool:
    """Return whether `labels` are a subsequence of `chain`."""
    rest = iter(chain)
    return all(label in rest for label in labels)


class Forbidden(NamedTuple):
    """The symbols that some spans of a batch may not take."""

    places: Tensor  # [D, 3]: the row, the start and the end
    symbols: Tensor  # [D, S], True where forbidden

    @classmethod
    def by(
        cls, demands: Sequence[Demands], meeting: Callable[[Demand], Sequence[bool]]
    ) -> "Forbidden | None":
        """Return what each sentence's `demands` forbid, or None if they forbid nothing."""

        @cache
        def breaking(demand: Demand) -> Tensor | None:
            return None if all(flags := meeting(demand)) else ~torch.tensor(flags, device="cpu")

        found = {
            (row, *span): flags
            for row, each in enumerate(demands)
            for span, demand in each.items()
            if (flags := breaking(demand)) is not None
        }
        if not found:
            return None
        return cls(torch.tensor([*found], device="cpu"), torch.stack([*found.values()]))

    def narrowed(self, symbols: Sequence[int]) -> "Forbidden":
        """Return the same for a chart that has only these `symbols`."""
        return self._replace(symbols=self.symbols[:, list(symbols)])

    def span_scores(self, terms: Tensor) -> Tensor:
        """Return `[B, n+1, n+1]` or `[B, n+1, n+1, S]`, of 0 and -inf, for `terms [B, n, T]`."""
        batch, longest, _ = terms.shape
        flags = self.symbols[:, 0] if self.symbols.all() else self.symbols
        scores = terms.new_zeros(batch, longest + 1, longest + 1, *flags.shape[1:])
        scores[tuple(self.places.T)] = torch.where(flags, -torch.inf, 0.0).to(scores)
        return scores
