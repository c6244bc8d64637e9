"""Let Lightning walk through a frozen dataclass. This module does not import torch."""

from collections.abc import Mapping
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)


def rebuildable(cls: Class) -> Class:
    """Let a field of a frozen dataclass be assigned the value that it already has.

    To cast or detach the tensors of a batch, Lightning copies each dataclass in it and assigns
    every field again. A field that is a mapping comes back with the same keys, and cast values.
    """
    refuse: Any = cls.__setattr__

    def assign(self: Any, name: str, value: Any) -> None:
        if name in self.__dataclass_fields__ and _is_same(getattr(self, name), value):
            object.__setattr__(self, name, value)
        else:
            refuse(self, name, value)

    cls.__setattr__ = assign  # type: ignore[assignment, method-assign]
    return cls


def _is_same(old: Any, new: Any) -> bool:
    if old is new or type(old) is not type(new) or hasattr(old, "shape"):
        return old is new
    return bool(old.keys() == new.keys() if isinstance(old, Mapping) else old == new)
