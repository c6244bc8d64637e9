"""Write a grammar file: safetensors for the weights, and JSON in its metadata for the rest.

A tensor has its state-dict key as its name. Those of the labeller have the prefix `labeller/`, and
those of a grammar in `parts` have that grammar's name and a slash.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor

from grammar_torch.corpus import Vocabulary
from grammar_torch.errors import GrammarError
from grammar_torch.files.storage import PathLike, save_model
from grammar_torch.grammar.file_format.checks import find_nan_or_posinf
from grammar_torch.grammar.file_format.registry import grammar_kinds
from grammar_torch.grammar.labeller import Labeller
from grammar_torch.grammar.scorer import Traits

FORMAT_VERSION = 1
#: A release without priors would silently ignore one, so such files get a version that it refuses.
VERSION_WITH_PRIOR = 3


class Saveable(Protocol):
    """The part of `Grammar` that the writer uses. `Grammar` itself imports this module."""

    kind: ClassVar[str]
    vocabulary: Vocabulary
    labeller: Labeller | None

    @property
    def traits(self) -> Traits: ...
    @property
    def parts(self) -> Mapping[str, "Saveable"]: ...
    def settings(self) -> dict[str, Any]: ...
    def state_dict(self) -> dict[str, Any]: ...


def save_grammar(grammar: Saveable, path: PathLike) -> None:
    """Write `grammar` atomically, with its vocabulary, preprocessing, labeller and prior."""
    tensors = _tensors(grammar)
    if broken := find_nan_or_posinf(tensors):
        raise GrammarError(f"Not saved: {broken} holds NaN or infinity. Train the grammar again.")
    arrays = {
        name: (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).detach().cpu().numpy()
        for name, tensor in tensors.items()
    }
    description = describe(grammar)
    # NumPy has no bfloat16, but float32 holds every such number exactly.
    if widened := [name for name, tensor in tensors.items() if tensor.dtype == torch.bfloat16]:
        description["bfloat16"] = widened
    version = VERSION_WITH_PRIOR if "prior" in description else FORMAT_VERSION
    save_model(path, "grammar", version, arrays, description)


def describe(grammar: Saveable) -> dict[str, Any]:
    """Return everything about `grammar` but its tensors, as JSON values.

    Raises:
        GrammarError: The grammar's kind is not registered, so it could not be read back.
    """
    if getattr(grammar, "kind", None) not in grammar_kinds():
        raise GrammarError(
            f"A {type(grammar).__name__} is not a kind of grammar that files can hold "
            f"({', '.join(grammar_kinds())}). Give it a kind and register it with "
            "@gt.register_grammar, or save its state_dict() instead."
        )
    prior = grammar.traits.prior
    return {
        "kind": grammar.kind,
        "settings": grammar.settings(),
        "vocabulary": list(grammar.vocabulary.tokens),
        **grammar.traits.as_json(),
        "labeller": grammar.labeller.settings() if grammar.labeller else None,
        "parts": {name: describe(part) for name, part in grammar.parts.items()},
    } | ({"prior": prior.as_json()} if prior else {})


def _tensors(grammar: Saveable) -> dict[str, Tensor]:
    """Return the tensors of `grammar`, its labeller and its parts, by their names in the file."""
    nested = {name: _tensors(part) for name, part in grammar.parts.items()}
    if grammar.labeller:
        nested["labeller"] = grammar.labeller.state()
    tensors = dict(grammar.state_dict())
    for prefix, state in nested.items():
        tensors |= {f"{prefix}/{name}": tensor for name, tensor in state.items()}
    return tensors
