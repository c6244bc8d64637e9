"""Expectation-maximisation (inside-outside), with one update per epoch or per mini-batch."""

import copy
from collections.abc import Callable
from itertools import islice
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from grammar_torch.errors import ConfigError
from grammar_torch.grammar import TabularGrammar
from grammar_torch.grammar.cfg.estimation import relative_frequencies, variational_weights
from grammar_torch.grammar.overrides import is_overridden
from grammar_torch.runtime.devices import moved
from grammar_torch.training.data.loader import Batch, Order
from grammar_torch.training.modules.base import GrammarModule
from grammar_torch.training.modules.estimation import (
    expected_counts,
    is_rescored,
    maximise,
    normalise,
    require_full_m_step,
)
from grammar_torch.training.modules.progress import bits_per_token, loss_totals
from grammar_torch.training.settings import Method


class MStep(torch.optim.Optimizer):
    """The M step as an optimiser, since Lightning checkpoints by counting optimiser steps."""

    def __init__(self, module: Any) -> None:
        # An optimiser must have a parameter, and `LearningRateMonitor` reads its rate.
        super().__init__([*module.parameters()] or [torch.zeros(())], {"lr": 1.0})
        self.m_step = module.m_step

    def step(self, closure: Callable[[], float] | None = None) -> None:  # type: ignore[override]
        if closure is not None:
            closure()
        self.m_step()


class EMModule(GrammarModule):
    """Inside-outside EM (Pereira and Schabes 1992), for any grammar that has `reestimate`.

    The counts are taken over the trees that cross no bracket. An epoch runs the M step first and
    then the E step, so the logged cross-entropy is that of the weights in the checkpoint. An extra
    E step at the start of training supplies the first counts.

    `reestimate` receives the counts of the whole corpus, in the shapes of the rules and the root,
    and as `[V, T]` for the emissions. A subclass of `PCFG` that changes its scores trains by
    gradients by default, since the inherited M step may not raise its likelihood.

    With `variational`, the E step weighs a rule by exp(ψ(a) - ψ(Σ a)), where a is its count plus
    `pseudo_count`, and the sum is over its parent's rules. The loss is then the negative evidence
    lower bound, and the grammar is the posterior mean.

    Args:
        grammar: The grammar to train, in place.
        settings: `pseudo_count`, `variational`, `floor`, `labelled`, `label_symbols`, `tolerance`
            and `decode`, as in `Stage`.
    """

    method: ClassVar[Method] = "em"
    order: ClassVar[Order] = "random"
    settings_used = (*GrammarModule.settings_used, "pseudo_count", "variational", "floor")
    grammar: Any

    def __init__(self, grammar: nn.Module, **settings: Any) -> None:
        super().__init__(grammar, **settings)
        self.automatic_optimization = False
        require_full_m_step(grammar)
        if isinstance(grammar, TabularGrammar):
            normalise(grammar)
        self.grammar.is_language_model = True
        self.counts = torch.zeros(0)  # The expected counts, in the layout of `RuleTables.flat`.
        self._layout: Any = None  # `RuleTables` with the shapes of the latest counts.
        # Under variational Bayes, `grammar` is the posterior mean, and the E step uses this copy
        # with the weights exp(E log P). The list avoids registering a submodule.
        self._weighted: list[Any] = []
        self._kl = 0.0  # KL(posterior ‖ prior), in nats.
        if self.stage.variational:
            if is_rescored(grammar) or is_overridden(grammar, "reestimate", "maximise"):
                raise ConfigError(
                    f"{type(grammar).__name__} has its own scores or M step, and variational "
                    "needs a plain table of rules. Drop it, or put the prior in reestimate."
                )
            self._weighted = [copy.deepcopy(grammar)]

    def configure_optimizers(self) -> MStep:
        return MStep(self)

    def on_train_start(self) -> None:
        self.counts = self.counts.to(self.device)
        if self.progress.step == 0:
            limit = self.trainer.num_training_batches
            batches = islice(
                self.trainer.train_dataloader or (), limit if isinstance(limit, int) else None
            )
            self.counts = sum(map(self.e_step, map(self.shard, batches)), start=torch.zeros(()))
            self.finish_epoch()

    def training_step(self, batch: Batch, batch_idx: int) -> None:
        if self.progress.step == 0:
            self.step_optimizer()
            self.counts = self.e_step(batch)
        else:
            self.counts = self.counts + self.e_step(batch)

    def step_optimizer(self) -> None:
        """Run the M step through Lightning's optimiser wrapper, so that it counts as a step."""
        optimizer: Any = self.optimizers()
        optimizer.step()

    def e_step(self, batch: Batch) -> Tensor:
        """Record the loss of `batch`, and return its flat expected counts, summed over ranks."""
        grammar = moved(self._weighted[0], self.device) if self._weighted else self.grammar
        scores, counts = expected_counts(grammar, batch, self.labels_for(batch))
        self._layout = self._layout or counts
        self.accumulate(self.all_reduce(loss_totals(scores, batch)), batch)
        return self.all_reduce(counts.flat())

    def m_step(self) -> None:
        """Set the rule probabilities to the relative frequencies of `counts`."""
        counts = self._layout.unflatten(self.counts)
        pseudo_count, floor = self.stage.pseudo_count, self.stage.floor
        if not self._weighted:
            maximise(self.grammar, counts, pseudo_count, floor)
            return
        with torch.no_grad():
            rules = self._weighted[0]._multinomials(counts)
            mean = relative_frequencies(rules, pseudo_count, floor)
            log_weights, self._kl = variational_weights(rules, pseudo_count, floor)
            rules.assign(log_weights)
            self.grammar._multinomials(counts).assign(mean)

    def epoch_figures(self) -> dict[str, float]:
        nats, tokens, _ = self.progress.totals
        if self._weighted:  # The negative ELBO, which is no cross-entropy.
            return {"loss": bits_per_token(nats + self._kl, tokens)}
        return super().epoch_figures()

    def get_extra_state(self) -> dict[str, Any]:
        state = super().get_extra_state() | {"counts": self.counts}
        if self._weighted:
            state |= {"weighted": dict(self._weighted[0].state_dict()), "kl": self._kl}
        return state

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.counts = state["counts"]
        if self._weighted and "weighted" in state:
            self._weighted[0].load_state_dict(state["weighted"])
            self._kl = state["kl"]


class StepwiseEMModule(EMModule):
    """Stepwise EM (Liang and Klein 2009): an M step on running mean counts after each mini-batch.

        counts ← (1 - η) · counts + η · batch counts,    η = (k + 2) ** -step_decay at update k

    An epoch's cross-entropy scores each batch before the update on that batch. The arguments are
    those of `EMModule`, and the setting `step_decay`.
    """

    method: ClassVar[Method] = "stepwise"
    settings_used = (*EMModule.settings_used, "step_decay")

    def on_train_start(self) -> None:
        self.counts = self.counts.to(self.device)

    def training_step(self, batch: Batch, batch_idx: int) -> None:
        # Scale to the corpus size, so that a pseudo-count has the same effect as in full EM.
        counts = self.e_step(batch) * batch.n_batches
        if not len(self.counts):
            # Initialise from the current probabilities, so that rules absent from the first batch
            # do not drop to zero.
            start = torch.ones_like(counts)
            if isinstance(self.grammar, TabularGrammar):
                start = self.grammar.tables().flat().detach().exp()
            self.counts = start * counts.sum() / start.sum()
        self.counts = self.counts.lerp(
            counts, (self.progress.updates + 2) ** -self.stage.step_decay
        )
        self.step_optimizer()
