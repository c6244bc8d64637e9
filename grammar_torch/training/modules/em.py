"""Inside-outside re-estimation: once a pass, or stepwise after each mini-batch."""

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
    """Each sentence's log Z, and the counts: its gradients."""
    leaves = RuleTables(*(table.detach().requires_grad_() for table in grammar.tables()))
    weights, device = leaves._replace(rules=grammar.chart_rules(leaves.rules)), leaves.root.device

    def differentiated() -> Iterator[Piece]:
        for positions, log_partition in table_pieces(grammar, weights, batch):
            # All pieces share the graph of `chart_rules`, so it is retained. Detaching then
            # frees this piece's chart before the next is made.
            log_partition.sum().backward(retain_graph=weights.rules is not leaves.rules)
            log_partition = log_partition.detach()
            yield positions, log_partition

    with plain_arithmetic(device):  # A Trainer's autocast would reach into backward.
        scores = assemble(differentiated(), batch, device)
    return scores, RuleTables(*(torch.zeros_like(t) if t.grad is None else t.grad for t in leaves))


class MStep(torch.optim.Optimizer):
    """The M step as an optimiser. Lightning counts steps, and so checkpoints, only through one."""

    def __init__(self, module: "EMModule") -> None:
        super().__init__(module.parameters(), {})
        self.m_step = module.m_step

    def step(self, closure: Callable[[], float] | None = None) -> None:  # type: ignore[override]
        if closure is not None:
            closure()
        self.m_step()


class EMModule(GrammarModule):
    """EM for a table of rules, dense or sparse. `settings`: pseudo_count, floor, tolerance, decode.

    It is the inside-outside algorithm with brackets, of Pereira and Schabes (1992). An epoch is an
    M step and then the E step that scores its result, so the logged cross-entropy is that of the
    weights a checkpoint holds. The first counts are taken as training starts.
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
        scalar = torch.zeros((), device="cpu")  # Only the shapes are wanted.
        self._layout = RuleTables(*(scalar.expand(table.shape) for table in grammar.tables()))
        self.counts = torch.zeros(0)  # As `RuleTables.flat` lays them out.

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
        optimizer: Any = self.optimizers()
        optimizer.step()

    def e_step(self, batch: Batch) -> Tensor:
        """The E step, over all the processes' shares."""
        scores, counts = expected_counts(self.grammar, batch)
        self.accumulate(self.all_reduce(loss_totals(scores, batch)), batch)
        return self.all_reduce(counts.flat())

    def m_step(self) -> None:
        """The M step: relative frequencies of `counts`."""
        counts = self._layout.unflatten(self.counts)
        self.grammar.maximise(counts, pseudo_count=self.stage.pseudo_count, floor=self.stage.floor)

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {"counts": self.counts}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.counts = state["counts"]


class StepwiseEMModule(EMModule):
    """Stepwise EM: each mini-batch's counts are blended into a running mean, which is maximised.

    Update k has the weight (k + 2) ** -step_decay, as in Liang and Klein (2009). An epoch's
    cross-entropy scores each batch before learning from it.
    """

    method: ClassVar[Method] = "stepwise"
    settings_used = (*EMModule.settings_used, "step_decay")

    def on_train_start(self) -> None:
        self.counts = self.counts.to(self.device)

    def training_step(self, batch: Batch, batch_idx: int) -> None:
        # Scaled up to the corpus, counts weigh against a pseudo-count as they do in full EM.
        counts = self.e_step(batch) * batch.n_batches
        if not len(self.counts):
            # The start stands in for earlier batches, so that a rule this one lacks lives on.
            start = self.grammar.tables().flat().detach().exp()
            self.counts = start * counts.sum() / start.sum()
        self.counts = self.counts.lerp(
            counts, (self.progress.updates + 2) ** -self.stage.step_decay
        )
        self.step_optimizer()
