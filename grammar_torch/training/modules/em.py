"""Expectation-maximisation (inside-outside), with one update per epoch or per mini-batch."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, ClassVar

import torch
from torch import Tensor

from grammar_torch.grammar import TabularGrammar
from grammar_torch.grammar.models.rule_tables import RuleTables
from grammar_torch.runtime.devices import plain_arithmetic
from grammar_torch.training.data.loader import Batch, Order
from grammar_torch.training.modules.base import GrammarModule, normalise
from grammar_torch.training.modules.objectives import Piece, assemble, table_pieces
from grammar_torch.training.modules.progress import loss_totals
from grammar_torch.training.settings import Method


def expected_counts(grammar: TabularGrammar, batch: Batch) -> tuple[Tensor, RuleTables]:
    """Compute the E step: the expected count of a rule is d log Z / d log weight.

    Returns:
        The log Z of each sentence under its brackets, `[batch]`, and the counts summed over the
        batch, in the shapes of `grammar.tables()`.
    """
    leaves = RuleTables(*(table.detach().requires_grad_() for table in grammar.tables()))
    weights, device = leaves._replace(rules=grammar.chart_rules(leaves.rules)), leaves.root.device

    def differentiated() -> Iterator[Piece]:
        for positions, log_partition in table_pieces(grammar, weights, batch):
            # Retain the graph of `chart_rules`, which all pieces share. Detaching the result frees
            # this piece's chart before the next one is built.
            log_partition.sum().backward(retain_graph=weights.rules is not leaves.rules)
            log_partition = log_partition.detach()
            yield positions, log_partition

    with plain_arithmetic(device):  # The Trainer's autocast would also affect backward.
        scores = assemble(differentiated(), batch, device)
    return scores, RuleTables(*(torch.zeros_like(t) if t.grad is None else t.grad for t in leaves))


class MStep(torch.optim.Optimizer):
    """The M step as an optimiser, since Lightning checkpoints by counting optimiser steps."""

    def __init__(self, module: "EMModule") -> None:
        super().__init__(module.parameters(), {})
        self.m_step = module.m_step

    def step(self, closure: Callable[[], float] | None = None) -> None:  # type: ignore[override]
        if closure is not None:
            closure()
        self.m_step()


class EMModule(GrammarModule):
    """Inside-outside EM for a dense or sparse table of rules (Pereira and Schabes 1992).

    The counts are taken over the trees that cross no bracket. An epoch runs the M step first and
    then the E step, so the logged cross-entropy is that of the weights in the checkpoint. An extra
    E step at the start of training supplies the first counts.

    Args:
        grammar: The grammar to train, in place.
        settings: `pseudo_count`, `floor`, `tolerance` and `decode`, as in `Stage`.
    """

    method: ClassVar[Method] = "em"
    order: ClassVar[Order] = "random"
    settings_used = (*GrammarModule.settings_used, "pseudo_count", "floor")
    grammar: TabularGrammar

    def __init__(self, grammar: TabularGrammar, **settings: Any) -> None:
        super().__init__(grammar, **settings)
        self.automatic_optimization = False
        normalise(grammar)
        grammar.is_language_model = True
        scalar = torch.zeros((), device="cpu")  # Only the shapes of `_layout` are used.
        self._layout = RuleTables(*(scalar.expand(table.shape) for table in grammar.tables()))
        self.counts = torch.zeros(0)  # The expected counts, in the layout of `RuleTables.flat`.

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
        scores, counts = expected_counts(self.grammar, batch)
        self.accumulate(self.all_reduce(loss_totals(scores, batch)), batch)
        return self.all_reduce(counts.flat())

    def m_step(self) -> None:
        """Set the rule probabilities to the relative frequencies of `counts`."""
        counts = self._layout.unflatten(self.counts)
        self.grammar.maximise(counts, pseudo_count=self.stage.pseudo_count, floor=self.stage.floor)

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {"counts": self.counts}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.counts = state["counts"]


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
            start = self.grammar.tables().flat().detach().exp()
            self.counts = start * counts.sum() / start.sum()
        self.counts = self.counts.lerp(
            counts, (self.progress.updates + 2) ** -self.stage.step_decay
        )
        self.step_optimizer()
