"""`PaddedBatch`: the sentences of one call to a model, with all that the call needs."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torch import Tensor, nn

from grammar_torch.corpus import Sentence, Span
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.grammar.overrides import pinning

Brackets = Sequence[Sequence[Span]] | None


@dataclass(eq=False, repr=False)
class PaddedBatch:
    """B sentences of up to n tokens, as a model and an objective receive them.

    Attributes:
        grammar: The model.
        tokens: The vocabulary ids `[B, n]`, with 0 as padding.
        lengths: The number of tokens in each sentence, `[B]`.
        inputs: What the model's `collate` returned, with its tensors on the model's device.
        brackets: For each sentence, the spans that its trees must not cross, or None.
        span_scores: What soft brackets, teachers and labels add to each span, or None.
    """

    grammar: nn.Module
    items: Sequence[EncodedSentence]
    tokens: Tensor
    lengths: Tensor
    inputs: dict[str, Any] = field(default_factory=dict)
    brackets: Brackets = None
    span_scores: Tensor | None = None  # [B, n+1, n+1] or [B, n+1, n+1, S]

    _penalty: Tensor | int = 0
    _is_penalty_read: bool = False

    @property
    def penalty(self) -> Tensor | int:
        """What a `training_step` must add to its loss: the model's penalty `[B]`, or 0."""
        self._is_penalty_read = True
        return self._penalty

    @property
    def _has_unread_penalty(self) -> bool:
        return isinstance(self._penalty, Tensor) and not self._is_penalty_read

    @cached_property
    def sentences(self) -> list[Sentence]:
        """The preprocessed sentences, with the corpus's own brackets and their extras."""
        return [item.preprocessed() for item in self.items]

    def supplying_inputs(self) -> AbstractContextManager[None]:
        """Return a context in which every call of the model's `forward` receives `inputs`."""
        return pinning(self.grammar, inputs=self.inputs)

    def __len__(self) -> int:
        return len(self.items)

    def __repr__(self) -> str:
        return f"<PaddedBatch of {len(self)} sentences of up to {self.tokens.shape[1]} tokens>"
