"""Read a grammar file, as `writing` lays it out."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from grammar_torch.corpus import Vocabulary
from grammar_torch.errors import ModelFileError
from grammar_torch.files.storage import PathLike, load_model
from grammar_torch.grammar.calibration import Calibration
from grammar_torch.grammar.file_format import checks
from grammar_torch.grammar.file_format.allowance import built_within
from grammar_torch.grammar.file_format.arguments import rebuild
from grammar_torch.grammar.file_format.registry import PLUGINS, grammar_kinds
from grammar_torch.grammar.labeller import Labeller
from grammar_torch.grammar.overrides import is_users_class
from grammar_torch.grammar.prior.text_prior import TextPrior
from grammar_torch.grammar.scorer import Traits

FORMAT_VERSION = 1
#: A release without priors would silently ignore one, so such files get a version that it refuses.
VERSION_WITH_PRIOR = 3
#: An earlier release would ignore a frozen encoder's revision and rules in the same way.
VERSION_WITH_REVISION = 4
#: And it would read every unseen word as `<unk>`, whatever its class. Nor does it know of a
#: protocol, a prior's chunker, or an encoder that reads the punctuation which its chart drops.
VERSION_WITH_WORD_CLASSES = 5
#: And it would give its own posteriors in place of the calibrated probabilities.
VERSION_WITH_CALIBRATION = NEWEST_VERSION = 6


def read_grammar(path: PathLike) -> Any:
    """Return the `Grammar` that is saved at `path`, on the CPU and in evaluation mode.

    Raises:
        ModelFileError: The file is missing, damaged, too new, or of an unregistered kind.
    """
    stored = load_model(path, "grammar", NEWEST_VERSION)
    grammar_kinds()  # Import the plugins first, so that their failure is not blamed on the file.
    try:
        state = {name: torch.tensor(array) for name, array in stored.arrays.items()}
        state |= {name: state[name].bfloat16() for name in stored.metadata.get("bfloat16", ())}
        if broken := checks.find_nan_or_posinf(state):
            raise ValueError(f"{broken} holds NaN or infinity")
        return from_description(stored.metadata, state).eval()
    except ModelFileError as error:
        raise ModelFileError(f"{path}: {error}") from error
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise ModelFileError(
            f"{path} is damaged ({type(error).__name__}: {error}). Copy or save it again."
        ) from error


def from_description(description: Mapping[str, Any], state: Mapping[str, Tensor]) -> Any:
    """Return the grammar that `describe` described, with the tensors of `state` loaded into it."""
    if (cls := grammar_kinds().get(description["kind"])) is None:
        raise ModelFileError(
            f"this release knows no grammar of kind {description['kind']!r}. Upgrade grammar-torch "
            f"or, if the kind is your own, import its module or name the module in {PLUGINS}."
        )
    checks.check_description(description)
    own = {name: tensor for name, tensor in state.items() if "/" not in name}
    build = partial(
        rebuild, cls, Vocabulary(description["vocabulary"]), description["settings"], own
    )
    # A table's file lists every rule, and a sparse grammar measures its own normal form.
    is_listed = cls.kind in checks.TABULAR_KINDS
    grammar = build() if is_listed else built_within(build, own, is_users_class(cls))
    checks.check_weights(grammar, own)
    for name, tensor in grammar.state_dict(keep_vars=True).items():
        if tensor.is_floating_point():
            # Keep the stored dtype: `load_state_dict` would cast to that of the new module.
            tensor.data = tensor.data.to(own[name].dtype)
    grammar.load_state_dict(own)
    labeller = None
    if description["labeller"]:
        labeller = Labeller.from_settings(description["labeller"], _substate("labeller/", state))
        checks.check_labeller(labeller)
    grammar.traits = Traits.from_json(description, labeller)
    if "symbols" in description:
        checks.check_symbols(description["symbols"], len(grammar.symbols))
        grammar.symbols, grammar._is_renamed = tuple(description["symbols"]), True
    if "prior" in description:
        grammar.prior = TextPrior.from_json(description["prior"])
    if "calibration" in description:
        grammar._calibration = Calibration.from_json(description["calibration"])
    if "learned" in description:
        grammar._learned = frozenset(map(int, description["learned"]))
    for name, part in description["parts"].items():
        grammar.parts[name] = from_description(part, _substate(f"{name}/", state))
    return grammar


def _substate(prefix: str, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return the tensors whose names begin with `prefix`, with that prefix removed."""
    return {name[len(prefix) :]: value for name, value in state.items() if name.startswith(prefix)}
