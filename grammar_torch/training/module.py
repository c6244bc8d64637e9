"""What EM and gradient training share: the tally of a pass, validation, testing and prediction."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch
import torch.distributed as distributed
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn

from grammar_torch.corpus import Preprocessing, Sentence
from grammar_torch.errors import ConfigError, GrammarError, GrammarTorchWarning, TrainingError
from grammar_torch.evaluation import BracketingScores, bracketing_scores
from grammar_torch.grammar import Grammar, TabularGrammar
from grammar_torch.training.batches import Batch, Order
from grammar_torch.training.data import CorpusDataModule
from grammar_torch.training.fields import refuse_unknown
from grammar_torch.training.scores import best_trees, log_likelihoods
from grammar_torch.training.settings import Method, Stage


def tally(scores: Tensor, batch: Batch) -> Tensor:
    """[nats, tokens] of the sentences that have a derivation, and the number that have none."""
    values = scores.detach().cpu().double().numpy()  # On so few numbers, numpy is the quicker.
    derived = values != -math.inf
    totals = [-values[derived].sum(), batch.lengths[derived].sum(), (~derived).sum()]
    return torch.from_numpy(np.array(totals))


def bits_per_token(nats: float, tokens: float) -> float:
    return nats / tokens / math.log(2) if tokens else math.inf


@dataclass
class Progress:
    """How far training has come. It is the same in every process, and is part of a checkpoint."""

    iteration: int = 0  # Whole passes.
    step: int = 0  # Batches of the pass under way.
    updates: int = 0  # Batches of all passes.
    totals: list[float] = field(default_factory=lambda: [0.0, 0.0, 0.0])  # The pass's `tally`.
    loss: float | None = None  # Bits per token over the last whole pass.
    no_derivation: int = 0  # Sentences left out of that loss.
    converged: bool = False


class Trees(list[Sentence | None]):
    """A batch's predictions. Lightning would take a plain list apart in search of tensors."""

    def to(self, *_: Any, **__: Any) -> "Trees":
        return self


class _StepCounter(Callback):
    """Lightning saves a checkpoint after other callbacks, but before the module's own hook."""

    def on_train_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Batch, batch_idx: int
    ) -> None:
        progress = module.progress
        progress.step += 1
        progress.updates += 1
        last = trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches
        # Until both its minimums are met, Lightning trains on whatever `should_stop` says.
        may_stop = trainer.current_epoch >= (trainer.min_epochs or 0)
        may_stop &= trainer.global_step >= (trainer.min_steps or 0)
        if last or (trainer.should_stop and may_stop):
            module.close_pass()
            progress.iteration += 1
            trainer.should_stop |= progress.converged


class GrammarModule(LightningModule):
    """A grammar under training. An epoch is one pass over the corpus.

    Each epoch logs `loss` and, for a language model, the same figure as `cross_entropy`: H(C) in
    bits per token. `validate` and `test` log `valid_` or `test_` + `loss`, `cross_entropy` (H(W)),
    `accuracy` and `sentence_accuracy`. `predict` gives each batch's trees, as Sentences.
    """

    method: ClassVar[Method]
    order: ClassVar[Order]
    settings_used: ClassVar[tuple[str, ...]] = ("tolerance", "decode")

    def __init__(self, grammar: nn.Module, **settings: Any) -> None:
        super().__init__()
        refuse_unknown(settings, self.settings_used)
        self.stage = Stage(method=self.method, **settings).resolved(
            is_table=isinstance(grammar, TabularGrammar)
        )
        self.grammar = grammar.train()
        self.conditional = self.stage.objective == "conditional"
        self.progress = Progress()
        #: Off, nothing goes through `self.log`, which costs a fair part of a small EM iteration.
        self.logs_metrics = True
        self._held_out: list[Tensor] = []

    def position(self) -> tuple[int, int]:
        """Where a loader is to go on: the pass, and the number of its batches that are done."""
        return self.progress.iteration, self.progress.step

    def metrics(self) -> dict[str, float]:
        """The figures of the last whole pass."""
        if self.progress.loss is None:
            return {}
        names = ["loss"] if self.conditional else ["loss", "cross_entropy"]
        return dict.fromkeys(names, self.progress.loss) | {
            "no_derivation": self.progress.no_derivation
        }

    def place(self) -> tuple[int, int]:
        """This process's rank, and the number of processes, by the last Trainer to be used.

        torch.distributed cannot say: its group outlives a Trainer, and the next may work alone.
        """
        trainer = self._trainer
        if trainer is None or trainer.world_size == 1 or not distributed.is_initialized():
            return 0, 1
        return trainer.global_rank, trainer.world_size

    def share(self, batch: Batch) -> Batch:
        return batch.share(*self.place())

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Batch:
        if not isinstance(batch, Batch):
            raise ConfigError(
                f"{type(self).__name__} cannot take a {type(batch).__name__} as a batch. "
                "Give the Trainer a CorpusDataModule, or one of its loaders."
            )
        return self.share(batch)

    def summed(self, values: Tensor) -> Tensor:
        """`values` added up over the processes."""
        if self.place()[1] == 1:
            return values
        total = values.to(self.device, copy=True)
        distributed.all_reduce(total)
        return total.to(values.device)

    def account(self, totals: Tensor, batch: Batch) -> None:
        """Add a batch's `tally`, already summed over the processes, to that of the pass."""
        nats, *_ = addends = totals.tolist()
        if not math.isfinite(nats):
            raise self.diverged(f"The loss is {nats}", batch)
        self.progress.totals = [a + b for a, b in zip(self.progress.totals, addends, strict=True)]

    def diverged(self, what: str, batch: Batch) -> TrainingError:
        return TrainingError(
            f"{what} at batch {self.progress.step + 1} of iteration {self.progress.iteration + 1}, "
            f"{batch!r}. No update was made. Lower the learning rate or raise the precision."
        )

    def close_pass(self) -> None:
        """Turn the totals into the loss, and see whether it has stopped changing."""
        progress = self.progress
        nats, tokens, missing = progress.totals
        if not tokens:
            raise GrammarError(
                f"None of the {missing:,.0f} sentences has a derivation. Check that the grammar "
                "has the corpus's terminals (tags or words), and that its rules allow the brackets."
            )
        if missing > progress.no_derivation:
            message = (
                f"{missing:,.0f} sentence(s) have no derivation, and are left out of training."
            )
            warnings.warn(message, GrammarTorchWarning, stacklevel=1)
        loss = bits_per_token(nats, tokens)
        change = math.inf if progress.loss is None else abs(progress.loss - loss)
        progress.converged = change < (self.stage.tolerance or 0)
        progress.loss, progress.no_derivation = loss, int(missing)
        progress.step, progress.totals = 0, [0.0, 0.0, 0.0]

    @property
    def scales_loss(self) -> bool:
        """Whether Lightning trains in float16, with a scaled loss."""
        return getattr(self.trainer.precision_plugin, "scaler", None) is not None

    def setup(self, stage: str) -> None:
        if stage == "fit" and self.method != "gradient" and self.scales_loss:
            raise ConfigError("EM has no loss for float16 to scale. Drop the Trainer's precision.")
        data = getattr(self.trainer, "datamodule", None)
        if not (isinstance(self.grammar, Grammar) and isinstance(data, CorpusDataModule)):
            return
        if self.grammar.preprocessing == Preprocessing():
            self.grammar.preprocessing = data.preprocessing
        for name in ("vocabulary", "preprocessing"):
            if getattr(self.grammar, name) != getattr(data, name):
                raise GrammarError(
                    f"The grammar and the data differ in their {name}. "
                    f"Pass {name}=grammar.{name} to CorpusDataModule."
                )

    def configure_callbacks(self) -> list[Callback]:
        trainer: Any = self.trainer  # Lightning declares no type for `callbacks`.
        attached = any(isinstance(each, _StepCounter) for each in trainer.callbacks)
        return [] if attached else [_StepCounter()]

    def on_train_epoch_end(self) -> None:
        self.publish(self.metrics())

    def publish(self, metrics: dict[str, float]) -> None:
        """Show an epoch's figures to Lightning's loggers and callbacks."""
        for name, value in metrics.items() if self.logs_metrics else ():
            shown = name.endswith(("loss", "valid_accuracy"))
            self.log(name, float(value), prog_bar=shown, sync_dist=self.trainer.world_size > 1)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self._held_out.append(self._held_out_totals(batch))

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def on_validation_epoch_end(self) -> None:
        parts, self._held_out = self._held_out, []
        self.publish(self._held_out_metrics(parts, "test" if self.trainer.testing else "valid"))

    def on_test_epoch_end(self) -> None:
        self.on_validation_epoch_end()

    def predict_step(self, batch: Batch, batch_idx: int) -> Trees:
        with torch.inference_mode(False), torch.no_grad():
            return Trees(best_trees(self.grammar, batch, None))

    @torch.no_grad()
    def measure(self, text: Iterable[Batch], valid: Iterable[Batch]) -> dict[str, float]:
        """H(W) on `text`, and the validation figures, with or without a Trainer."""
        self.grammar.eval()
        if self.place()[1] > 1:  # Running statistics differ by process, and the first's are saved.
            for buffer in filter(torch.is_floating_point, self.grammar.buffers()):
                distributed.broadcast(buffer, 0)
        parts = [self._held_out_totals(batch) for batch in map(self.share, valid)]
        metrics = self._held_out_metrics(parts, "valid")
        totals = torch.zeros(3, dtype=torch.float64)
        for batch in () if self.conditional else map(self.share, text):
            totals += tally(log_likelihoods(self.grammar, batch, bracketed=False), batch)
        nats, tokens, _ = self.summed(totals).tolist()
        self.grammar.train()
        return metrics | ({"text_cross_entropy": bits_per_token(nats, tokens)} if tokens else {})

    def _held_out_totals(self, batch: Batch) -> Tensor:
        # Decoding differentiates the chart, which Lightning's inference mode would forbid.
        with torch.inference_mode(False), torch.no_grad():
            loss = text = log_likelihoods(self.grammar, batch, conditional=self.conditional)
            if batch.has_brackets and not self.conditional:
                text = log_likelihoods(self.grammar, batch, bracketed=False)
            gold = [example.original for example in batch.examples]
            scores = BracketingScores()
            if self._any_process(any(sentence.brackets for sentence in gold)) and gold:
                scores = bracketing_scores(gold, best_trees(self.grammar, batch, self.stage.decode))
        counts = torch.tensor(list(vars(scores).values()), dtype=torch.float64)
        return torch.cat([tally(loss, batch), tally(text, batch), counts])

    def _any_process(self, holds: bool) -> bool:
        return bool(self.summed(torch.tensor([int(holds)])))

    def _held_out_metrics(self, parts: list[Tensor], prefix: str) -> dict[str, float]:
        if not parts:
            return {}
        totals = self.summed(torch.stack(parts).sum(0)).tolist()
        loss, text, scores = totals[:3], totals[3:6], BracketingScores(*map(int, totals[6:]))
        metrics = {"loss": bits_per_token(*loss[:2]), "no_derivation": int(loss[2])}
        if not self.conditional:
            metrics["cross_entropy"] = bits_per_token(*text[:2])
        if scores.sentences:
            metrics["accuracy"] = scores.bracketing_accuracy
            metrics["sentence_accuracy"] = scores.sentence_accuracy
        return {f"{prefix}_{name}": value for name, value in metrics.items()}

    def get_extra_state(self) -> dict[str, Any]:
        return {"progress": vars(self.progress).copy()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.progress = Progress(**state["progress"])


@torch.no_grad()
def normalise(grammar: TabularGrammar) -> None:
    """Make the stored weights themselves log probabilities: an M step without counts."""
    grammar.reestimate(*map(torch.zeros_like, (grammar.rules, grammar.emissions, grammar.root)))
