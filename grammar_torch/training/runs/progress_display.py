"""A stage's progress: a bar where someone is watching, and elsewhere a note now and then."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pytorch_lightning import Callback, Trainer
from tqdm import tqdm

from grammar_torch.training.runs.folder import Row
from grammar_torch.training.runs.journal import Journal, summary

logger = logging.getLogger(__name__)

NOTE_SECONDS = 15


class ProgressDisplay(Callback):
    """Shows the journal's last row. `total` counts the iterations of all restarts."""

    def __init__(self, journal: Journal, method: str, total: int, wanted: bool) -> None:
        self.journal, self.method, self.wanted = journal, method, wanted
        shown = wanted and _is_watched()
        self.bar = tqdm(total=total, desc=method, disable=not shown, leave=False, miniters=0)
        self._latest: Row = {}
        self._next_note = time.perf_counter() + NOTE_SECONDS

    @contextmanager
    def counting(self, iterations: int) -> Iterator[None]:
        """Move the bar by so many iterations, even if the block stops early."""
        target = self.bar.n + iterations
        yield
        self.bar.update(target - self.bar.n)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if self.method != "em" and module.progress.step:
            self.bar.set_description(f"{self.method}, batch {module.progress.step}", refresh=False)
            self.bar.update(0)

    def on_train_epoch_end(self, *_: Any) -> None:
        row = self.journal.rows[-1]
        if not self.bar.disable:
            self._latest |= row
            self.bar.set_postfix_str(
                f"restart {row['restart']}: {summary(self._latest)}", refresh=False
            )
            self.bar.update()
        elif self.wanted and time.perf_counter() >= self._next_note:
            self._next_note = time.perf_counter() + NOTE_SECONDS
            logger.info(f"Restart {row['restart']}, iteration {row['iteration']}: {summary(row)}")


def _is_watched() -> bool:
    """On a terminal, or in a running notebook: having imported its kernel is not enough."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return sys.stderr.isatty() or hasattr(shell, "kernel")
