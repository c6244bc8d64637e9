"""Labelled brackets in training: which symbols a label names, and the span scores that say so.

A label names the symbol of that name, and subcategories such as `NP_1`. The brackets of a label
that names no symbol count as unlabelled. With `bracket_penalty`, a wrong symbol costs as much as a
crossing. Of a unary chain only the top label counts, and it is matched with the top of the
grammar's own chain.

A label on a single token counts only if one of its symbols emits tokens.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from grammar_torch.corpus import Sentence, Span
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.errors import ConfigError, warn
from grammar_torch.training.fields import refuse_unknown

_SUBCATEGORY = re.compile(r"_\d+$")


class ChartSizes(NamedTuple):
    """The first `nonterminals` symbols have binary rules, and those from `first_emitter` emit."""

    nonterminals: int
    first_emitter: int


class LabelSymbols:
    """The symbols that each label allows on its span.

    Args:
        symbols: The names of the grammar's S symbols. `NP` and `NP_1` both belong to the label NP.
        listed: Labels that name other symbols, each with their names or numbers.
    """

    def __init__(self, symbols: Sequence[str], listed: Mapping[str, Any]) -> None:
        self.symbols = symbols
        self.by_label: dict[str, list[int]] = {}
        for number, name in enumerate(symbols):
            for label in {name, _SUBCATEGORY.sub("", name)}:
                self.by_label.setdefault(label, []).append(number)
        for label, given in listed.items():
            named = list(given) if isinstance(given, list | tuple | set | range) else [given]
            if not named:
                raise ConfigError(f"label_symbols gives {label} no symbol. List some, or drop it.")
            self.by_label[label] = [self._number(label, each) for each in named]
        self._labels = set(listed)  # With those of the corpus, after `read`.
        self.sizes: ChartSizes | None = None  # Only a forward pass can show them.
        self._has_warned = False

    def read(self, sentences: Iterable[Sentence]) -> None:
        """Note the labels of `sentences`. Raise if none names a symbol, and warn if some do not."""
        labels = {label for sentence in sentences for label in top_labels(sentence).values()}
        self._labels |= labels & self.by_label.keys()
        if not labels:
            raise ConfigError("labelled is set, but no bracket has a label. Give some, or drop it.")
        if unknown := sorted(labels - self.by_label.keys()):
            message = (
                f"The labels {', '.join(unknown)} name none of the symbols "
                f"({' '.join(self.symbols[:6])} …). Give them some in label_symbols"
            )
            if len(unknown) == len(labels):
                raise ConfigError(f"{message}.")
            warn(f"{message}, or their spans may take any symbol.")

    def span_scores(self, items: Sequence[EncodedSentence], cost: float) -> Tensor | None:
        """Return `[B, n+1, n+1, S]` on the CPU, with -`cost` where a label rules a symbol out.

        A label on one token counts only if one of its symbols emits tokens. A longer span that is
        no phrase may take only a symbol that no label names, if there is one. Those are the
        `non_phrases`, and a full tree's spans without a bracket. The result is None if none counts.
        """
        nonterminals, first_emitter = self.sizes or (len(self.symbols), 0)
        spans: dict[str, list[tuple[int, int, int]]] = {}
        for row, item in enumerate(items):
            for (start, end), label in top_labels(item.seen).items():
                named = self.by_label.get(label)
                if named and (end - start > 1 or max(named) >= first_emitter):
                    spans.setdefault(label, []).append((row, start, end))
        has_non_phrases = any(item.seen.non_phrases for item in items)
        if not (spans or has_non_phrases):
            return None
        side = max(len(item.token_ids) for item in items) + 1
        scores = torch.zeros(len(items), side, side, len(self.symbols), device="cpu")
        taken = sorted({symbol for label in self._labels for symbol in self.by_label[label]})
        if sum(symbol < nonterminals for symbol in taken) < nonterminals:
            is_no_phrase = torch.zeros(scores.shape[:3], dtype=torch.bool, device="cpu")
            for row, item in zip(is_no_phrase, items, strict=True):
                if item.is_full_tree:
                    row.fill_(True).triu_(2)
                    row[tuple(zip((0, len(item.seen)), *item.seen.spans, strict=True))] = False
                for start, end in item.seen.non_phrases:
                    row[start, end] = 1 < end - start < len(item.seen)
            scores[..., taken] = scores[..., :1].masked_fill(is_no_phrase[..., None], -cost)
        elif has_non_phrases and not self._has_warned:
            self._has_warned = True
            warn("A label names each nonterminal, so the rejected spans go unused. Add some more.")
        for label, places in spans.items():
            by_symbol = scores.new_full((len(self.symbols),), -cost)
            by_symbol[self.by_label[label]] = 0
            scores[tuple(torch.tensor(places, device="cpu").T)] = by_symbol
        return scores

    def _number(self, label: str, symbol: Any) -> int:
        if isinstance(symbol, str):
            refuse_unknown([symbol], self.symbols, f"symbol, for the label {label},")
            return self.symbols.index(symbol)
        if type(symbol) is not int or not 0 <= symbol < len(self.symbols):
            raise ConfigError(
                f"label_symbols gives {label} the symbol {symbol!r}. Give a symbol's name, or its "
                f"number from 0 to {len(self.symbols) - 1}."
            )
        return symbol


def top_labels(sentence: Sentence) -> dict[Span, str]:
    """Return the label of each labelled span. Of a unary chain, the chart holds only the top."""
    return {(start, end): label for start, end, label in reversed(sentence.brackets) if label}


def named_after_labels(
    symbols: Sequence[str], nonterminals: int, sentences: Iterable[Sentence]
) -> tuple[str, ...]:
    """Return `symbols`, with one of the first `nonterminals` renamed for each label of phrases."""
    spans = (pair for sentence in sentences for pair in top_labels(sentence).items())
    labels = sorted({label for (start, end), label in spans if end - start > 1})
    if LabelSymbols(symbols, {}).by_label.keys() & labels:
        return tuple(symbols)  # The grammar has names of its own.
    if len(labels) > nonterminals:
        raise ConfigError(
            f"The corpus has {len(labels)} labels, and the grammar only {nonterminals} "
            f"nonterminals. Give at least {len(labels)}, or share them out with label_symbols."
        )
    return (*labels, *symbols[len(labels) :])
