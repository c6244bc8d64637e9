"""Building a user's own optimiser and scheduler."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch.optim import Optimizer

from grammar_torch.errors import ConfigError
from grammar_torch.grammar.overrides import accepted


def own_optimizer(factory: Callable[..., Any], groups: list[dict[str, Any]], rate: float) -> Any:
    """Call `factory` on the parameters, with `rate` as its `lr` unless it has been given one."""
    is_given = isinstance(factory, partial) and "lr" in factory.keywords
    parameters = groups if len(groups) > 1 else groups[0]["params"]
    optimizer = _built(
        "optimizer", factory, parameters, {} if is_given else accepted(factory, {"lr": rate})
    )
    if not isinstance(optimizer, Optimizer):
        raise ConfigError(f"optimizer gave a {type(optimizer).__name__}. Give a torch optimiser.")
    return optimizer


def scheduled(factory: Callable[..., Any], optimizer: Optimizer, interval: str) -> dict[str, Any]:
    """Return `optimizer` with the scheduler that `factory` makes, in Lightning's form.

    A scheduler that waits for a plateau watches the training loss.
    """
    unit, monitor = ("epoch", "loss") if interval == "pass" else ("step", "batch_loss")
    scheduler = _built("scheduler", factory, optimizer, {})
    settings = {"scheduler": scheduler, "interval": unit, "monitor": monitor}
    return {"optimizer": optimizer, "lr_scheduler": settings}


def _built(setting: str, factory: Callable[..., Any], first: Any, options: dict[str, Any]) -> Any:
    try:
        return factory(first, **options)
    except (TypeError, ValueError) as error:
        raise ConfigError(
            f"The {setting} cannot be made ({error}). Give its arguments in init_args, or with "
            "functools.partial."
        ) from error
