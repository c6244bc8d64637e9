"""One restart: its module, and all that must outlive a Trainer for it to go on later."""

import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from grammar_torch.grammar import Grammar
from grammar_torch.training.modules.base import GrammarModule


@dataclass
class Restart:
    """The names of the fields are keys in a checkpoint."""

    restart: int
    module: GrammarModule
    optimizer: dict[int, Any] = field(default_factory=dict)  # Adam's moments, by parameter.
    stopped: bool = False  # By the tolerance, by patience, or by a callback.
    #: The weights to keep: those of the last pass or, with patience, of the best validation.
    kept: dict[str, Tensor] | None = None
    kept_iteration: int = 0
    kept_score: float | None = None  # Lower is better.
    waited: int = 0  # Validations since the last gain.
    collapsed: bool = False  # Into purely left- or right-branching trees.

    @property
    def grammar(self) -> Grammar:
        assert isinstance(self.module.grammar, Grammar)
        return self.module.grammar

    @property
    def iteration(self) -> int:
        return self.module.progress.iteration

    def sort_key(self) -> tuple[float, bool, float, int]:
        """Sorts the likeliest first. Neither underived sentences nor a collapse is a way to win."""
        progress = self.module.progress
        if progress.loss is None:
            return math.inf, True, math.inf, self.restart
        return progress.no_derivation, self.collapsed, progress.loss, self.restart

    def keep_weights(self) -> None:
        self.kept = {name: value.clone() for name, value in self.grammar.state_dict().items()}
        self.kept_iteration = self.iteration

    def check_early_stopping(self, score: float, patience: int) -> None:
        """Early stopping: keep the weights if their validation score is the best so far."""
        if self.kept_score is None or score < self.kept_score:
            self.kept_score, self.waited = score, 0
            self.keep_weights()
        else:
            self.waited += 1
            self.stopped |= self.waited >= patience

    def kept_grammar(self) -> Grammar:
        """The grammar, set back to the kept weights."""
        if self.kept is not None:
            self.grammar.load_state_dict(self.kept)
        return self.grammar

    def state(self) -> dict[str, Any]:
        pairs = list(self.optimizer.items())  # JSON would turn the keys into text.
        return vars(self) | {"module": self.module.state_dict(), "optimizer": pairs}

    def restore(self, state: dict[str, Any]) -> None:
        self.module.load_state_dict(state["module"])
        vars(self).update(state | {"module": self.module, "optimizer": dict(state["optimizer"])})
