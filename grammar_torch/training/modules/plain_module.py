"""An adapter that lets the parser and the chart use an `nn.Module` that is not a `Grammar`."""

from torch import Tensor, nn

from grammar_torch.corpus import Vocabulary
from grammar_torch.errors import GrammarError
from grammar_torch.grammar import Potentials
from grammar_torch.grammar.scorer import Scorer

ASSUMED_SYMBOLS = 64  # Such a module lists no symbols. This only sizes the memory budget.


class PlainModule(Scorer):
    """A Scorer that wraps a user's module, and names its symbols X0, X1 and so on.

    It is created for each use and never registered in the LightningModule, so the keys of the state
    dict do not change.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__(Vocabulary([]), [""] * ASSUMED_SYMBOLS)
        self.module, self.training = module, module.training

    def forward(self, tokens: Tensor, lengths: Tensor) -> Potentials:
        return potentials_and_penalty(self, tokens, lengths)[0]

    def _symbol_name(self, symbol: int) -> str:
        return f"X{symbol}"


def as_scorer(module: nn.Module) -> Scorer:
    """Return `module` if it is a Scorer, and otherwise wrap it in one."""
    return module if isinstance(module, Scorer) else PlainModule(module)


def potentials_and_penalty(
    scorer: Scorer, tokens: Tensor, lengths: Tensor
) -> tuple[Potentials, Tensor | int]:
    """Call the scorer on `tokens` `[B, n]` and `lengths` `[B]`, and check what it returns.

    Returns:
        The potentials, and the penalty in nats, `[B]`, or 0 if the module returns none.
    """
    module = scorer.module if isinstance(scorer, PlainModule) else scorer
    given, name = module(tokens, lengths), type(module).__name__
    if not isinstance(given, tuple | list) or len(given) not in (3, 4):
        raise GrammarError(
            f"{name}.forward must return (terms, rules, root), and may add a penalty for each "
            "sentence."
        )
    if len(given) == 4 and getattr(given[3], "shape", ()) != lengths.shape:
        raise GrammarError(
            f"The penalty from {name}.forward must be a tensor [B] = {list(lengths.shape)}. "
            "Give each sentence its own, not a sum or a mean."
        )
    return Potentials(*given[:3]), given[3] if len(given) == 4 else 0
