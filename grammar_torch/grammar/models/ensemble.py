"""`Ensemble`: minimum Bayes risk decoding over the mean span marginals of several grammars."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from grammar_torch.chart import TreeCRF
from grammar_torch.corpus import Preprocessing
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.corpus.vocabulary import OpenVocabulary
from grammar_torch.errors import GrammarError, ignoring_warnings, warn
from grammar_torch.files.storage import PathLike
from grammar_torch.grammar.batch import Brackets
from grammar_torch.grammar.models.base import Grammar
from grammar_torch.grammar.models.rule_tables import GrammarView
from grammar_torch.grammar.overrides import is_overridden
from grammar_torch.grammar.parsing.marginals import mean_marginals, member_marginals
from grammar_torch.grammar.prior.text_prior import TextPrior
from grammar_torch.grammar.scorer import OwnParser, Scorer

# The decoder forbids a span whose marginal is 0. The members' trees may not be binary, so the
# decoder may need spans to which every member gives 0 in order to complete a binary tree.
_MIN_MARGINAL = 1e-9


class Ensemble(Grammar):
    """A parser that averages its members' span marginals, and gives binary trees labelled X.

    Each member applies its own preprocessing, and a member that cannot derive a sentence is left
    out of that sentence's mean. If any member drops punctuation, the ensemble parses without it and
    attaches it afterwards.

    An ensemble has no probabilities of sentences, no k best trees and no file.

    Treebank grammars that were trained on the same trees parse as a product instead (Petrov 2010),
    and give trees with the treebank's labels.

    Args:
        members: Grammars of any kind, and `TextPrior` objects.

    >>> from grammar_torch import PCFG, Vocabulary
    >>> members = [PCFG.random(Vocabulary(["a", "b"]), 3, seed=seed) for seed in (0, 1)]
    >>> print(Ensemble(members).parse(["a", "b"]))
    (X (X a) (X b))
    """

    only_parses = True
    ranks_trees = False

    def __init__(self, members: Iterable[Grammar | TextPrior]) -> None:
        listed = list(members) if isinstance(members, Iterable) else []
        if not listed or not all(isinstance(each, Grammar | TextPrior) for each in listed):
            raise GrammarError(
                "An ensemble takes a list of grammars. Open files with load_grammar."
            )
        drops = any(isinstance(m, TextPrior) or m.preprocessing.drop_punctuation for m in listed)
        protocols = [m.preprocessing.protocol for m in listed if isinstance(m, Grammar)]
        protocol = protocols[0] if len(set(protocols)) == 1 else "none"
        preprocessing = Preprocessing("words", drop_punctuation=drops, protocol=protocol)
        super().__init__(OpenVocabulary(), ["X"], preprocessing=preprocessing, decoder="mbr")
        self.members, self.is_language_model = listed, False
        self.grammars = nn.ModuleList(self.advisers())
        if self._own_parser():
            first = self.advisers()[0]
            self.vocabulary, self.symbols = first.vocabulary, first.symbols
            self.preprocessing, self.is_induced = first.preprocessing, first.is_induced
        elif all(isinstance(each, Grammar) and each._own_parser() for each in listed):
            warn(
                "These treebank grammars differ in their rules, vocabulary or preprocessing, so "
                "they make no product, and their trees have no labels. For a product, train them "
                "on the same trees, and change only the seed."
            )

    def distribution(
        self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None, **constraints: Any
    ) -> TreeCRF:
        """Raise a `GrammarError`: a mean of marginals is no one distribution over trees."""
        raise GrammarError(
            "An ensemble averages its members' span marginals, and has no distribution of its own. "
            "Ask one of its members, or use confidences for the mean marginals."
        )

    def precomputed(self, *, best_trees: bool = False) -> Scorer:
        return self if is_overridden(self, "distribution") else _AllTrees(self)

    def advisers(self) -> list[Grammar]:
        return [each for each in self.members if isinstance(each, Grammar)]

    def _own_parser(self, *others: Scorer) -> OwnParser | None:
        grammars = self.advisers()
        if len(grammars) < len(self.members):
            return None
        return grammars[0]._own_parser(*grammars[1:], *others)

    @property
    def _tree_labels(self) -> Sequence[str | None]:
        return self.advisers()[0]._tree_labels if self._own_parser() else self.symbols

    def advised(
        self, marginals: Tensor, items: Sequence[EncodedSentence], brackets: Brackets
    ) -> Tensor:
        """Return the members' mean span marginals `[B, n+1, n+1]`, in place of `marginals`.

        A sentence that no member derives gets all zeros.
        """
        means = torch.zeros_like(marginals, device="cpu")
        # Unknown words were reported for the whole input, and one batch is too small a sample.
        with ignoring_warnings():
            by_member = [
                member_marginals(member, items, brackets is not None) for member in self.members
            ]
        for row, mean in zip(means, mean_marginals(by_member), strict=True):
            if mean is not None:
                row[: len(mean), : len(mean)] = mean.clamp_min(_MIN_MARGINAL).triu(1)
        return means.to(marginals.device)

    def save(self, path: PathLike) -> None:
        """Raise a `GrammarError`: an ensemble has no file format, so save its members instead."""
        raise GrammarError(
            "An ensemble is not saved. Save its members, or train one grammar with it as teacher."
        )


class _AllTrees(GrammarView):
    """The uniform distribution over trees, whose marginals `Ensemble.advised` replaces."""

    def distribution(
        self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None, **constraints: Any
    ) -> TreeCRF:
        batch, longest = tokens.shape
        span_scores = torch.zeros(batch, longest + 1, longest + 1, device=tokens.device)
        return TreeCRF(span_scores, lengths, brackets=brackets)
