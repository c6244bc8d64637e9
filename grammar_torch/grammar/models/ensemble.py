"""`Ensemble`: the trees that several grammars agree on most."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from grammar_torch.chart import TreeCRF
from grammar_torch.corpus import Preprocessing
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.corpus.vocabulary import OpenVocabulary
from grammar_torch.errors import GrammarError, GrammarTorchWarning
from grammar_torch.files.storage import PathLike
from grammar_torch.grammar.models.base import Grammar
from grammar_torch.grammar.parsing.marginals import mean_marginals, member_marginals
from grammar_torch.grammar.prior.text_prior import TextPrior
from grammar_torch.grammar.scorer import Brackets

# To the decoder, a marginal of 0 forbids a span. But where no member has a binary tree, spans
# that nobody believes in must fill it out.
_FLOOR = 1e-9


class Ensemble(Grammar):
    """Parses by the mean of its `members`' span marginals, into binary trees with the label X.

    Members are grammars of any kinds, or a `TextPrior`. Each reads a sentence in its own way, and
    one without a derivation abstains. Punctuation is attached afterwards if any member drops it.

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
        preprocessing = Preprocessing("words", drop_punctuation=drops)
        super().__init__(OpenVocabulary(), ["X"], preprocessing=preprocessing, decoder="mbr")
        self.members, self.is_language_model = listed, False
        self.grammars = nn.ModuleList(self.advisers())

    def distribution(
        self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None, **constraints: Any
    ) -> TreeCRF:
        """All trees weigh the same here. The members speak through `advised`."""
        batch, longest = tokens.shape
        flat = torch.zeros(batch, longest + 1, longest + 1, device=tokens.device)
        return TreeCRF(flat, lengths, brackets=brackets)

    def advisers(self) -> list[Grammar]:
        return [each for each in self.members if isinstance(each, Grammar)]

    def advised(
        self, marginals: Tensor, items: Sequence[EncodedSentence], brackets: Brackets
    ) -> Tensor:
        agreed = torch.zeros_like(marginals, device="cpu")
        # Unknown words were reported for the whole input. One batch of it is no evidence.
        with warnings.catch_warnings(action="ignore", category=GrammarTorchWarning):
            by_member = [
                member_marginals(member, items, brackets is not None) for member in self.members
            ]
        for row, mean in zip(agreed, mean_marginals(by_member), strict=True):
            if mean is not None:
                row[: len(mean), : len(mean)] = mean.clamp_min(_FLOOR).triu(1)
        return agreed.to(marginals.device)

    def save(self, path: PathLike) -> None:
        raise GrammarError(
            "An ensemble is not saved. Save its members, or train one grammar with it as teacher."
        )
