"""Three ways from the embeddings of N parents and S children to P(A → B C), in logs."""

from torch import Tensor, nn

from grammar_torch.chart import LowRankRules
from grammar_torch.grammar.models.dense import check_table_size
from grammar_torch.grammar.models.neural.layers import JointLinear, Residual, linear, normalised


class PairNetwork(nn.Module):
    """One softmax over all pairs of children: `[..., N, S, S]`."""

    def __init__(self, nonterminals: int, symbols: int, width: int, latent: int = 0) -> None:
        super().__init__()
        check_table_size(nonterminals, symbols)
        self.pairs = JointLinear(width, latent, symbols**2)

    def forward(self, parents: Tensor, children: Tensor, latent: Tensor | None = None) -> Tensor:
        return normalised(self.pairs(parents, latent), -1).unflatten(-1, (len(children), -1))


class RankNetwork(nn.Module):
    """The parent chooses one of R ranks, and the rank chooses each child."""

    def __init__(self, width: int, rank: int) -> None:
        super().__init__()
        self.head, self.left, self.right = (
            nn.Sequential(linear(width, width), nn.ReLU(), linear(width, rank)) for _ in range(3)
        )

    def forward(self, parents: Tensor, children: Tensor) -> LowRankRules:
        return LowRankRules(
            normalised(self.head(parents), 1),
            normalised(self.left(children), 0),
            normalised(self.right(children), 0),
        )


class ChildNetwork(nn.Module):
    """The parent chooses each child by itself, by the product of their vectors."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.parent, self.left, self.right = (Residual(width, 1) for _ in range(3))

    def forward(self, parents: Tensor, children: Tensor) -> LowRankRules:
        parents = self.parent(parents)
        left, right = (normalised(f(children) @ parents.T, 0) for f in (self.left, self.right))
        return LowRankRules(None, left, right)
