"""Write a grammar file: safetensors for the weights, and JSON in its metadata for the rest.

A tensor has its state-dict key as its name. Those of the labeller have the prefix `labeller/`, and
those of a grammar in `parts` have that grammar's name and a slash.
"""

import inspect
import json
from collections.abc import Mapping
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor

from grammar_torch.corpus import Vocabulary
from grammar_torch.errors import GrammarError, is_out_of_memory, warn
from grammar_torch.files.storage import PathLike, save_model
from grammar_torch.grammar.calibration import Calibration
from grammar_torch.grammar.file_format.arguments import lost_arguments, settings_of
from grammar_torch.grammar.file_format.checks import find_nan_or_posinf
from grammar_torch.grammar.file_format.reading import (
    FORMAT_VERSION,
    VERSION_WITH_CALIBRATION,
    VERSION_WITH_PRIOR,
    VERSION_WITH_WORD_CLASSES,
    from_description,
)
from grammar_torch.grammar.file_format.registry import full_name, grammar_kinds
from grammar_torch.grammar.labeller import Labeller
from grammar_torch.grammar.overrides import SCORING, is_overridden, is_users_class
from grammar_torch.grammar.scorer import Traits


class Saveable(Protocol):
    """The part of `Grammar` that the writer uses. `Grammar` itself imports this module."""

    kind: ClassVar[str]
    vocabulary: Vocabulary
    labeller: Labeller | None
    symbols: tuple[str, ...]
    _is_renamed: bool
    _learned: frozenset[int] | None

    @property
    def traits(self) -> Traits: ...
    @property
    def parts(self) -> Mapping[str, "Saveable"]: ...
    def _current_calibration(self) -> Calibration | None: ...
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
    require_faithful_file(grammar)
    description = describe(grammar)
    # NumPy has no bfloat16, but float32 holds every such number exactly.
    if widened := [name for name, tensor in tensors.items() if tensor.dtype == torch.bfloat16]:
        description["bfloat16"] = widened
    save_model(path, "grammar", _version(grammar), arrays, description)


def _version(grammar: Saveable) -> int:
    """Return the lowest version that holds `grammar`, which the most releases can open."""
    own = getattr(grammar, "_format_version", FORMAT_VERSION)
    prior = grammar.traits.prior
    has_chunker = prior is not None and prior._chunker is not None
    if (
        grammar.vocabulary._has_word_classes
        or grammar.traits.preprocessing._has_protocol
        or has_chunker
    ):
        own = max(own, VERSION_WITH_WORD_CLASSES)
    if grammar._current_calibration():
        own = max(own, VERSION_WITH_CALIBRATION)
    with_prior = VERSION_WITH_PRIOR if prior else FORMAT_VERSION
    return max(own, with_prior, *map(_version, grammar.parts.values()))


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
    prior, calibration = grammar.traits.prior, grammar._current_calibration()
    return {
        "kind": grammar.kind,
        "settings": settings_of(grammar) if "kind" in vars(type(grammar)) else grammar.settings(),
        "vocabulary": list(grammar.vocabulary.tokens),
        **grammar.traits.as_json(),
        "labeller": grammar.labeller.settings() if grammar.labeller else None,
        "parts": {name: describe(part) for name, part in grammar.parts.items()},
        **({"symbols": list(grammar.symbols)} if grammar._is_renamed else {}),
        **({"prior": prior.as_json()} if prior else {}),
        **({"calibration": calibration.as_json()} if calibration else {}),
        **({} if grammar._learned is None else {"learned": sorted(grammar._learned)}),
    }


def require_faithful_file(grammar: Any, strict: bool = False) -> None:
    """Raise `GrammarError` if the file of `grammar` would not load, and warn if it would differ.

    A user's class, or a grammar with hooks, is rebuilt from its description and compared. With
    `strict`, a difference raises too.
    """
    description, name = describe(grammar), type(grammar).__name__
    is_patched = any(map(_is_patched, grammar.modules()))
    if not (is_patched or is_users_class(type(grammar))):
        return
    _check_stands_for_parent(type(grammar), grammar_kinds()[grammar.kind])
    cure = "Keep its state in parameters and buffers, or write settings and from_settings."
    if is_patched:
        cure = "A file holds no hook or patched method. Remove it, or move it into a subclass."
    elif lost := lost_arguments(grammar):
        cure = f"A file cannot hold the argument {lost[0]}. Write settings and from_settings."
    tensors = {key: tensor.detach().cpu() for key, tensor in _tensors(grammar).items()}
    try:
        with torch.random.fork_rng(devices=[]):
            copy = from_description(json.loads(json.dumps(description)), tensors)
    except Exception as error:  # The user's constructor may raise anything.
        if is_out_of_memory(error):
            raise
        raise GrammarError(
            f"{name} cannot be saved, because its file would not load ({type(error).__name__}: "
            f"{error}). {cure}"
        ) from error
    if difference := _difference(grammar, copy):
        message = f"{name} would load as another model: {difference}. {cure}"
        if strict:
            raise GrammarError(message)
        warn(message)


def _is_patched(module: Any) -> bool:
    if type(module).__module__.startswith("transformers."):  # That library adds hooks of its own.
        return False
    has_hooks = module._forward_hooks or module._forward_pre_hooks
    is_replaced = any(name in vars(module) for name in SCORING)
    return bool(has_hooks or is_replaced or "parametrizations" in module._modules)


def _difference(grammar: Any, copy: Any) -> str | None:
    """Say how `copy` is seen to differ from `grammar`, if it is."""
    for argument in inspect.signature(type(grammar)).parameters:
        ours, theirs = (vars(each).get(argument) for each in (grammar, copy))
        if isinstance(ours, int | float | str) and ours != theirs:
            return f"its {argument} is {ours!r}, and would be {theirs!r}"
    try:
        ours, theirs = map(_scores_of_probe, (grammar, copy))
    except Exception:  # Random ids do not suit every model, such as one with side inputs.
        lost = [name for name in lost_arguments(grammar) if name not in grammar.state_dict()]
        is_unknown = lost and is_overridden(grammar, "collate")
        return f"it would be made without {lost[0]}" if is_unknown else None
    is_same = torch.allclose(ours, theirs, 1e-4, 1e-3, equal_nan=True)
    return None if is_same else "its scores would change"


def _scores_of_probe(grammar: Any) -> Tensor:
    with grammar.evaluating(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        return grammar.log_probability(*grammar._probe()).cpu().double()


def _check_stands_for_parent(cls: type, registered: type) -> None:
    """Refuse an unregistered subclass that overrides its parent, and warn of one that does not."""
    if full_name(cls) == full_name(registered) or not is_users_class(cls):
        return
    own = [base for base in cls.__mro__ if base not in registered.__mro__]
    changed = {name for base in own for name in vars(base) if hasattr(registered, name)}
    changed = {name for name in changed if name == "__call__" or not name.startswith("__")}
    changed -= {"extra_repr", "_repr_html_"}
    cure = f"Give {cls.__name__} a kind of its own, and register it with @gt.register_grammar."
    if changed:
        raise GrammarError(
            f"A {cls.__name__} would load as a {registered.__name__}, without its own "
            f"{', '.join(sorted(changed))}. {cure}"
        )
    warn(f"A {cls.__name__} is saved as a {registered.__name__}, and will load as one. {cure}")


def _tensors(grammar: Saveable) -> dict[str, Tensor]:
    """Return the tensors of `grammar`, its labeller and its parts, by their names in the file."""
    nested = {name: _tensors(part) for name, part in grammar.parts.items()}
    if grammar.labeller:
        nested["labeller"] = grammar.labeller.state()
    tensors = dict(grammar.state_dict())
    if odd := [name for name, value in tensors.items() if not isinstance(value, Tensor)]:
        raise GrammarError(f"A file holds only tensors, and {odd[0]} is none. Make it a buffer.")
    for prefix, state in nested.items():
        tensors |= {f"{prefix}/{name}": tensor for name, tensor in state.items()}
    return tensors
