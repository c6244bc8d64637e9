"""Building a run's Lightning Trainers, and filtering their messages and errors."""

import copy
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from grammar_torch.errors import ConfigError, GrammarTorchWarning, warn
from grammar_torch.training.launch.class_paths import instantiate
from grammar_torch.training.launch.logs import RunLogs
from grammar_torch.training.launch.placement import Placement, keeping_caller_state, log_device
from grammar_torch.training.launch.processes import (
    Processes,
    ProcessesEnvironment,
    require_cpu_backend,
)
from grammar_torch.training.launch.signals import SigtermAsCtrlC, exiting_on_sigterm, keeping_ctrl_c
from grammar_torch.training.settings import Settings

# Lightning warnings that do not apply to a run, as patterns for the start of the message.
_IGNORED_WARNINGS = (
    r"The number of training batches .* is smaller than the logging interval",  # Logged per epoch.
    r"You defined a `validation_step` but have no `val_dataloader`",
    r"You have overridden `on_before_batch_transfer` in `LightningModule`",
    r"Total length of .* across ranks is zero",  # A stage may have nothing to report on.
    r"`isinstance\(treespec, LeafSpec\)` is deprecated",  # Lightning's own use of torch.
    r"Checkpoint directory .* exists and is not empty",  # The Trainers of a run share it.
    r"Experiment logs directory .* exists and is not empty",
    r"You called `self.log\(.*` but have no logger configured",
    r"Using `DistributedSampler` with the dataloaders",  # Our loaders use no sampler.
    r"[GM]P[US] available but not used",
)
_VALID_METRICS_HINT = (
    " The `valid_` figures need `valid`, and exist only in the passes that are reported. Give the "
    "callback check_on_train_epoch_end=False, or use the setting `patience`."
)


class TrainerFactory:
    """Creates a Trainer for each restart in each round. All of them share the run's loggers.

    Args:
        settings: The run's settings.
        processes: This process's rank and the world size.
        folder: The Trainers' `default_root_dir`. They write nothing unless a logger or callback
            does.
    """

    def __init__(self, settings: Settings, processes: Processes, folder: Path | None) -> None:
        self.settings, self.processes, self.folder = settings, processes, folder
        self.logs = RunLogs([instantiate(each, Logger, "loggers") for each in settings.loggers])
        self.placement = Placement.of(settings, processes.devices)
        self.gpu: torch.device | None = None  # This rank's GPU, set by `on_devices`.
        if self.placement.accelerator == "cpu":
            require_cpu_backend(processes)

    @contextmanager
    def on_devices(self) -> Iterator[None]:
        """Wrap a whole run: find its device, share its loggers, and restore the caller's state.

        A trial Trainer is built first, so that Lightning rejects bad settings before any file is
        written.
        """
        with keeping_caller_state(self.placement):
            trial = self.create(1, self.user_callbacks([0])[0]())
            log_device(device := trial.strategy.root_device, self.processes.size)
            self.gpu = None if device.type in ("cpu", "xla") else device
            with self.logs.shared():
                yield

    def user_callbacks(self, restarts: Sequence[int]) -> dict[int, Callable[[], list[Callback]]]:
        """Return, for each number in `restarts`, a function that gives the user's callbacks.

        A callback given by class path is instantiated for each Trainer. One given as an object is
        used by the first restart and copied for each of the others, so that early stopping does not
        compare the losses of different restarts.
        """
        given = self.settings.callbacks

        def build(entries: Sequence[Any]) -> list[Callback]:
            return [instantiate(each, Callback, "callbacks") for each in entries]

        return {
            number: partial(build, [*map(copy_or_share, given)] if index else given)
            for index, number in enumerate(restarts)
        }

    def create(self, epochs: int, callbacks: Sequence[Callback], no_amp: bool = False) -> Trainer:
        """Return a Trainer that runs `epochs` epochs with `callbacks`, and with validation off.

        `no_amp` disables mixed precision, which does not help EM, as it has no network.
        """
        settings, processes = self.settings, self.processes
        mixed = settings.precision.endswith("mixed")
        try:
            return Trainer(
                max_epochs=epochs,
                accelerator=self.placement.accelerator,
                devices=self.placement.devices,
                num_nodes=processes.size // processes.devices,
                strategy="ddp" if processes.size > 1 else "auto",
                plugins=ProcessesEnvironment(processes),
                precision="32-true" if no_amp and mixed else settings.precision,
                logger=self.logs.loggers or False,
                callbacks=[SigtermAsCtrlC(), self.logs, *callbacks],
                default_root_dir=self.folder,
                enable_checkpointing=any(isinstance(each, Checkpoint) for each in callbacks),
                enable_progress_bar=any(isinstance(each, ProgressBar) for each in callbacks),
                enable_model_summary=False,
                limit_val_batches=0,  # The `Validation` callback enables it when a report is due.
                num_sanity_val_steps=0,
            )
        except (MisconfigurationException, ValueError) as error:
            raise ConfigError(f"Lightning refuses these settings: {error}") from error


@contextmanager
def lightning_errors() -> Iterator[None]:
    """Turn Lightning's configuration errors into ConfigError, and keep Ctrl-C an exception."""
    try:
        with keeping_ctrl_c():
            yield
    except MisconfigurationException as error:
        raise ConfigError(f"Lightning refuses these settings: {error}") from error
    except RuntimeError as error:
        if str(error).startswith("Early stopping conditioned on metric"):
            hint = _VALID_METRICS_HINT if "on metric `valid_" in str(error) else ""
            raise ConfigError(f"callbacks: {error}.{hint}") from error
        raise


@contextmanager
def quietly(processes: Processes) -> Iterator[None]:
    """Silence Lightning's banners and irrelevant warnings, and our own messages off rank 0.

    Inside the block, SIGTERM is also handled as `exiting_on_sigterm` describes.
    """
    # Once the unified package is imported, the banners of both go to its loggers.
    names = ["pytorch_lightning", "lightning_fabric", "lightning.pytorch", "lightning.fabric"]
    names += [] if processes.is_rank_zero else ["grammar_torch"]
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    try:
        for logger in levels:
            logger.setLevel(logging.WARNING if processes.is_rank_zero else logging.ERROR)
        with warnings.catch_warnings(), exiting_on_sigterm():
            for message in _IGNORED_WARNINGS:
                warnings.filterwarnings("ignore", message)
            if not processes.is_rank_zero:
                warnings.simplefilter("ignore", GrammarTorchWarning)
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def copy_or_share(callback: Any, sharers: str = "restarts") -> Any:
    """Return a deep copy of `callback` or, with a warning, the object itself if that fails."""
    try:
        return copy.deepcopy(callback)
    except (TypeError, RuntimeError, copy.Error) as error:
        warn(
            f"{type(callback).__name__} cannot be copied ({error}), so the {sharers} share it. "
            "Give it as {class_path, init_args} for each to have its own."
        )
        return callback
