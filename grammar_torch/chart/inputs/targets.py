"""What is known of the trees of a batch, in the form that the losses of a span CRF take."""

from collections.abc import Sequence

from torch import Tensor

from grammar_torch.chart.schedule.brackets import ListedBrackets
from grammar_torch.runtime.nesting import Movable

#: The label of a span that is no phrase.
EMPTY = 0


class TreeTargets(Movable):
    """The annotation of B sentences, for `TreeCRF.loss`. `TreeCodec.encode` makes it.

    A derivation agrees with the annotation if each of its nodes is at one of the R `places`, and
    bears a label that is `allowed` there.

    Attributes:
        lengths: `[B]`, the number of tokens in each sentence.
        spans: For each sentence, its brackets as `(i, j, label)`, with one label for a unary chain.
            The label is None if the bracket has none, or one that the codec never saw.
        is_full_tree: For each sentence, whether a span without a bracket is no phrase.
        places: `[R, 3]`, the `(sentence, i, j)` of each span that crosses no bracket.
        allowed: bool `[R, labels]`, the labels that each of those spans may bear.
    """

    # As a dataclass, it would have Lightning take R for the size of the batch.
    def __init__(
        self,
        lengths: Sequence[int],
        spans: ListedBrackets,
        is_full_tree: Sequence[bool],
        places: Tensor,
        allowed: Tensor,
    ) -> None:
        self.lengths, self._host_lengths = places.new_tensor(lengths), list(lengths)
        self.spans, self.is_full_tree = spans, is_full_tree
        self.places, self.allowed = places, allowed

    def __len__(self) -> int:
        return len(self.spans)

    def __repr__(self) -> str:
        return f"<TreeTargets of {len(self)} sentences, {sum(self.is_full_tree)} with a full tree>"
