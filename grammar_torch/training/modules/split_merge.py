"""EM for a `TreebankGrammar`, after a merge or a split (Petrov and others 2006)."""

import copy
import logging
import math
import random
from itertools import islice
from typing import Any, ClassVar

import torch
from torch import nn

from grammar_torch.errors import ConfigError, warn
from grammar_torch.grammar import TreebankGrammar
from grammar_torch.grammar.models.treebank.evidence import Evidence
from grammar_torch.grammar.models.treebank.pruned.partial import coverage
from grammar_torch.grammar.models.treebank.refinement import Counts, Smoothing
from grammar_torch.runtime.devices import HOST, plain_arithmetic
from grammar_torch.training.data.loader import Batch, Order
from grammar_torch.training.modules.base import GrammarModule
from grammar_torch.training.modules.em import MStep
from grammar_torch.training.modules.held_out import HeldOutTotals
from grammar_torch.training.modules.objectives import Losses
from grammar_torch.training.modules.progress import loss_totals
from grammar_torch.training.settings import Method

logger = logging.getLogger(__name__)


class SplitMergeModule(GrammarModule):
    """One stage of training subcategories: a merge or a split if asked for, and then EM.

    As in `EMModule`, an epoch is an M step and then an E step. The members of a product train side
    by side, and the logged cross-entropy is their mean.

    Args:
        grammar: The grammar to train, in place.
        settings: `split`, `merge`, `smoothing`, `word_smoothing`, `floor`, `tolerance` and
            `decode`, as in `Stage`.
    """

    method: ClassVar[Method] = "em"
    order: ClassVar[Order] = "random"
    settings_used = (
        "tolerance",
        "decode",
        "floor",
        "split",
        "merge",
        "smoothing",
        "word_smoothing",
    )
    grammar: TreebankGrammar

    def __init__(self, grammar: nn.Module, **settings: Any) -> None:
        if not isinstance(grammar, TreebankGrammar):
            raise ConfigError("split and merge need a treebank grammar. Set grammar to treebank.")
        super().__init__(grammar, **settings)
        self.automatic_optimization = False
        self.seed = 0  # Seeds the noise of a split.
        # DDP refuses a module that has no parameter, and the grammar's weights are buffers.
        self.placeholder = nn.Parameter(torch.zeros(()))
        # Partial trees are pruned by the grammar that the stage began with, also after resuming.
        # The list avoids registering a submodule.
        self._pruner = [copy.deepcopy(grammar)]
        self._is_reshaped = False
        self._evidence: dict[Batch, Evidence] = {}
        self._counts: list[Counts] = []

    def configure_optimizers(self) -> MStep:
        return MStep(self)

    def on_train_start(self) -> None:
        (whole,) = islice(self.trainer.train_dataloader or (), 2)  # Full EM has one batch.
        batch = self.shard(whole)
        pruner, shown = self._pruner[0].to(self.device), coverage(whole.examples)
        self._evidence = {batch: Evidence(pruner, batch.examples, shown)}
        misfits = sum(each.is_full_tree for each in self._evidence[batch].partial)
        if misfits := int(self.all_reduce(torch.tensor(misfits))):
            warn(
                f"{misfits:,} full tree(s) have a rule that the grammar lacks, or are missing tags "
                "or labels, and so train as partial trees. To learn their rules, give them tags "
                "and labels, and leave grow on.",
                stacklevel=1,
            )
        if not self._is_reshaped:
            self.grammar.members, self._is_reshaped = self._reshaped(self._evidence[batch]), True
        self.e_step(batch)
        self.finish_epoch()

    def training_step(self, batch: Batch, batch_idx: int) -> None:
        optimizer: Any = self.optimizers()
        optimizer.step()
        self.e_step(batch)

    def e_step(self, batch: Batch) -> None:
        """Record the loss of `batch`, and keep each member's expected counts, summed over ranks."""
        with plain_arithmetic(self.device):
            found = [*map(self._evidence[batch].expected_counts, self.grammar.members)]
        self._counts = [Counts(*map(self.all_reduce, counts)) for _, counts in found]
        scores = torch.stack([scores for scores, _ in found]).mean(0)
        self.accumulate(self.all_reduce(loss_totals(scores, batch)), batch)

    def m_step(self) -> None:
        stage, is_open = self.stage, self.grammar.preprocessing.terminals != "tags"
        smoothing = Smoothing(stage.smoothing, stage.word_smoothing)
        for member, counts in zip(self.grammar.members, self._counts, strict=True):
            member.estimate(counts, smoothing, stage.floor, is_open)

    def _reshaped(self, evidence: Evidence) -> nn.ModuleList:
        """Return the members with room for the stage's words, and then merged and split."""
        stage, members = self.stage, nn.ModuleList()
        tagged_words = self.all_reduce(evidence.tagged_words(len(self.grammar.vocabulary)))
        for number, member in enumerate(self.grammar.members):
            member.admit(*tagged_words.nonzero().T)
            if stage.merge:
                losses = self.all_reduce(evidence.merging_losses(member)).cpu()
                cheapest = losses.argsort(stable=True)[: round(stage.merge * len(losses))]
                member = member.merged(member.pairs()[cheapest])
            if stage.split:
                seed = random.Random(f"{self.seed} {number} {member.cycles}").getrandbits(63)
                member = member.split(torch.Generator(HOST).manual_seed(seed))
            members.append(member)
        if steps := " and ".join(["a merge"] * bool(stage.merge) + ["a split"] * stage.split):
            logger.info(f"After {steps}, it has {len(member.root):,} symbols.")
        return members

    def losses(self, batch: Batch, in_one_piece: bool = False) -> Losses:
        """Score the sentences of `batch` with their trees, under the first member."""
        evidence = Evidence(self.grammar, batch.examples)
        member = copy.deepcopy(self.grammar.members[0])
        member.admit(*evidence.tagged_words(len(self.grammar.vocabulary)).nonzero().T)
        scores, _ = evidence.expected_counts(member)
        return Losses(-scores.where(scores != -math.inf, 0).sum(), scores, {})

    def on_validation_epoch_start(self) -> None:
        # H(W) would need the whole chart of all the subcategories, which takes too long.
        self._totals = HeldOutTotals(is_language_model=False, decode=self.stage.decode)

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {"is_reshaped": self._is_reshaped}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self._is_reshaped = state["is_reshaped"]
