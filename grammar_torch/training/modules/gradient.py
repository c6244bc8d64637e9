"""Gradient training of any module that maps tokens to potentials."""

import copy
import math
from dataclasses import replace
from itertools import compress
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from grammar_torch.errors import ConfigError, GrammarError
from grammar_torch.grammar import EncoderGrammar, Grammar, TabularGrammar
from grammar_torch.runtime.devices import moved
from grammar_torch.training.data.loader import Batch, Order
from grammar_torch.training.modules.base import GrammarModule, normalise
from grammar_torch.training.modules.objectives import log_likelihoods
from grammar_torch.training.modules.progress import bits_per_token, loss_totals
from grammar_torch.training.settings import Method


class GradientModule(GrammarModule):
    """Adam on the likelihood of the bracketed text, or of the brackets given the text.

    The conditional objective is log Z(trees that fit the brackets) - log Z(all trees).

    Args:
        grammar: The module to train, in place. `grammar(tokens [B, n], lengths [B])` returns the
            `terms, rules, root` of a ParseDistribution. An optional fourth item `[B]` is a penalty
            in nats, such as the KL term of an ELBO.
        settings: `objective`, `learning_rate`, `encoder_learning_rate`, `learning_rate_decay`,
            `betas`, `clip`, `tolerance` and `decode`, as in `Stage`.
    """

    method: ClassVar[Method] = "gradient"
    order: ClassVar[Order] = "length"
    settings_used = (
        *GrammarModule.settings_used,
        *("objective", "learning_rate", "encoder_learning_rate", "learning_rate_decay"),
        *("betas", "clip"),
    )

    def __init__(self, grammar: nn.Module, **settings: Any) -> None:
        super().__init__(grammar, **settings)
        if isinstance(grammar, TabularGrammar) and grammar.is_language_model:
            normalise(grammar)  # Conditional training uses the weights unnormalised.
        if isinstance(grammar, Grammar):
            if grammar.only_parses and not self.conditional:
                raise ConfigError(
                    f"This {grammar.kind} grammar only parses. Set objective to conditional."
                )
            grammar.is_language_model = not self.conditional
        self._start = [copy.deepcopy(grammar).eval()]  # The list avoids registering a submodule.
        self._batch = Batch([])

    @property
    def learning_rate(self) -> float | None:
        """Adam's learning rate before decay. Lightning's `lr_find` sets this property."""
        return self.stage.learning_rate

    @learning_rate.setter
    def learning_rate(self, rate: float) -> None:
        self.stage = replace(self.stage, learning_rate=rate)
        self.hparams["learning_rate"] = self.stage.learning_rate

    def configure_optimizers(self) -> torch.optim.Optimizer:
        assert self.stage.learning_rate is not None
        trained = [parameter for parameter in self.parameters() if parameter.requires_grad]
        if not trained:
            raise GrammarError("The grammar has no weights to train. Call requires_grad_() on it.")
        # With a fused optimiser, Lightning neither unscales the gradients before
        # `on_before_optimizer_step` clips them, nor supports its own clipping.
        may_fuse = not self.scales_loss and not self.trainer.gradient_clip_val
        fused = (may_fuse and self.device.type in ("cpu", "cuda")) or None
        groups: list[dict[str, Any]] = [{"params": trained}]
        if isinstance(self.grammar, EncoderGrammar) and isinstance(self.grammar.encoder, nn.Module):
            groups = [
                {"params": self.grammar.network.parameters()},
                {
                    "params": self.grammar.encoder.parameters(),
                    "lr": self.stage.encoder_learning_rate,
                },
            ]
        return torch.optim.Adam(groups, self.stage.learning_rate, self.stage.betas, fused=fused)

    def on_train_epoch_start(self) -> None:
        scheduled = self.trainer.lr_scheduler_configs  # `lr_find` installs a scheduler.
        if self.stage.learning_rate and self.stage.learning_rate_decay < 1 and not scheduled:
            decay = self.stage.learning_rate_decay**self.progress.iteration
            rates = self.stage.learning_rate, self.stage.encoder_learning_rate
            for group, rate in zip(self.trainer.optimizers[0].param_groups, rates, strict=False):
                group["lr"] = rate * decay

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        self._batch = batch
        scores = log_likelihoods(self.grammar, batch, conditional=self.conditional)
        derived = scores != -math.inf
        totals = loss_totals(scores, batch)
        if totals[2] and self._had_derivation(batch, ~derived):
            totals[0] = math.inf
        totals = self.all_reduce(totals)
        self.accumulate(totals, batch)
        if self.logs_metrics and totals[1]:
            self.log("batch_loss", bits_per_token(*totals[:2].tolist()), prog_bar=True)
        # Multiply by the world size, because DDP averages gradients. DDP also needs a gradient for
        # every parameter, even from an empty shard, so add a zero that depends on all of them.
        loss = -scores.where(derived, 0).sum() * self.trainer.world_size / batch.mean_size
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
        return bool(log_likelihoods(start, Batch(suspects, batch.penalty)).isfinite().any())

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norm = nn.utils.clip_grad_norm_(self.parameters(), self.stage.clip or math.inf)
        # Overflow is routine in float16, where the gradient scaler skips the step.
        if not norm.isfinite() and not self.scales_loss:
            raise self.divergence_error(f"The gradient's norm is {float(norm)}", self._batch)
