"""Several callbacks as one, to save Lightning's cost of calling each."""

from collections.abc import Callable
from functools import partial
from typing import Any

from pytorch_lightning import Callback


class Chain(Callback):
    """Runs `callbacks` in order, as one. Each hook calls only the callbacks that define it.

    Lightning calls every hook of every callback, which takes a tenth of a small step.
    """

    def __init__(self, *callbacks: Callback) -> None:
        self.callbacks = callbacks
        for name, default in vars(Callback).items():
            if name.startswith("on_") or name in ("setup", "teardown"):
                defining = [each for each in callbacks if getattr(type(each), name) is not default]
                if defining:
                    setattr(self, name, partial(_call_all, [getattr(c, name) for c in defining]))


def _call_all(hooks: list[Callable[..., None]], *given: Any, **named: Any) -> None:
    for hook in hooks:
        hook(*given, **named)
