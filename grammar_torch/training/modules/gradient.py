"""Gradient training of any module that maps tokens to potentials."""

import copy
import math
from dataclasses import replace
from itertools import compress
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from grammar_torch.errors import ConfigError, GrammarError
from grammar_torch.grammar import Grammar, TabularGrammar
from grammar_torch.runtime.devices import moved
from grammar_torch.training.data.loader import Batch, Order
from grammar_torch.training.modules.base import GrammarModule
from grammar_torch.training.modules.estimation import is_rescored, normalise
from grammar_torch.training.modules.likelihoods import log_likelihoods
from grammar_torch.training.modules.optimisers import own_optimizer, scheduled
from grammar_torch.training.modules.progress import bits_per_token, loss_totals
from grammar_torch.training.settings import OBJECTIVES, Method
from grammar_torch.training.user_code import imported


class GradientModule(GrammarModule):
    """Gradient descent on the likelihood, the conditional objective, or a loss of your own.

    The conditional objective is log Z(trees that fit the brackets) - log Z(all trees).
    Lightning's `Tuner.lr_find` sets the module's `learning_rate`.

    Args:
        grammar: The module to train, in place. `grammar(tokens [B, n], lengths [B])` returns the
            `terms, rules, root` of a ParseDistribution, or a `ModelOutput`. An optional fourth item
            `[B]` is a penalty in nats, such as the KL term of an ELBO.
        settings: `objective`, `optimizer`, `scheduler`, `scheduler_interval`, `learning_rate`,
            `encoder_learning_rate`, `learning_rate_decay`, `betas`, `clip`, `labelled`,
            `label_symbols`, `tolerance` and `decode`, as in `Stage`.
    """

    method: ClassVar[Method] = "gradient"
    order: ClassVar[Order] = "length"
    grammar: Any
    settings_used = (
        *GrammarModule.settings_used,
        *("objective", "learning_rate", "encoder_learning_rate", "learning_rate_decay"),
        *("betas", "clip", "optimizer", "scheduler", "scheduler_interval"),
    )

    def __init__(self, grammar: nn.Module, **settings: Any) -> None:
        super().__init__(grammar, **settings)
        is_plain_table = isinstance(grammar, TabularGrammar) and not is_rescored(grammar)
        if is_plain_table and self.grammar.is_language_model:
            normalise(self.grammar)  # Conditional training uses the weights unnormalised.
        if isinstance(grammar, Grammar):
            objective = self.stage.objective
            if grammar.only_parses and objective == "likelihood":
                kind = getattr(grammar, "kind", type(grammar).__name__)
                raise ConfigError(f"This {kind} grammar only parses. Set objective to conditional.")
            if objective in OBJECTIVES or grammar.only_parses:
                grammar.is_language_model = objective == "likelihood"
        self._optimizer, self._scheduler = (
            imported(name, getattr(self.stage, name)) for name in ("optimizer", "scheduler")
        )
        self._start = [copy.deepcopy(grammar).eval()]  # The list avoids registering a submodule.
        self._batch = Batch([])
        self._rates: list[float] = []  # Each group's learning rate before decay.

    @property
    def learning_rate(self) -> float | None:
        """The learning rate before decay. Lightning's `lr_find` sets this property."""
        return self.stage.learning_rate

    @learning_rate.setter
    def learning_rate(self, rate: float) -> None:
        self.stage = replace(self.stage, learning_rate=rate)
        self.hparams["learning_rate"] = self.stage.learning_rate

    def configure_optimizers(self) -> Any:
        assert self.stage.learning_rate is not None
        trained = [parameter for parameter in self.parameters() if parameter.requires_grad]
        if not trained:
            raise GrammarError("The grammar has no weights to train. Call requires_grad_() on it.")
        groups: list[dict[str, Any]] = [{"params": trained}]
        pretrained = (
            self.grammar._pretrained_parameters() if isinstance(self.grammar, Grammar) else []
        )
        if pretrained:
            slower = set(map(id, pretrained))
            groups = [
                {"params": [each for each in self.parameters() if id(each) not in slower]},
                {"params": pretrained, "lr": self.stage.encoder_learning_rate},
            ]
        if self._optimizer:
            optimizer = own_optimizer(self._optimizer, groups, self.stage.learning_rate)
        else:
            # With a fused optimiser, Lightning neither unscales the gradients before
            # `on_before_optimizer_step` clips them, nor supports its own clipping.
            may_fuse = not self.scales_loss and not self.trainer.gradient_clip_val
            fused = (may_fuse and self.device.type in ("cpu", "cuda")) or None
            rate, betas = self.stage.learning_rate, self.stage.betas
            optimizer = torch.optim.Adam(groups, rate, betas, fused=fused)
        self._rates = [group["lr"] for group in optimizer.param_groups]
        if self._scheduler:
            return scheduled(self._scheduler, optimizer, self.stage.scheduler_interval)
        return optimizer

    def on_train_epoch_start(self) -> None:
        is_scheduled = self.trainer.lr_scheduler_configs  # `lr_find` installs a scheduler.
        if self.stage.learning_rate and self.stage.learning_rate_decay < 1 and not is_scheduled:
            decay = self.stage.learning_rate_decay**self.progress.iteration
            rates = self._rates or (self.stage.learning_rate, self.stage.encoder_learning_rate)
            for group, rate in zip(self.trainer.optimizers[0].param_groups, rates, strict=False):
                group["lr"] = rate * decay

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        self._batch = batch
        total, scores, parts = self.losses(batch, in_one_piece=True)
        totals = loss_totals(scores, batch)
        sentences = len(scores) - float(totals[2])
        if "loss" in parts and sentences and not total.requires_grad:
            raise ConfigError(
                "The objective's loss has no gradient. Samples and best trees have none, so weigh "
                "their log_prob by the reward."
            )
        if totals[2] and self._had_derivation(batch, scores == -math.inf):
            totals[0] = math.inf
        totals = self.all_reduce(totals)
        self.accumulate(totals, batch)
        sums = {name: float(part) for name, part in parts.items()}
        means = self.accumulate_parts(sums, sentences, batch)
        if self.logs_metrics and totals[1]:
            logged = means.get("loss", bits_per_token(*totals[:2].tolist()))
            self.log("batch_loss", logged, prog_bar=True)
        # Multiply by the world size, because DDP averages gradients. DDP also needs a gradient for
        # every parameter, even from an empty shard, so add a zero that depends on all of them.
        loss = total * self.trainer.world_size / batch.mean_size
        if self.trainer.world_size > 1 or not loss.requires_grad:
            loss = loss + sum(parameter.flatten()[:0].sum() for parameter in self.parameters())
        return loss

    @torch.no_grad()
    def _had_derivation(self, batch: Batch, underived: Tensor) -> bool:
        """Return whether the initial grammar derives a sentence in the mask `underived`, `[batch]`.

        If it does, a log-likelihood of -inf means divergence, and not a sentence outside the
        language.
        """
        suspects = list(compress(batch.examples, underived.tolist()))
        start = moved(self._start[0], self.device)
        scores = log_likelihoods(start, Batch(suspects, batch.penalty), labels=self._labels)
        return bool(scores.isfinite().any())

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norm = nn.utils.clip_grad_norm_(self.parameters(), self.stage.clip or math.inf)
        if not any(each.grad is not None for each in self.parameters()):
            raise GrammarError(
                "No parameter of the grammar got a gradient, so training would change nothing. "
                "Compute the scores from self, and not from another copy of the grammar."
            )
        # Overflow is routine in float16, where the gradient scaler skips the step.
        if not norm.isfinite() and not self.scales_loss:
            raise self.divergence_error(f"The gradient's norm is {float(norm)}", self._batch)
