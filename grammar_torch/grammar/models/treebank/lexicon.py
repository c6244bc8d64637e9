"""P(word | tag subcategory), with room for rare and unseen words.

A class takes its tags and subcategories from the words that fit it, and its probability from the
words that were seen once. A word seen at most 100 times may also take its class's other tags.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from grammar_torch.grammar.cfg.estimation import sum_by
from grammar_torch.grammar.models.treebank.layout import offsets_of, ragged

# Each of these is a number of imaginary observations, which are added to the real ones.
_NEW_TAGS = 0.15  # Of a word, under the tags of its class.
_WORD_SUBCATEGORIES = 3.0  # Of a word under one tag, in the subcategories that its class has there.
_CLASS_TAGS = 4.0  # Of words in a class, under the tags of all words.
_CLASS_SUBCATEGORIES = 8.0  # Of words in a class under one tag, in the subcategories of all.
#: A word that is commoner than this has only the tags that it was seen with.
_MOST_WITH_NEW_TAGS = 100


class Support(NamedTuple):
    """Some L pairs of a word and a tag's symbol, sorted. The T symbols count from 0."""

    words: Tensor  # [L]
    symbols: Tensor  # [L]


class Lexicon(nn.Module):
    """A sparse table of the words that were seen, and a row for each of K word classes.

        P(word | symbol) = seen[word, symbol] + backoff[word] · shares[classes[word], symbol]

    A class is a token too, which stands for the unseen words of its shape. So each symbol's
    probabilities sum to one over words and classes.
    """

    words: Tensor  # [L]: with `symbols`, the `Support` of `seen`
    symbols: Tensor  # [L]
    seen: Tensor  # [L]
    classes: Tensor  # [V]. The K classes are the first tokens, and each is its own class.
    backoff: Tensor  # [V]
    shares: Tensor  # [K, T]

    def __init__(
        self,
        words: Tensor,
        symbols: Tensor,
        seen: Tensor,
        classes: Tensor,
        backoff: Tensor,
        shares: Tensor,
    ) -> None:
        super().__init__()
        given = {"words": words, "symbols": symbols, "seen": seen, "classes": classes}
        for name, tensor in (given | {"backoff": backoff, "shares": shares}).items():
            self.register_buffer(name, tensor)

    @property
    def support(self) -> Support:
        return Support(self.words, self.symbols)

    def table(self, tokens: Tensor | None = None) -> Tensor:
        """Return the probabilities of the ids `tokens [n]` as `[n, T]`, or of all as `[V, T]`."""
        if tokens is None:
            rows = self.backoff[:, None] * self.shares[self.classes]
            return rows.index_put_(self.support, self.seen, accumulate=True)
        rows = self.backoff[tokens, None] * self.shares[self.classes[tokens]]
        firsts = torch.searchsorted(self.words, tokens.contiguous())
        row, place = ragged(torch.searchsorted(self.words, tokens + 1) - firsts)
        entries = firsts[row] + place
        return rows.index_put_((row, self.symbols[entries]), self.seen[entries], accumulate=True)

    def on_support(self) -> Tensor:
        """Return the probabilities of the pairs in `support`, `[L]`."""
        cells = self.classes[self.words] * self.shares.shape[1] + self.symbols
        return self.seen + self.backoff[self.words] * self.shares.flatten()[cells]

    def including(self, more: Support) -> "Lexicon":
        """Return the same probabilities, with the pairs `more` in the support."""
        words, symbols = (torch.cat([a, b.to(a)]) for a, b in zip(self.support, more, strict=True))
        return self._summed(
            words, symbols, nn.functional.pad(self.seen, (0, len(more.words))), self.shares
        )

    def copied(self, ancestors: Tensor) -> "Lexicon":
        """Return the lexicon of new symbols, each a copy of the one that `ancestors [T']` names."""
        copies = ancestors.bincount()
        entries, place = ragged(copies[self.symbols])
        symbols = offsets_of(copies)[self.symbols[entries]] + place
        tensors = self.seen[entries], self.classes, self.backoff, self.shares[:, ancestors]
        return Lexicon(self.words[entries], symbols, *tensors)

    def mixed(self, ancestors: Tensor, weights: Tensor) -> "Lexicon":
        """Return the lexicon in which symbol s is the share `weights[s]` of `ancestors[s]`."""
        shares = self.shares.new_zeros(len(self.shares), int(ancestors[-1]) + 1)
        shares.index_add_(1, ancestors, self.shares * weights)
        seen = self.seen * weights[self.symbols]
        return self._summed(self.words, ancestors[self.symbols], seen, shares)

    def _summed(self, words: Tensor, symbols: Tensor, seen: Tensor, shares: Tensor) -> "Lexicon":
        width = shares.shape[1]
        keys, entries = (words * width + symbols).unique(return_inverse=True)
        seen = sum_by(seen, entries, len(keys))
        return Lexicon(keys // width, keys % width, seen, self.classes, self.backoff, shares)

    def estimate(
        self, counts: Tensor, tags: Tensor, kin: Tensor, smoothing: float, is_open: bool
    ) -> None:
        """Set the probabilities from the expected `counts [L]` of the support.

        Args:
            counts: A word's entries must be whole tags.
            tags: `[T]`: the tag of each symbol, ascending.
            kin: `[T]`: the group of each symbol, ascending. No group has two tags.
            smoothing: Each symbol moves this far toward the mean of its group.
            is_open: Whether to leave room for unseen words, and for new tags of rare words.
        """
        if is_open:
            counts, self.backoff, like_unseen = self._with_room(counts, tags)
        else:
            self.backoff, like_unseen = (
                torch.zeros_like(self.backoff),
                torch.zeros_like(self.shares),
            )
        (n_classes, width), symbols = self.shares.shape, self.symbols
        mass = sum_by(counts, symbols, width)
        mass += sum_by(self.backoff, self.classes, n_classes) @ like_unseen
        seen, shares = _ratio(counts, mass[symbols]), _ratio(like_unseen, mass)
        # A symbol that has no counts takes the mean of the others in its group.
        is_used = (mass > 0).to(mass)
        used, moved = _group_totals(is_used, kin), 1 - is_used * (1 - smoothing)
        totals = _run_totals(seen, self.words * width + kin[symbols])
        self.seen = seen.lerp(_ratio(totals, used[symbols]), moved[symbols])
        self.shares = shares.lerp(_ratio(_group_totals(shares, kin), used), moved)

    def _with_room(self, counts: Tensor, tags: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Move some of each word's count to the symbols of its class, and count unseen words.

        Returns:
            The counts that stay `[L]`, each token's count that is shared out `[V]`, and the shares
            P(symbol | class) `[K, T]`.
        """
        (n_classes, width), words = self.shares.shape, self.words
        totals = sum_by(counts, words, len(self.classes))
        # An unseen word is like the seen ones of its class, if each of those counts once. So does
        # each occurrence of the class's own token.
        occurrences = totals.clamp_min(1)
        occurrences[:n_classes] = 1
        cells = self.classes[words] * width + self.symbols
        by_class = sum_by(counts / occurrences[words], cells, n_classes * width).view(-1, width)
        overall = by_class.sum(0)
        of_tag = _group_totals(by_class + _CLASS_TAGS * _ratio(overall, overall.sum()), tags)
        within_tag = by_class + _CLASS_SUBCATEGORIES * _ratio(overall, _group_totals(overall, tags))
        within_tag = _ratio(within_tag, _group_totals(within_tag, tags))
        shares = _ratio(of_tag * within_tag, (of_tag * within_tag).sum(1, keepdim=True))

        of_pair = _run_totals(counts, words * width + tags[self.symbols])
        counts = counts + _WORD_SUBCATEGORIES * within_tag.flatten()[cells]
        given_up = _NEW_TAGS / (totals + _NEW_TAGS) * (totals.round() <= _MOST_WITH_NEW_TAGS)
        counts *= of_pair / (of_pair + _WORD_SUBCATEGORIES) * (1 - given_up)[words]
        # A word that this corpus lacks counts as a rare one.
        shared = (totals * given_up).where(totals > 0, _NEW_TAGS)
        # Good and Turing: a class will have as many new words as it has had single ones.
        is_single = (totals[n_classes:].round() == 1).to(totals)
        shared[:n_classes] += sum_by(is_single, self.classes[n_classes:], n_classes)
        return counts, shared, shares


def _ratio(counts: Tensor, totals: Tensor) -> Tensor:
    """Divide, with 0 / 0 = 0."""
    return counts / totals.clamp_min(torch.finfo(totals.dtype).tiny)


def _group_totals(values: Tensor, groups: Tensor) -> Tensor:
    """Return for each of `values [..., T]` the sum over its one of `groups [T]`."""
    return torch.zeros_like(values).index_add_(-1, groups, values)[..., groups]


def _run_totals(values: Tensor, keys: Tensor) -> Tensor:
    """Return for each of `values` the sum over its run of equal `keys`."""
    runs = keys.unique_consecutive(return_inverse=True)[1]
    return sum_by(values, runs, len(values))[runs]
