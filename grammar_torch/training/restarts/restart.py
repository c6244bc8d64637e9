"""The state of one restart, which persists across the Trainers that train it."""

import copy
import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from grammar_torch.grammar import Grammar
from grammar_torch.training.modules.base import GrammarModule


@dataclass
class Restart:
    """A restart's number, module and selection state. The field names are checkpoint keys."""

    restart: int
    module: GrammarModule
    trainer: dict[str, Any] = field(default_factory=dict)  # The last Trainer's `trainer_state`.
    stopped: bool = False  # By the tolerance, by patience, or by a callback.
    #: The weights to return: those of the last iteration or, with patience, of the best validation.
    kept: dict[str, Tensor] | None = None
    kept_iteration: int = 0
    kept_score: float | None = None  # The best validation score. Lower is better.
    waited: int = 0  # Validations since the last improvement.
    collapsed: bool = False  # Whether its trees are purely left- or right-branching.
    agreement: float | None = None  # That of the kept weights, if the stage chooses by it.

    @property
    def grammar(self) -> Grammar:
        assert isinstance(self.module.grammar, Grammar)
        return self.module.grammar

    @property
    def iteration(self) -> int:
        return self.module.progress.iteration

    def sort_key(self) -> tuple[float, bool, float, int]:
        """Return a key that sorts the best restart first, and untrained ones last.

        Failing to derive sentences, or collapsing, can lower the loss, so both take precedence over
        it. Agreement with the teachers, where it is measured, takes the place of the loss.
        """
        progress = self.module.progress
        if progress.loss is None:
            return math.inf, True, math.inf, self.restart
        cost = progress.loss if self.agreement is None else -self.agreement
        return progress.no_derivation, self.collapsed, cost, self.restart

    def keep_weights(self) -> None:
        """Snapshot the current weights as the ones to return."""
        self.kept = {
            name: value.clone() if isinstance(value, Tensor) else copy.deepcopy(value)
            for name, value in self.grammar.state_dict().items()
        }
        self.kept_iteration = self.iteration

    def check_early_stopping(self, score: float, patience: float) -> None:
        """Keep the weights if `score` is the lowest yet. Stop after `patience` misses in a row."""
        if self.kept_score is None or score < self.kept_score:
            self.kept_score, self.waited = score, 0
            self.keep_weights()
        else:
            self.waited += 1
            self.stopped |= self.waited >= patience

    def kept_grammar(self) -> Grammar:
        """Load the kept weights into the grammar, and return the grammar."""
        if self.kept is not None:
            self.grammar.load_state_dict(self.kept)
        return self.grammar

    def state(self) -> dict[str, Any]:
        """Return the state to checkpoint, which `restore` reads back."""
        return vars(self) | {"module": self.module.state_dict()}

    def restore(self, state: dict[str, Any]) -> None:
        self.module.load_state_dict(state["module"])
        vars(self).update(
            {name: state[name] for name in vars(self).keys() & state.keys() - {"module"}}
        )
        if moments := state.get("optimizer"):  # Earlier releases kept only these, as pairs.
            self.trainer = {"optimizers": [{"state": dict(moments)}]}
