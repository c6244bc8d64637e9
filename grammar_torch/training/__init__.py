"""Lightning modules for EM and gradient training, and `induce`, which runs them.

Names load on first use, so that reading `Settings` costs neither torch's nor Lightning's start-up.
"""

from importlib import import_module
from typing import Any

_MODULE_BY_NAME = {
    "CorpusDataModule": "data",
    "EMModule": "em",
    "GradientModule": "gradient",
    "GrammarModule": "module",
    "Run": "run",
    "Settings": "settings",
    "Stage": "settings",
    "StepwiseEMModule": "em",
    "induce": "run",
}

__all__ = sorted(_MODULE_BY_NAME)


def __getattr__(name: str) -> Any:
    if name in _MODULE_BY_NAME:
        return getattr(import_module(f"{__name__}.{_MODULE_BY_NAME[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
