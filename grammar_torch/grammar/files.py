"""Grammar files: safetensors for the weights, JSON in its metadata for all else."""

from collections.abc import Mapping
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, get_args

import torch
from torch import Tensor

from grammar_torch.corpus import Preprocessing, Vocabulary
from grammar_torch.errors import GrammarError, ModelFileError
from grammar_torch.grammar.base import Decoder, Grammar
from grammar_torch.grammar.exchange import read_grammar_text
from grammar_torch.grammar.labeller import Labeller
from grammar_torch.storage import PathLike, load_model, save_model

FORMAT_VERSION = 1

#: Each kind's module in this package, and its class. A file can only choose among these.
KINDS = {
    "table": ("table", "PCFG"),
    "sparse": ("sparse", "SparsePCFG"),
    "neural": ("neural", "NeuralPCFG"),
    "compound": ("neural", "CompoundPCFG"),
    "low-rank": ("neural", "LowRankPCFG"),
    "simple": ("neural", "SimplePCFG"),
    "contextual": ("neural", "ContextualGrammar"),
}

Value = TypeVar("Value")


def save_grammar(grammar: Grammar, path: PathLike) -> None:
    """Write `grammar` atomically, with its vocabulary, preprocessing and labeller."""
    tensors = _tensors(grammar)
    if broken := _not_numbers(tensors):
        raise GrammarError(f"Not saved: {broken} holds NaN or infinity. Train the grammar again.")
    arrays = {
        name: (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).detach().cpu().numpy()
        for name, tensor in tensors.items()
    }
    save_model(path, "grammar", FORMAT_VERSION, arrays, describe(grammar))


def load_grammar(path: PathLike, *, encoding: str | None = None) -> Grammar:
    """Read a saved grammar, that of a run's folder, or NLTK grammar text in `encoding`."""
    if Path(path).is_dir():
        path = Path(path, "grammar.safetensors")
    if _is_text(Path(path)):
        return read_grammar_text(path, encoding)
    stored = load_model(path, "grammar", FORMAT_VERSION)
    try:
        state = {name: torch.tensor(array) for name, array in stored.arrays.items()}
        if broken := _not_numbers(state):
            raise ValueError(f"{broken} holds NaN or infinity")
        return rebuild(stored.metadata, state).eval()
    except ModelFileError as error:
        raise ModelFileError(f"{path}: {error}") from error
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise ModelFileError(
            f"{path} is damaged ({type(error).__name__}: {error}). Copy or save it again."
        ) from error


def describe(grammar: Grammar) -> dict[str, Any]:
    """All of a grammar but its tensors, as JSON values. `rebuild` is the inverse."""
    if getattr(grammar, "kind", None) not in KINDS:
        raise GrammarError(
            f"A {type(grammar).__name__} is not a kind of grammar that files can hold "
            f"({', '.join(KINDS)}). Save its state_dict() instead."
        )
    return {
        "kind": grammar.kind,
        "settings": grammar.settings(),
        "vocabulary": list(grammar.vocabulary.tokens),
        "preprocessing": asdict(grammar.preprocessing),
        "decoder": grammar.decoder,
        "is_language_model": grammar.is_language_model,
        "is_induced": grammar.is_induced,
        "labeller": grammar.labeller.settings() if grammar.labeller else None,
        "parts": {name: describe(part) for name, part in grammar.parts.items()},
    }


def rebuild(description: Mapping[str, Any], state: Mapping[str, Tensor]) -> Grammar:
    """The grammar that `describe` described, holding `state`."""
    if description["kind"] not in KINDS:
        raise ModelFileError(
            f"this release knows no grammar of kind {description['kind']!r}. Upgrade grammar-torch."
        )
    if description["decoder"] not in get_args(Decoder):
        raise ValueError(f"unknown decoder {description['decoder']!r}")
    module, name = KINDS[description["kind"]]
    cls: type[Grammar] = getattr(import_module(f"{__package__}.{module}"), name)
    own = {name: tensor for name, tensor in state.items() if "/" not in name}
    grammar = cls.from_settings(Vocabulary(description["vocabulary"]), description["settings"], own)
    grammar.load_state_dict(own)
    grammar.preprocessing = Preprocessing(**description["preprocessing"])
    grammar.decoder = description["decoder"]
    grammar.is_language_model = description["is_language_model"]
    grammar.is_induced = description["is_induced"]
    if description["labeller"]:
        grammar.labeller = Labeller.from_settings(
            description["labeller"], under("labeller/", state)
        )
    for name, part in description["parts"].items():
        grammar.parts[name] = rebuild(part, under(f"{name}/", state))
    return grammar


def under(prefix: str, state: Mapping[str, Value]) -> dict[str, Value]:
    """The entries whose names begin with `prefix`, without it."""
    return {name[len(prefix) :]: value for name, value in state.items() if name.startswith(prefix)}


def _tensors(grammar: Grammar) -> dict[str, Tensor]:
    nested = {name: _tensors(part) for name, part in grammar.parts.items()}
    if grammar.labeller:
        nested["labeller"] = grammar.labeller.state()
    tensors = dict(grammar.state_dict())
    for prefix, state in nested.items():
        tensors |= {f"{prefix}/{name}": tensor for name, tensor in state.items()}
    return tensors


def _not_numbers(state: Mapping[str, Tensor]) -> str | None:
    """The name of a tensor that holds NaN or +inf. -inf is an absent rule."""
    return next((name for name, t in state.items() if (t.isnan() | t.isposinf()).any()), None)


def _is_text(path: Path) -> bool:
    if path.suffix == ".safetensors" or not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(9)
    # safetensors opens with the size of its JSON header, in 8 bytes whose upper half is 0.
    return head[4:] != b"\0\0\0\0{"
