"""What a grammar file must hold, beyond what building the grammar from it would notice.

Each check raises a `ValueError`, to which `load_grammar` adds the path and the cure.
"""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from grammar_torch.grammar.labeller import LEAF, Labeller
from grammar_torch.grammar.models.base import Grammar
from grammar_torch.grammar.models.encoder.grammar import EncoderGrammar
from grammar_torch.grammar.models.neural.base import NeuralGrammar
from grammar_torch.grammar.models.neural.contextual import ContextualGrammar


def check_description(description: Mapping[str, Any]) -> None:
    """Python would take "no" for true, and a string for a list of its letters."""
    tokens = description["vocabulary"]
    # A grammar that is given tensors alone may name its terminals by their numbers.
    if not (isinstance(tokens, list) and all(type(token) is int for token in tokens)):
        _require_texts("vocabulary", tokens)
    flags = dict(description.get("preprocessing", {}))
    flags.pop("terminals", None)
    flags |= {name: description.get(name, True) for name in ("is_induced", "is_language_model")}
    for name, value in flags.items():
        if value not in (True, False):
            raise ValueError(f"{name} is {value!r}, not true or false")
    if (labeller := description["labeller"]) is not None:
        if not isinstance(labeller, dict):
            raise ValueError("labeller is not a mapping")
        _require_texts("the labeller's symbols", labeller["symbols"])
        for phrases, *names in labeller["labels"]:
            _require_texts("a label", phrases)
            _require_texts("a label", names)


def check_weights(grammar: Grammar, state: Mapping[str, Tensor]) -> None:
    """`grammar` has the right shapes and types, and `state` is about to be loaded into it."""
    if not type(grammar).__module__.startswith("grammar_torch."):
        return  # A user's own kind may keep -inf anywhere, as a mask or a table of log weights.
    if isinstance(symbols := grammar.settings().get("symbols"), tuple):
        _require_texts("symbols", list(symbols))
    is_network = isinstance(grammar, NeuralGrammar | ContextualGrammar | EncoderGrammar)
    embeddings = {
        f"{name}.weight" for name, part in grammar.named_modules() if isinstance(part, nn.Embedding)
    }
    for name, own in grammar.state_dict().items():
        stored = state[name]
        if stored.is_complex() or stored.is_floating_point() != own.is_floating_point():
            raise ValueError(f"{name} holds {stored.dtype}, where {own.dtype} belongs")
        # In a table -inf is an absent rule. In a network it makes every score NaN.
        is_computed_with = name in embeddings or (is_network and name not in ("rules", "root"))
        if is_computed_with and not stored.isfinite().all():
            raise ValueError(f"{name} holds NaN or infinity")


def check_labeller(labeller: Labeller) -> None:
    events = labeller.events
    if events.is_floating_point() or events.dim() != 2 or events.shape[1] < 4:
        raise ValueError("the labeller's events are not rows of whole numbers")
    right_labels = events[events[:, 0] != LEAF, 1]  # A leaf has its token there.
    if any((named >= len(labeller.labels)).any() for named in (events[:, [0, -2]], right_labels)):
        raise ValueError("the labeller counts a label that it does not list")


def _require_texts(name: str, values: Any) -> None:
    if not isinstance(values, list | tuple):
        raise ValueError(f"{name} is not a list")
    for value in values:
        if not isinstance(value, str):
            raise ValueError(f"{name} holds {value!r}, which is not text")
