"""Three parameterisations of log P(A → B C).

Each network takes the embeddings of the N `parents [N, width]` and of the S possible
`children [S, width]`.
"""

from torch import Tensor, nn

from grammar_torch.chart import LowRankRules
from grammar_torch.grammar.models.dense import check_table_size
from grammar_torch.grammar.models.neural.layers import JointLinear, Residual, linear, normalised


class PairNetwork(nn.Module):
    """Dense rules `[..., N, S, S]`, by a softmax over pairs of children (Kim, Dyer and Rush 2019).

    The leading axes are those of the compound PCFG's `latent [..., Z]`.
    """

    def __init__(self, nonterminals: int, symbols: int, width: int, latent: int = 0) -> None:
        super().__init__()
        check_table_size(nonterminals, symbols)
        self.pairs = JointLinear(width, latent, symbols**2)

    def forward(self, parents: Tensor, children: Tensor, latent: Tensor | None = None) -> Tensor:
        return normalised(self.pairs(parents, latent), -1).unflatten(-1, (len(children), -1))


class RankNetwork(nn.Module):
    """Low-rank rules (Yang, Zhao and Tu 2021).

    The factors are log P(r | A) as `[N, rank]`, and log P(B | r) and log P(C | r) as `[S, rank]`.
    """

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
    """Rules with independent children (Liu, Yang, Kim and Tu 2023).

    The factors log P(B | A) and log P(C | A) are `[S, N]`. Each is a softmax over the dot products
    of the parent's vector with the children's vectors.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.parent, self.left, self.right = (Residual(width, 1) for _ in range(3))

    def forward(self, parents: Tensor, children: Tensor) -> LowRankRules:
        parents = self.parent(parents)
        left, right = (normalised(f(children) @ parents.T, 0) for f in (self.left, self.right))
        return LowRankRules(None, left, right)
