"""The base of the EM and gradient modules: loss bookkeeping, validation, testing and prediction."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from itertools import compress
from typing import Any, ClassVar

import torch
import torch.distributed as distributed
from pytorch_lightning import Callback, LightningModule
from torch import Tensor, nn

from grammar_torch.chart import ParseDistribution
from grammar_torch.chart.toolkit import kept_log_partition
from grammar_torch.corpus import Preprocessing
from grammar_torch.errors import ConfigError, GrammarError, TrainingError, warn
from grammar_torch.grammar import Grammar
from grammar_torch.grammar.batch import PaddedBatch
from grammar_torch.grammar.overrides import is_overridden
from grammar_torch.grammar.parsing import scoring
from grammar_torch.runtime.devices import plain_arithmetic
from grammar_torch.training.data.datamodule import CorpusDataModule
from grammar_torch.training.data.labels import LabelSymbols
from grammar_torch.training.data.loader import Batch, Order
from grammar_torch.training.fields import refuse_unknown
from grammar_torch.training.modules.chain import Chain
from grammar_torch.training.modules.estimation import can_reestimate, suits_em
from grammar_torch.training.modules.held_out import HeldOutTotals, Trees, best_trees
from grammar_torch.training.modules.likelihoods import padded_batches
from grammar_torch.training.modules.objectives import Losses, losses
from grammar_torch.training.modules.plain_module import as_scorer, chart_sizes
from grammar_torch.training.modules.progress import Progress, StepCounter, added, bits_per_token
from grammar_torch.training.settings import OBJECTIVES, Method, Stage
from grammar_torch.training.unified import RefusesUnifiedTrainer
from grammar_torch.training.user_code import CODE_SETTINGS, as_plain_data, imported


class GrammarModule(LightningModule, RefusesUnifiedTrainer):
    """The base LightningModule for training a grammar. An epoch is one pass over the corpus.

    Each epoch logs `loss`, and a language model logs H(C) as `cross_entropy`. Both are in bits per
    token, except that a user's own loss and its named parts are means per sentence. `validate` and
    `test` log `loss`, `cross_entropy` (here H(W)), `accuracy`, `sentence_accuracy` and
    `sentence_f1`, prefixed with `valid_` or `test_`. `predict` returns each batch's trees as
    Sentences, with None for a sentence that has no derivation.

    A checkpoint from the middle of an epoch resumes at the next batch. Under DDP, each process
    takes its part of every batch, and `predict` gives it the trees of that part.

    In a `Run`, a subclass sees `current_epoch`, `global_step` and `batch_idx` continue across
    rounds and resumes. In `configure_optimizers`, `max_epochs` and `estimated_stepping_batches`
    are those of the whole stage.

    Args:
        grammar: The module to train, in place.
        settings: The fields of `Stage` that the subclass lists in `settings_used`.
    """

    method: ClassVar[Method]
    order: ClassVar[Order]
    settings_used: ClassVar[tuple[str, ...]] = ("tolerance", "decode", "labelled", "label_symbols")

    def __init__(self, grammar: nn.Module, **settings: Any) -> None:
        super().__init__()
        refuse_unknown(settings, self.settings_used)
        self.stage = resolved_for(grammar, Stage(method=self.method, **settings))
        # Lightning stores these, and `load_from_checkpoint` passes them back.
        self.hparams.update({name: _hyperparameter(self.stage, name) for name in settings})
        self.grammar = grammar.train()
        self.conditional = self.stage.objective == "conditional"
        objective = self.stage.objective
        self._objective = [
            objective if objective in OBJECTIVES else imported("objective", objective)
        ]
        if isinstance(function := self._objective[0], nn.Module):
            _require_within(function, grammar)
        self._labels = _label_symbols(grammar, self.stage)
        self.progress = Progress()
        self._is_step_recorded = False
        self._given_to_step: list[PaddedBatch] = []
        #: If False, `self.log` is skipped. It takes a noticeable part of a small EM iteration.
        self.logs_metrics = True
        #: If False, validation metrics reach callbacks but not loggers. A `Run` logs them itself,
        #: with the rest of the iteration's row.
        self.logs_validation = True
        self.held_out: dict[str, float] = {}  # The metrics of the last validation or test.

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets a string some fifty times a step, and `nn.Module` is slow to check it.
        if (value is None or type(value) in (str, bool)) and name in self.__dict__:
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    def position(self) -> tuple[int, int]:
        """Return (completed epochs, completed steps of this epoch), from which a loader resumes."""
        return self.progress.iteration, self.progress.step

    def metrics(self) -> dict[str, float]:
        """Return the training metrics of the last completed epoch, or {} if there is none."""
        if (loss := self.progress.loss) is None:
            return {}
        progress = self.progress
        return {"loss": loss, **progress.figures, "no_derivation": progress.no_derivation}

    def distribution(self, batch: Batch) -> tuple[ParseDistribution, PaddedBatch]:
        """Return the two arguments of an objective, for a `training_step` of your own.

        Sentences with no derivation are left out, unless all are such. A process whose share of
        `batch` is empty gets the batch's first sentence.

        Returns:
            The distribution over the trees that fit the brackets, and the padded sentences. The
            step must add their `penalty` to its loss.
        """
        batch, scorer = batch if batch.examples else batch.stand_in(), as_scorer(self.grammar)
        chosen = list(range(len(batch.examples)))
        while True:
            ((_, padded),) = padded_batches(scorer, batch, True, self.labels_for(batch), [chosen])
            trees, padded._penalty = scoring.distribution(scorer, padded)
            is_derived = (kept_log_partition(trees) != -math.inf).tolist()
            if all(is_derived) or not any(is_derived):
                self._given_to_step += [padded] * self.training
                return trees, padded
            chosen = list(compress(chosen, is_derived))
            warn("Some sentences have no derivation, and are left out of training.", stacklevel=1)

    def losses(self, batch: Batch, in_one_piece: bool = False) -> Losses:
        """Score `batch` under the module's objective."""
        return losses(self._objective[0], self.grammar, batch, self.labels_for(batch), in_one_piece)

    def labels_for(self, batch: Batch) -> LabelSymbols | None:
        """Return the symbols that each label names, or None if labels do not count."""
        if self._labels and self._labels.sizes is None and batch.examples:
            self._labels.sizes = chart_sizes(self.grammar, batch.examples[0])
        return self._labels

    @property
    def is_language_model(self) -> bool:
        return not self.conditional and getattr(self.grammar, "is_language_model", True)

    def shard(self, batch: Batch) -> Batch:
        """Return this rank's shard of `batch`.

        Use the Trainer's rank: the process group may be left from an earlier Trainer.
        """
        return batch.shard(self.trainer.global_rank, self.trainer.world_size)

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        if not isinstance(batch, Batch):
            if self.trainer.training and is_overridden(self, "training_step"):
                return batch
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

    def all_reduce_parts(self, parts: dict[str, float]) -> dict[str, float]:
        """Return the sums of `parts` over all ranks, which need not have the same names."""
        if self.trainer.world_size == 1 or not self.all_reduce(torch.tensor(float(len(parts)))):
            return parts
        by_rank: list[Any] = [None] * self.trainer.world_size
        distributed.all_gather_object(by_rank, parts)
        return reduce(added, by_rank)

    def accumulate_parts(
        self, parts: dict[str, float], sentences: float, batch: Any
    ) -> dict[str, float]:
        """Add this rank's sums of named losses to the epoch's, and return the step's means."""
        self._is_step_recorded, progress = True, self.progress
        sums = self.all_reduce_parts(parts and parts | {"": sentences})
        if not (sentences := sums.pop("", 0)):
            return {}
        for name, value in sums.items():
            if not math.isfinite(value):
                raise self.divergence_error(f"The {name} is {value}", batch)
        progress.sentences += sentences
        progress.parts = added(progress.parts, sums)
        return {name: value / sentences for name, value in sums.items()}

    def finish_step(self, outputs: Any, batch: Any) -> None:
        """Record the loss that a user's own `training_step` returned, unless it has been."""
        loss = outputs.get("loss") if isinstance(outputs, dict) else None
        while self._given_to_step:
            if self._given_to_step.pop()._has_unread_penalty:
                warn(
                    "training_step leaves out the model's penalty. Add the padded batch's penalty."
                )
        if not self._is_step_recorded:
            sentences = len(batch.examples) if isinstance(batch, Batch) else 1
            weight = sentences * self.trainer.accumulate_grad_batches  # Lightning divided by it.
            parts = {} if loss is None else {"loss": float(loss) * weight}
            self.accumulate_parts(parts, sentences, batch)
        self._is_step_recorded = False

    def accumulate(self, totals: Tensor, batch: Batch) -> None:
        """Add the all-reduced `loss_totals` of `batch` to the epoch's. Raise if not finite."""
        self._is_step_recorded = True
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
        _, tokens, missing = progress.totals
        if missing and not tokens:
            raise GrammarError(
                f"None of the {missing:,.0f} sentences has a derivation. Check that the grammar "
                "has the corpus's terminals (tags or words), and that its rules allow the brackets."
            )
        if missing > progress.no_derivation:
            warn(
                f"{missing:,.0f} sentence(s) have no derivation, and are left out of training.",
                stacklevel=1,
            )
        progress.figures = self.epoch_figures()
        loss = progress.figures.pop("loss", None)
        change = math.inf if progress.loss is None or loss is None else abs(progress.loss - loss)
        progress.converged = change < (self.stage.tolerance or 0)
        progress.loss, progress.no_derivation = loss, int(missing)
        progress.step, progress.totals = 0, [0.0, 0.0, 0.0]
        progress.parts, progress.sentences = {}, 0.0

    def epoch_figures(self) -> dict[str, float]:
        """Return the figures of the epoch that is ending, from its running totals."""
        progress = self.progress
        nats, tokens, _ = progress.totals
        names = ["loss", "cross_entropy"] if self.is_language_model else ["loss"]
        figures = dict.fromkeys(names, bits_per_token(nats, tokens)) if tokens else {}
        return figures | {name: part / progress.sentences for name, part in progress.parts.items()}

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
        if self._labels:
            self._labels.read(example.seen for example in data.examples)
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
        listed = (
            each.callbacks if isinstance(each, Chain) else [each] for each in trainer.callbacks
        )
        attached = any(isinstance(each, StepCounter) for group in listed for each in group)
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
        self._totals = HeldOutTotals(self.is_language_model, self.stage.decode)
        # Running statistics differ by rank, and rank 0's are saved.
        if self.trainer.world_size > 1:
            for buffer in filter(torch.is_floating_point, self.grammar.buffers()):
                distributed.broadcast(buffer, 0)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        with self._scoring():
            self._totals.add(self.grammar, batch, self.losses)

    def on_validation_epoch_end(self) -> None:
        prefix = "test" if self.trainer.testing else "valid"
        sums, parts = self.all_reduce(self._totals.sums), self.all_reduce_parts(self._totals.parts)
        self.held_out = self._totals.metrics(sums, parts, prefix)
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
        self.progress = progress = Progress(**state["progress"])
        if (
            "figures" not in state["progress"]
            and progress.loss is not None
            and not self.conditional
        ):
            progress.figures = {"cross_entropy": progress.loss}  # The state is from release 0.2.


def resolved_for(grammar: nn.Module, stage: Stage) -> Stage:
    """Return `stage` with the method and the defaults that suit `grammar`."""
    if stage.method is None and not suits_em(grammar):
        stage = replace(stage, method="gradient")
    return stage.resolved(is_table=can_reestimate(grammar))


def _require_within(objective: nn.Module, grammar: nn.Module) -> None:
    trained = set(grammar.parameters())
    for name, parameter in objective.named_parameters():
        if parameter.requires_grad and parameter not in trained:
            raise ConfigError(
                f"The objective's parameter {name} would never be trained or saved. Put it in the "
                "grammar, which the objective has as batch.grammar, or freeze it."
            )


def _hyperparameter(stage: Stage, name: str) -> Any:
    """Return a setting to store. Code becomes a name that no checkpoint can have imported."""
    value = getattr(stage, name)
    is_code = name in CODE_SETTINGS and value is not None and value not in OBJECTIVES
    return f"<{as_plain_data(value)}>." if is_code else value


def _label_symbols(grammar: Any, stage: Stage) -> LabelSymbols | None:
    if not stage.obeys_labels or getattr(grammar, "_reads_annotation", False):
        return None
    if not hasattr(grammar, "symbols"):
        raise ConfigError("labelled needs the names of the symbols. Subclass Grammar, or drop it.")
    return LabelSymbols(grammar.symbols, stage.label_symbols)
