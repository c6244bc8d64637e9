"""The base of the EM and gradient modules: loss bookkeeping, validation, testing and prediction."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
import torch.distributed as distributed
from pytorch_lightning import Callback, LightningModule
from torch import Tensor, nn

from grammar_torch.corpus import Preprocessing
from grammar_torch.errors import ConfigError, GrammarError, TrainingError, warn
from grammar_torch.grammar import Grammar, TabularGrammar
from grammar_torch.grammar.models.rule_tables import RuleTables
from grammar_torch.runtime.devices import plain_arithmetic
from grammar_torch.training.data.datamodule import CorpusDataModule
from grammar_torch.training.data.loader import Batch, Order
from grammar_torch.training.fields import refuse_unknown
from grammar_torch.training.modules.held_out import HeldOutTotals, Trees, best_trees
from grammar_torch.training.modules.progress import Progress, StepCounter, bits_per_token
from grammar_torch.training.settings import Method, Stage


class GrammarModule(LightningModule):
    """The base LightningModule for training a grammar. An epoch is one pass over the corpus.

    Each epoch logs `loss`, in bits per token. A language model logs the same value, H(C), as
    `cross_entropy`. `validate` and `test` log `loss`, `cross_entropy` (here H(W)), `accuracy` and
    `sentence_accuracy`, prefixed with `valid_` or `test_`. `predict` returns each batch's trees as
    Sentences.

    Args:
        grammar: The module to train, in place.
        settings: The fields of `Stage` that the subclass lists in `settings_used`.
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
        # Lightning stores these, and `load_from_checkpoint` passes them back.
        self.hparams.update({name: getattr(self.stage, name) for name in settings})
        self.grammar = grammar.train()
        self.conditional = self.stage.objective == "conditional"
        self.progress = Progress()
        #: If False, `self.log` is skipped. It takes a noticeable part of a small EM iteration.
        self.logs_metrics = True
        #: If False, validation metrics reach callbacks but not loggers. A `Run` logs them itself,
        #: with the rest of the iteration's row.
        self.logs_validation = True
        self.held_out: dict[str, float] = {}  # The metrics of the last validation or test.

    def position(self) -> tuple[int, int]:
        """Return (completed epochs, completed steps of this epoch), from which a loader resumes."""
        return self.progress.iteration, self.progress.step

    def metrics(self) -> dict[str, float]:
        """Return the training metrics of the last completed epoch, or {} if there is none."""
        if self.progress.loss is None:
            return {}
        names = ["loss"] if self.conditional else ["loss", "cross_entropy"]
        return dict.fromkeys(names, self.progress.loss) | {
            "no_derivation": self.progress.no_derivation
        }

    def shard(self, batch: Batch) -> Batch:
        """Return this rank's shard of `batch`.

        Use the Trainer's rank: the process group may be left from an earlier Trainer.
        """
        return batch.shard(self.trainer.global_rank, self.trainer.world_size)

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Batch:
        if not isinstance(batch, Batch):
            raise ConfigError(
                f"{type(self).__name__} cannot take a {type(batch).__name__} as a batch. "
                "Give the Trainer a CorpusDataModule, or one of its loaders."
            )
        return self.shard(batch)

    def all_reduce(self, values: Tensor) -> Tensor:
        """Return the sum of `values` over all ranks, on the device of `values`."""
        if self.trainer.world_size == 1:
            return values
        total = values.to(self.device, copy=True)
        distributed.all_reduce(total)
        return total.to(values.device)

    def accumulate(self, totals: Tensor, batch: Batch) -> None:
        """Add the all-reduced `loss_totals` of `batch` to the epoch's. Raise if not finite."""
        nats, *_ = values = totals.tolist()
        if not math.isfinite(nats):
            raise self.divergence_error(f"The loss is {nats}", batch)
        self.progress.totals = [a + b for a, b in zip(self.progress.totals, values, strict=True)]

    def divergence_error(self, what: str, batch: Batch) -> TrainingError:
        """Return the error for a non-finite loss or gradient, which `what` describes."""
        return TrainingError(
            f"{what} at batch {self.progress.step + 1} of iteration {self.progress.iteration + 1}, "
            f"{batch!r}. No update was made. Lower the learning rate or raise the precision."
        )

    def finish_epoch(self) -> None:
        """Compute the epoch's loss, test for convergence, and reset the running totals."""
        progress = self.progress
        nats, tokens, missing = progress.totals
        if not tokens:
            raise GrammarError(
                f"None of the {missing:,.0f} sentences has a derivation. Check that the grammar "
                "has the corpus's terminals (tags or words), and that its rules allow the brackets."
            )
        if missing > progress.no_derivation:
            warn(
                f"{missing:,.0f} sentence(s) have no derivation, and are left out of training.",
                stacklevel=1,
            )
        loss = bits_per_token(nats, tokens)
        change = math.inf if progress.loss is None else abs(progress.loss - loss)
        progress.converged = change < (self.stage.tolerance or 0)
        progress.loss, progress.no_derivation = loss, int(missing)
        progress.step, progress.totals = 0, [0.0, 0.0, 0.0]

    @property
    def scales_loss(self) -> bool:
        """Whether Lightning uses a gradient scaler, as it does for float16."""
        return getattr(self.trainer.precision_plugin, "scaler", None) is not None

    def setup(self, stage: str) -> None:
        """Check the precision, and that grammar and data agree on vocabulary and preprocessing.

        A grammar with the default preprocessing adopts that of the data.
        """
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
        attached = any(isinstance(each, StepCounter) for each in trainer.callbacks)
        return [] if attached else [StepCounter()]

    def on_train_epoch_end(self) -> None:
        self.log_epoch(self.metrics())

    def log_epoch(self, metrics: dict[str, float], to_loggers: bool = True) -> None:
        """Pass `metrics` to Lightning's callbacks and, if `to_loggers`, to its loggers."""
        for name, value in metrics.items() if self.logs_metrics else ():
            self.log(
                name,
                float(value),
                prog_bar=name.endswith(("loss", "valid_accuracy")),
                logger=None if to_loggers else False,
                sync_dist=self.trainer.world_size > 1,
            )

    def on_validation_epoch_start(self) -> None:
        self._totals = HeldOutTotals(self.conditional, self.stage.decode)
        # Running statistics differ by rank, and rank 0's are saved.
        if self.trainer.world_size > 1:
            for buffer in filter(torch.is_floating_point, self.grammar.buffers()):
                distributed.broadcast(buffer, 0)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        with self._scoring():
            self._totals.add(self.grammar, batch)

    def on_validation_epoch_end(self) -> None:
        prefix = "test" if self.trainer.testing else "valid"
        self.held_out = self._totals.metrics(self.all_reduce(self._totals.sums), prefix)
        self.log_epoch(self.held_out, self.logs_validation)

    def on_test_epoch_start(self) -> None:
        self.on_validation_epoch_start()

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def on_test_epoch_end(self) -> None:
        self.on_validation_epoch_end()

    def predict_step(self, batch: Batch, batch_idx: int) -> Trees:
        with self._scoring():
            return best_trees(self.grammar, batch, None)

    @contextmanager
    def _scoring(self) -> Iterator[None]:
        """Disable gradients and autocast, as `evaluate` does.

        Inference mode is also disabled, because decoding differentiates the chart.
        """
        with torch.inference_mode(False), torch.no_grad(), plain_arithmetic(self.device):
            yield

    def get_extra_state(self) -> dict[str, Any]:
        return {"progress": vars(self.progress).copy()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.progress = Progress(**state["progress"])


@torch.no_grad()
def normalise(grammar: TabularGrammar) -> None:
    """Normalise the weights in place to log probabilities, by an M step with zero counts."""
    grammar.maximise(RuleTables(*map(torch.zeros_like, grammar.tables())))
