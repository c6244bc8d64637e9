"""The Trainers of a run: built from its settings, quiet, and leaving no files of their own."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, LightningDataModule, LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from grammar_torch.errors import ConfigError, GrammarTorchWarning
from grammar_torch.training.fields import refuse_unknown
from grammar_torch.training.processes import Team, TeamEnvironment
from grammar_torch.training.settings import Settings


class Trainers:
    """Makes a Trainer for each spell of training. All share the loggers; callbacks start afresh."""

    def __init__(self, settings: Settings, team: Team, folder: Path | None) -> None:
        self.settings, self.team, self.folder = settings, team, folder
        self.loggers = [_instance(each, Logger, "loggers") for each in settings.loggers]

    def create(self, epochs: int, own: Sequence[Callback] = (), exact: bool = False) -> Trainer:
        """`exact` turns mixed precision off: EM has no network for it to speed up."""
        settings, team = self.settings, self.team
        callbacks = [_instance(each, Callback, "callbacks") for each in settings.callbacks]
        mixed = settings.precision.endswith("mixed")
        try:
            return Trainer(
                max_epochs=epochs,
                accelerator=settings.accelerator,
                devices=team.devices,
                num_nodes=team.size // team.devices,
                strategy="ddp" if team.size > 1 else "auto",
                plugins=TeamEnvironment(team),
                precision="32-true" if exact and mixed else settings.precision,
                logger=self.loggers or False,
                callbacks=[*own, *callbacks],
                default_root_dir=self.folder,
                enable_checkpointing=any(isinstance(each, Checkpoint) for each in callbacks),
                enable_progress_bar=any(isinstance(each, ProgressBar) for each in callbacks),
                enable_model_summary=False,
                limit_val_batches=0,  # The run validates on its own schedule, across Trainers.
            )
        except (MisconfigurationException, ValueError) as error:
            raise ConfigError(f"Lightning refuses these settings: {error}") from error


def fit(trainer: Trainer, module: LightningModule, data: LightningDataModule) -> None:
    """`trainer.fit`, but Ctrl-C stays a KeyboardInterrupt, where Lightning would exit."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(module, datamodule=data)
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            signal.signal(signal.SIGINT, handler)
            raise stop.__context__ from None
        raise
    except MisconfigurationException as error:
        raise ConfigError(f"Lightning refuses these settings: {error}") from error


class _Terminated(KeyboardInterrupt):
    """SIGTERM, in the form in which a run saves what it has."""


def _terminate(*_: Any) -> None:
    raise _Terminated


def interrupt_on_sigterm() -> Any:
    """Let a scheduler's SIGTERM stop the run as Ctrl-C does. Returns the handler it replaced."""
    if threading.current_thread() is threading.main_thread():
        return signal.signal(signal.SIGTERM, _terminate)
    return None


@contextmanager
def exiting_on_sigterm() -> Iterator[None]:
    """The block sees SIGTERM as Ctrl-C. Then the caller's own handler runs, and Python exits."""
    handler = interrupt_on_sigterm()
    try:
        yield
    except _Terminated:
        if callable(handler):
            handler(signal.SIGTERM, None)
        raise SystemExit(128 + signal.SIGTERM) from None
    finally:
        if handler is not None:
            signal.signal(signal.SIGTERM, handler)


@contextmanager
def quietly(team: Team) -> Iterator[None]:
    """Silence Lightning's banners, tips and advice, and all that a follower would repeat."""
    names = ["pytorch_lightning", "lightning_fabric"] + ([] if team.leads else ["grammar_torch"])
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    try:
        for logger in levels:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(), exiting_on_sigterm():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            if not team.leads:
                warnings.simplefilter("ignore", GrammarTorchWarning)
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def _instance(described: Any, base: type, package: str) -> Any:
    """An object as given, or from {class_path, init_args}. A bare name is one of Lightning's."""
    if isinstance(described, base):
        return described
    entry = described if isinstance(described, dict) else {"class_path": described}
    refuse_unknown(entry, ("class_path", "init_args"), f"key of {package}")
    module, _, name = str(entry.get("class_path")).rpartition(".")
    try:
        kind = getattr(import_module(module or f"pytorch_lightning.{package}"), name)
        if not (isinstance(kind, type) and issubclass(kind, base)):
            raise TypeError(f"it is not a pytorch_lightning {base.__name__}")
        return kind(**entry.get("init_args") or {})
    except (ImportError, AttributeError, TypeError, ValueError, MisconfigurationException) as error:
        raise ConfigError(
            f"{package}: cannot make {described} ({error}). Mend its class_path or init_args."
        ) from error
