"""Checks on the content of a grammar file, beyond what the grammar's constructor would notice.

Each `check_` function raises a `ValueError`, to which `read_grammar` adds the path and a hint.
"""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from grammar_torch.grammar.labeller import LEAF, Labeller
from grammar_torch.grammar.overrides import is_users_class

# The built-in kinds that store only log weights of rules. All the others hold a network.
TABULAR_KINDS = ("table", "sparse")


def find_nan_or_posinf(state: Mapping[str, Tensor]) -> str | None:
    """Return the name of a tensor that holds NaN or +inf, if any. -inf marks an absent rule."""
    return next((name for name, t in state.items() if (t.isnan() | t.isposinf()).any()), None)


def check_description(description: Mapping[str, Any]) -> None:
    """Check the types in a file's JSON. Python would take "no" as true, and a string as a list."""
    tokens = description["vocabulary"]
    # A grammar trained on tensors of ids, without text, has integers as its terminals.
    if not (isinstance(tokens, list) and all(type(token) is int for token in tokens)):
        _require_strings("vocabulary", tokens)
    flags = dict(description.get("preprocessing", {}))
    for name in ("terminals", "protocol"):  # `Preprocessing` checks these.
        flags.pop(name, None)
    flags |= {name: description.get(name, True) for name in ("is_induced", "is_language_model")}
    for name, value in flags.items():
        if value not in (True, False):
            raise ValueError(f"{name} is {value!r}, not true or false")
    if (labeller := description["labeller"]) is not None:
        if not isinstance(labeller, dict):
            raise ValueError("labeller is not a mapping")
        _require_strings("the labeller's symbols", labeller["symbols"])
        for phrases, *names in labeller["labels"]:
            _require_strings("a label", phrases)
            _require_strings("a label", names)


def check_weights(grammar: Any, state: Mapping[str, Tensor]) -> None:
    """Check the dtypes and values of `state`, before it is loaded into a newly built `Grammar`."""
    if is_users_class(type(grammar)):
        return  # A user's own kind may keep -inf anywhere, as a mask or a table of log weights.
    if isinstance(symbols := grammar.settings().get("symbols"), tuple):
        _require_strings("symbols", list(symbols))
    for name, own in grammar.state_dict().items():
        stored = state[name]
        if stored.is_complex() or stored.is_floating_point() != own.is_floating_point():
            raise ValueError(f"{name} holds {stored.dtype}, where {own.dtype} belongs")
        # In a table -inf is an absent rule. In a network it makes every score NaN.
        is_table = grammar.kind in TABULAR_KINDS or name in ("rules", "root")
        if not is_table and not stored.isfinite().all():
            raise ValueError(f"{name} holds NaN or infinity")


def check_symbols(symbols: Any, count: int) -> None:
    """Check that `symbols` lists `count` distinct names."""
    _require_strings("symbols", symbols)
    if not len(symbols) == len(set(symbols)) == count:
        raise ValueError(f"symbols does not hold {count} distinct names")


def check_labeller(labeller: Labeller) -> None:
    """Check that the labeller's events are rows of integers, and name only labels that it lists."""
    events = labeller.events
    if events.is_floating_point() or events.dim() != 2 or events.shape[1] < 4:
        raise ValueError("the labeller's events are not rows of whole numbers")
    right_labels = events[events[:, 0] != LEAF, 1]  # At a leaf, column 1 is a token id.
    if any((named >= len(labeller.labels)).any() for named in (events[:, [0, -2]], right_labels)):
        raise ValueError("the labeller counts a label that it does not list")


def _require_strings(name: str, values: Any) -> None:
    if not isinstance(values, list | tuple):
        raise ValueError(f"{name} is not a list")
    for value in values:
        if not isinstance(value, str):
            raise ValueError(f"{name} holds {value!r}, which is not text")
