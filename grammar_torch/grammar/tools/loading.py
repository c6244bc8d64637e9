"""Reading a grammar from a saved file, a run's folder, or NLTK's text."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from grammar_torch.corpus import Vocabulary
from grammar_torch.errors import ModelFileError
from grammar_torch.files.storage import PathLike, load_model
from grammar_torch.grammar.labeller import Labeller
from grammar_torch.grammar.models.base import Grammar
from grammar_torch.grammar.models.registry import PLUGINS, grammar_kinds
from grammar_torch.grammar.models.saving import VERSION_WITH_PRIOR, not_numbers
from grammar_torch.grammar.prior.text_prior import TextPrior
from grammar_torch.grammar.scorer import Traits
from grammar_torch.grammar.tools.file_checks import check_description, check_labeller, check_weights
from grammar_torch.grammar.tools.nltk_exchange import read_grammar_text
from grammar_torch.runtime.devices import Device, choose_device, moved

Value = TypeVar("Value")


def load_grammar(path: PathLike, *, encoding: str | None = None, device: Device = "cpu") -> Grammar:
    """Read a saved grammar, that of a run's folder, or NLTK grammar text in `encoding`.

    `device` is `auto`, `cpu`, `cuda`, `cuda:1` or `mps`.
    """
    chosen = choose_device(device)
    return moved(_read(path, encoding), chosen)


def _read(path: PathLike, encoding: str | None) -> Grammar:
    if Path(path).is_dir():
        path = Path(path, "grammar.safetensors")
    if _is_text(Path(path)):
        return read_grammar_text(path, encoding)
    stored = load_model(path, "grammar", VERSION_WITH_PRIOR)
    try:
        state = {name: torch.tensor(array) for name, array in stored.arrays.items()}
        state |= {name: state[name].bfloat16() for name in stored.metadata.get("bfloat16", ())}
        if broken := not_numbers(state):
            raise ValueError(f"{broken} holds NaN or infinity")
        return rebuild(stored.metadata, state).eval()
    except ModelFileError as error:
        raise ModelFileError(f"{path}: {error}") from error
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise ModelFileError(
            f"{path} is damaged ({type(error).__name__}: {error}). Copy or save it again."
        ) from error


def rebuild(description: Mapping[str, Any], state: Mapping[str, Tensor]) -> Grammar:
    """The grammar that `describe` described, holding `state`."""
    if (cls := grammar_kinds().get(description["kind"])) is None:
        raise ModelFileError(
            f"this release knows no grammar of kind {description['kind']!r}. Upgrade grammar-torch "
            f"or, if the kind is your own, import its module or name the module in {PLUGINS}."
        )
    check_description(description)
    own = {name: tensor for name, tensor in state.items() if "/" not in name}
    grammar = cls.from_settings(Vocabulary(description["vocabulary"]), description["settings"], own)
    check_weights(grammar, own)
    for name, tensor in grammar.state_dict(keep_vars=True).items():
        if tensor.is_floating_point():
            tensor.data = tensor.data.to(own[name].dtype)  # Loading alone would round to ours.
    grammar.load_state_dict(own)
    labeller = None
    if description["labeller"]:
        labeller = Labeller.from_settings(description["labeller"], under("labeller/", state))
        check_labeller(labeller)
    grammar.traits = Traits.from_json(description, labeller)
    if "prior" in description:
        grammar.prior = TextPrior.from_json(description["prior"])
    for name, part in description["parts"].items():
        grammar.parts[name] = rebuild(part, under(f"{name}/", state))
    return grammar


def under(prefix: str, state: Mapping[str, Value]) -> dict[str, Value]:
    """The entries whose names begin with `prefix`, without it."""
    return {name[len(prefix) :]: value for name, value in state.items() if name.startswith(prefix)}


def _is_text(path: Path) -> bool:
    if path.suffix == ".safetensors" or not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(9)
    # safetensors opens with the size of its JSON header, in 8 bytes whose upper half is 0.
    return head[4:] != b"\0\0\0\0{"
