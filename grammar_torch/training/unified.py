"""Meeting the unified package `lightning`, whose classes are copies of `pytorch_lightning`'s.

Each package rejects the other's objects. Nothing here imports the unified one.
"""

import sys
from functools import cache
from importlib import import_module
from typing import Any

import pytorch_lightning

from grammar_torch.errors import ConfigError

_UNIFIED = "lightning.pytorch."


def standalone_path(path: str) -> str:
    """Return an import path into `lightning.pytorch` as the same one into `pytorch_lightning`."""
    return f"pytorch_lightning.{path.removeprefix(_UNIFIED)}" if path.startswith(_UNIFIED) else path


@cache
def standalone_class(kind: type) -> type:
    """Return a class that behaves as `kind` does, and that `pytorch_lightning` accepts.

    A stock class of the unified package gives its twin. A user's subclass of one, or a stock class
    of another release, gives a class that derives from both `kind` and the nearest twin.
    """
    for base in kind.__mro__:
        if twin := _twin(base):
            break
    else:
        return kind
    if base is kind and sys.modules["lightning"].__version__ == pytorch_lightning.__version__:
        return twin
    members: dict[str, Any] = {"__module__": kind.__module__}
    # Lightning takes a callback with any `state_dict` but its own as stateful, and allows only one.
    if getattr(getattr(kind, "state_dict", None), "__qualname__", "") == "Callback.state_dict":
        members["state_dict"] = pytorch_lightning.Callback.state_dict
    return kind if issubclass(kind, twin) else type(kind.__name__, (kind, twin), members)


def adapted(given: Any) -> Any:
    """Return a callback or logger as `pytorch_lightning` accepts it. The two share their state."""
    own: type = type(given)
    if (kind := standalone_class(own)) is own:
        return given
    twin: Any = object.__new__(kind)
    twin.__dict__ = given.__dict__
    return twin


def _twin(kind: type) -> type | None:
    if not kind.__module__.startswith(_UNIFIED):
        return None
    try:
        return getattr(import_module(standalone_path(kind.__module__)), kind.__name__, None)
    except ImportError:
        return None


class RefusesUnifiedTrainer:
    """A mixin that tells the user of a `lightning.Trainer` which Trainer to import.

    That Trainer would only say that the object is no LightningModule, and calls no hook before it
    does. But `isinstance` asks for `__class__` before it gives up.
    """

    @property
    def __class__(self) -> type:
        asker = sys._getframe().f_back
        name = str(asker.f_globals.get("__name__")) if asker else ""
        if name.startswith((f"{_UNIFIED}trainer.", f"{_UNIFIED}utilities.")):
            raise ConfigError(
                f"{type(self).__name__} is built on pytorch_lightning, so `lightning` cannot run "
                "it. Write `import pytorch_lightning as L` in place of `import lightning as L`, "
                "and pytorch_lightning in place of lightning.pytorch. The names are the same."
            )
        return type(self)

    @__class__.setter
    def __class__(self, kind: type) -> None:
        vars(object)["__class__"].__set__(self, kind)
