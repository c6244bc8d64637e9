"""What a corpus holds, in figures."""

import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from itertools import chain
from typing import Any

from grammar_torch.corpus.extras import KINDS, kind_of, listed_names
from grammar_torch.corpus.sentence import Sentence, Terminals
from grammar_torch.display.markup import html_text

_LISTED = 10


@dataclass(frozen=True)
class CorpusSummary:
    """`brackets` counts the distinct spans that are longer than a token and not a whole sentence.

    `bracketed_percent` compares that with binary trees, which have n - 2 such spans each.
    `extras` counts the sentences that have each extra, as in `{"per_token": {"lemma": 12}}`.
    """

    format: str | None
    sentences: int
    tokens: int
    terminals: str
    distinct_terminals: int
    min_length: int
    median_length: float
    mean_length: float
    max_length: int
    brackets: int
    bracketed_percent: float
    fully_bracketed_sentences: int
    unbracketed_sentences: int
    commonest_terminals: dict[str, int]
    commonest_labels: dict[str, int]
    extras: dict[str, dict[str, int]] = field(default_factory=dict)

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        return "\n".join(f"{name:21}{value}" for name, value in self._rows().items())

    def _repr_html_(self) -> str:
        rows = (
            f"<tr><th>{name}</th><td>{html_text(value)}</td></tr>"
            for name, value in self._rows().items()
        )
        return f"<table>{''.join(rows)}</table>"

    def _rows(self) -> dict[str, str]:
        return {
            "format": self.format or "none",
            "sentences": f"{self.sentences:,}",
            "tokens": f"{self.tokens:,}",
            "terminals": f"{self.terminals}, {self.distinct_terminals:,} distinct",
            "length": f"{self.min_length:,} to {self.max_length:,} tokens, "
            f"median {self.median_length:g}, mean {self.mean_length:.1f}",
            "brackets": f"{self.brackets:,}, {self.bracketed_percent:.1f}% of a binary tree's",
            "binary trees": f"{self.fully_bracketed_sentences:,} of the sentences",
            "unbracketed": f"{self.unbracketed_sentences:,} of the sentences",
            "commonest terminals": " ".join(self.commonest_terminals),
            "commonest labels": " ".join(self.commonest_labels) or "none",
            **{f"extras {kind.replace('_', ' ')}": self._listed(kind) for kind in self.extras},
        }

    def _listed(self, kind: str) -> str:
        counts = self.extras[kind]
        rarest = min(counts, key=counts.__getitem__)
        if counts[rarest] == self.sentences:
            return listed_names(counts)
        return f"{listed_names(counts)} ({rarest!r} is in only {counts[rarest]:,} of the sentences)"


def summarise(
    sentences: Sequence[Sentence], terminals: Terminals, format: str | None
) -> CorpusSummary:
    lengths = [len(sentence) for sentence in sentences]
    present = [sum(j - i < len(sentence) for i, j in sentence.spans) for sentence in sentences]
    possible = [max(length - 2, 0) for length in lengths]
    tokens = Counter(chain.from_iterable(sentence.tokens(terminals) for sentence in sentences))
    labels = Counter(label for sentence in sentences for _, _, label in sentence.brackets if label)
    extras: dict[str, Counter[str]] = {kind: Counter() for kind in KINDS}
    for sentence in sentences:
        for name, value in sentence.extras.items():
            extras[kind_of(value)][name] += 1
    pairs = list(zip(present, possible, strict=True))
    return CorpusSummary(
        format=format,
        sentences=len(sentences),
        tokens=sum(lengths),
        terminals=terminals,
        distinct_terminals=len(tokens),
        min_length=min(lengths, default=0),
        median_length=statistics.median(lengths or [0]),
        mean_length=statistics.fmean(lengths or [0]),
        max_length=max(lengths, default=0),
        brackets=sum(present),
        bracketed_percent=100 * sum(present) / sum(possible) if any(possible) else 100.0,
        fully_bracketed_sentences=sum(has >= needs for has, needs in pairs),
        unbracketed_sentences=sum(has == 0 < needs for has, needs in pairs),
        commonest_terminals=dict(tokens.most_common(_LISTED)),
        commonest_labels=dict(labels.most_common(_LISTED)),
        extras={kind: dict(counts) for kind, counts in extras.items() if counts},
    )
