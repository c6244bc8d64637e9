"""An adapter that lets the parser and the chart use an `nn.Module` that is not a `Grammar`."""

import inspect
from typing import Any

from torch import Tensor, nn

from grammar_torch.corpus import Vocabulary
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.grammar.overrides import defining_class
from grammar_torch.grammar.parsing.scoring import distribution
from grammar_torch.grammar.scorer import Scorer
from grammar_torch.training.data.labels import ChartSizes

ASSUMED_SYMBOLS = 64  # Such a module lists no symbols. This only sizes the memory budget.


class PlainModule(Scorer):
    """A Scorer that wraps a user's module, and names its symbols X0, X1 and so on.

    It is created for each use and never registered in the LightningModule, so the keys of the state
    dict do not change.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__(Vocabulary([]), [""] * ASSUMED_SYMBOLS)
        self.module, self.training = module, module.training

    def forward(self, tokens: Tensor, lengths: Tensor, **inputs: Any) -> Any:
        return self.module(tokens, lengths, **inputs)

    @property
    def _model(self) -> nn.Module:
        return self.module

    def _model_method(self, name: str) -> Any:
        """Take only `collate` from the module: its other methods owe nothing to `Scorer`."""
        forward = getattr(self.module, "_orig_mod", self.module).forward
        takes_inputs = name == "collate" and len(inspect.signature(forward).parameters) > 2
        return super()._model_method(name) if takes_inputs else getattr(self, name)

    def _symbol_name(self, symbol: int) -> str:
        return f"X{symbol}"


def as_scorer(module: nn.Module) -> Scorer:
    """Return `module` if it is a Scorer, and otherwise wrap it in one."""
    # `torch.compile` wraps only `forward`, and some grammars are more than that.
    if isinstance(inner := getattr(module, "_orig_mod", None), Scorer):
        names = "distribution", "log_probability"
        if any(
            name in vars(inner) or defining_class(type(inner), name) is not Scorer for name in names
        ):
            return inner
    return module if isinstance(module, Scorer) else PlainModule(module)


def chart_sizes(module: nn.Module, example: EncodedSentence) -> ChartSizes:
    """Return how the model's symbols divide, which only a forward pass on `example` can show."""
    scorer = as_scorer(module)
    with scorer.evaluating():
        terms, rules, *_ = distribution(scorer, scorer._batch([example]))[0]._weights
    return ChartSizes(rules.nonterminals, rules.symbols - terms.shape[-1])
