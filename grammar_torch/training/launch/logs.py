"""Making the many Trainers of a run look like one to its loggers.

A resumed run counts steps on from its checkpoint, so work that a crash lost is logged again at the
same steps.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

from pytorch_lightning import Callback
from pytorch_lightning.loggers import Logger

from grammar_torch.training.settings import Settings


class RunLogs(Callback):
    """A run's loggers, and their one step axis: the batches of all its restarts and stages."""

    def __init__(self, loggers: list[Logger]) -> None:
        self.loggers, self.steps = loggers, 0
        self._has_begun = False

    def on_train_batch_end(self, *_: Any) -> None:
        self.steps += 1

    def log_settings(self, settings: Settings) -> None:
        """Give the loggers `settings`, unless they have them already."""
        for logger in () if self._has_begun else self.loggers:
            logger.log_hyperparams(settings.as_dict())
        self._has_begun = True

    @contextmanager
    def shared(self) -> Iterator[None]:
        """Put all that is logged in the block on the run's axis, and finalise the loggers once.

        Callbacks call the loggers directly, with the step of their own Trainer. The methods are
        replaced on the objects, since a wrapper would fail a callback's test of a logger's class.
        """
        status = "failed"
        try:
            with ExitStack() as stack:
                for logger in self.loggers:
                    log = partial(self._log, logger.log_metrics)
                    stack.enter_context(patch.object(logger, "log_metrics", log))
                    stack.enter_context(patch.object(logger, "finalize", _do_nothing))
                yield
            status = "success"
        finally:
            for logger in self.loggers if self._has_begun else ():
                logger.finalize(status)

    def _log(self, log: Callable[..., None], metrics: Mapping[str, Any], step: Any = None) -> None:
        # Lightning adds `epoch`, which also starts again with each Trainer.
        log({name: value for name, value in metrics.items() if name != "epoch"}, self.steps)


def _do_nothing(status: str) -> None:
    pass
