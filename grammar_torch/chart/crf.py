"""The two commonest uses of the chart in a neural parser, each as one call."""

from torch import Tensor

from grammar_torch.chart.batch import query
from grammar_torch.chart.distribution import ParseDistribution
from grammar_torch.chart.inputs.arguments import checked_scores
from grammar_torch.chart.inputs.targets import TreeTargets
from grammar_torch.chart.queries import losses
from grammar_torch.chart.queries.decoding import span_only
from grammar_torch.chart.rules import Rules
from grammar_torch.chart.schedule.brackets import Brackets, Lengths
from grammar_torch.errors import ChartError
from grammar_torch.runtime.eager import eager


class TreeCRF(ParseDistribution):
    """A span CRF: the score of a tree is the sum of its spans' scores.

    It answers all the queries of `ParseDistribution`, and takes its other arguments. Trees are
    binary, unless an `empty_label` marks the spans that are there only to make them so.

    With an `empty_label`, the queries `score` and `log_prob` sum over a tree's binarisations. But
    `argmax`, `max`, `topk`, `entropy` and `count` still concern binary derivations, several of
    which may be the same tree. To forbid an empty root, give it a score of -inf.

    Args:
        span_scores: `[B, n+1, n+1]` or `[B, n+1, n+1, labels]`, indexed by fenceposts `(i, j)`.

    >>> import torch
    >>> TreeCRF(torch.zeros(1, 5, 5)).count.tolist()
    [5.0]
    >>> flat = [(0, 3, 1)]  # Two of the 2 × 2⁵ binary derivations of three tokens are this tree.
    >>> crf = TreeCRF(torch.zeros(1, 4, 4, 2), empty_label=0)
    >>> round(64 * crf.log_prob([flat]).exp().item())
    2
    """

    @eager
    def __init__(
        self,
        span_scores: Tensor,
        lengths: Lengths | None = None,
        *,
        brackets: Brackets | None = None,
        mask: Tensor | None = None,
        empty_label: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        layout = "[B, n+1, n+1] or [B, n+1, n+1, labels], with n >= 1"
        scores = checked_scores("span_scores", span_scores, layout, 3, 4, axes=2)
        if not 1 < (shape := scores.shape)[1] == shape[2]:
            raise ChartError(f"span_scores has shape {list(shape)}: expected {layout}.")
        labelled = scores if scores.ndim == 4 else scores.detach()[..., None]
        terms, rules, root, _ = span_only(labelled)
        super().__init__(
            *(terms, rules, root, lengths),
            brackets=brackets,
            mask=mask,
            span_scores=scores,
            empty_label=empty_label,
        )

    @query
    def loss(self, targets: TreeTargets, *, cost: float = 0.0) -> Tensor:
        """Return the CRF loss: minus the log probability that a tree agrees with `targets`.

        Args:
            targets: From `TreeCodec.encode`. Each sentence may be a full tree or a partial one.
            cost: What each wrong node adds to a rival's score, as in `margin_loss`. Above zero,
                this is the softmax-margin loss (Gimpel and Smith 2010).

        Returns:
            `[B]`. Where no derivation agrees, the loss is inf and its gradient is zero.
        """
        return self._against(targets, cost, losses.likelihood_loss)

    @query
    def margin_loss(self, targets: TreeTargets, *, cost: float = 1.0) -> Tensor:
        """Return the hinge loss of Stern, Andreas and Klein (2017), by cost-augmented decoding.

        It is the best score plus cost of any derivation, less the best score of one that agrees
        with `targets`. A node is wrong if its label contradicts the annotation, or if it is a
        phrase that crosses a bracket.

        If the empty label's score is held at zero, as by `scores - scores[..., :1]`, the loss of
        full trees equals benepar's in value and gradient. By default benepar also forbids an empty
        root. To do the same, give that score -inf.

        Args:
            targets: From `TreeCodec.encode`. Each sentence may be a full tree or a partial one.
            cost: The margin for each wrong node.

        Returns:
            `[B]`. Where no derivation agrees, the loss is inf and its gradient is zero.
        """
        return self._against(targets, cost, losses.margin_loss)

    def _against(self, targets: TreeTargets, cost: float, loss: losses.Loss) -> Tensor:
        lengths = self._forest.host_lengths[: self.batch_shape[0]]
        losses.require_fit(targets, lengths, self._n_symbols, self.empty_label)
        if not targets:
            return self.log_partition
        targets = targets.to(self.terms.device)
        weights = losses.with_costs(self._weights, targets, cost)
        return loss(self._forest, weights, targets).to(self._dtype)


def bracket_loss(
    terms: Tensor,
    rules: Tensor | Rules,
    root: Tensor,
    lengths: Lengths | None = None,
    *,
    brackets: Brackets | None = None,
    mask: Tensor | None = None,
    span_scores: Tensor | None = None,
    labelled: bool = False,
    empty_label: int | None = None,
) -> Tensor:
    """Return `log Z(all) - log Z(brackets)`, `[B]`: the loss of a partial bracketing.

    That is minus the log probability that a derivation respects the `brackets` and the `mask`.
    If `labelled`, a bracket `(i, j, symbol)` must be a constituent with that symbol. The other
    arguments are those of `ParseDistribution`.
    """
    everything = ParseDistribution(
        terms, rules, root, lengths, span_scores=span_scores, empty_label=empty_label
    )
    return everything.bracket_loss(brackets, mask=mask, labelled=labelled)
