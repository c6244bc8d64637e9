"""Checking that a run is the one whose checkpoint it is about to resume."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from grammar_torch.display.markup import visible
from grammar_torch.errors import ConfigError, GrammarTorchError, ModelFileError, warn
from grammar_torch.files.storage import load_model
from grammar_torch.grammar import load_grammar
from grammar_torch.grammar.file_format.reading import NEWEST_VERSION
from grammar_torch.grammar.models.encoder import hub
from grammar_torch.grammar.models.encoder.grammar import DEFAULT_ENCODER
from grammar_torch.training.runs.digests import THIS_PYTHON, brief
from grammar_torch.training.runs.folder import RunFolder
from grammar_torch.training.runs.identity import (
    CLASS,
    ENCODER,
    ENCODER_RULE,
    INIT_WEIGHTS,
    METHODS,
    PRIOR_TREES,
    TRAINED_TEACHER,
    VARIES,
    VOCABULARY,
    Entries,
    Identity,
    grammar_digest,
    setting_entries,
)
from grammar_torch.training.settings import Settings

_CURE = "Give it as before, or start again with --overwrite."


def require_same_run(
    identity: Identity, stored: dict[str, Any], folder: RunFolder, untrained: Iterable[int] = ()
) -> None:
    """Raise ConfigError, naming what changed, unless the checkpoint `stored` is of this run.

    The grammars of the teachers numbered `untrained` are yet to be made, and are not compared.
    """
    was, now = stored.get("identity"), identity.entries
    if not isinstance(was, dict):
        raise ModelFileError(f"{folder.checkpoint} is damaged. Start again.")
    unknown = tuple(f"{TRAINED_TEACHER} {number}" for number in untrained)
    was = {name: value for name, value in was.items() if name not in unknown}
    is_earlier = CLASS not in was
    if is_earlier:
        was = _in_todays_terms(was, identity)
    if identity.inputs.prior:  # It drops the punctuation, whether or not the config says so too.
        was |= {name: value for name, value in now.items() if name.startswith("drop_punctuation")}
    edited = []
    for name, value in _with_defaults(was, now).items():
        if value in (now.get(name), VARIES) or _is_excused(name, value, now.get(name), folder):
            continue
        if not name.startswith(METHODS):
            _refuse(name, value, now.get(name, "missing"), _CURE)
        edited.append(name.partition(" of ")[2])
    if is_earlier:
        _require_same_grammar(now, stored, folder)
    if edited:
        warn(
            f"A method or a constant of {visible(edited[0])} has changed since {folder.checkpoint} "
            "was written. The run goes on from the weights that the old code trained. If the model "
            "or its loss has changed, start again with --overwrite.",
            stacklevel=1,
        )


def _refuse(name: str, was: str, now: str, cure: str) -> None:
    raise ConfigError(visible(f"Cannot resume: {name} was {was}, and is now {now}. {cure}"))


def _with_defaults(was: Entries, now: Entries) -> Entries:
    """Add what `was` implies by its silence: later settings, and arguments that were not given."""
    stages = sum(bool(re.fullmatch(r"method of stage \d+", name)) for name in was)
    defaults = setting_entries(Settings(), Settings().schedule() * stages)
    if PRIOR_TREES in now:
        defaults[PRIOR_TREES] = "not given"
    for name in now:
        if (found := re.fullmatch(r"the argument \S+ (of .*)", name)) and (
            f"the name {found[1]}" in was
        ):
            defaults[name] = "not given"
    return was | {name: value for name, value in defaults.items() if name not in was}


def _is_excused(name: str, was: str, now: str | None, folder: RunFolder) -> bool:
    if name.startswith("the module of"):  # A script has another name when it is imported.
        return "__main__" in (str(was).strip("'"), str(now).strip("'"))
    if name.startswith(("the code under Python", METHODS)):
        return THIS_PYTHON not in name
    if name.startswith(ENCODER_RULE):  # Another release of transformers may spell it otherwise.
        return now is None
    if name == INIT_WEIGHTS:  # The run may have written its result over the file of init.
        for path in folder.grammars():
            with suppress(GrammarTorchError):
                if grammar_digest(load_grammar(path)) == now:
                    return True
    return False


def _in_todays_terms(was: Entries, identity: Identity) -> Entries:
    """Translate the identity of an earlier release, which held the `repr` of each setting."""
    inputs = identity.inputs
    reprs = {name: repr(value) for name, value in vars(inputs.settings).items()}
    for number, stage in enumerate(inputs.stages, start=1):
        reprs |= {f"{name} of stage {number}": repr(value) for name, value in vars(stage).items()}
    if isinstance(inputs.settings.grammar, type) or "." in inputs.settings.grammar:
        reprs["grammar"] = repr(getattr(inputs.kind, "kind", None))
    if inputs.settings.encoder and "encoder" in was:
        # Today the setting also names a commit, and spells out the default.
        repository, _ = hub.split_name(inputs.settings.encoder)
        named = repr(DEFAULT_ENCODER) if was["encoder"] == "None" else was["encoder"]
        if named == repr(repository):
            reprs["encoder"] = was["encoder"]
    if inputs.prior and "drop_punctuation" in was:  # A prior implies it, whatever the config says.
        reprs["drop_punctuation"] = was["drop_punctuation"]
    translated = {}
    for name, value in was.items():
        if name not in reprs:
            translated[name] = value
        elif _without_addresses(value) != _without_addresses(reprs[name]):
            _refuse(name, value, reprs[name], _CURE)
        elif name in identity.entries:
            translated[name] = identity.entries[name]
    return translated


def _without_addresses(text: str) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", str(text))


def _require_same_grammar(now: Entries, stored: dict[str, Any], folder: RunFolder) -> None:
    """Check a run of an earlier release against the grammar that it saved, if it saved one."""
    path = folder.stage_grammar(stored["stage"] - 1) if stored["stage"] > 1 else folder.grammar
    try:
        arrays, saved, _ = load_model(path, "grammar", NEWEST_VERSION)
        weights = stored["candidates"][0]["module"]
        # After --overwrite, the file is the replaced run's until the new run ends.
        own = [name for name in arrays if "/" not in name]
        if any(weights[f"grammar.{name}"].shape != arrays[name].shape for name in own):
            return
        was = dict(_described(saved))
    except (AttributeError, LookupError, ModelFileError, TypeError):
        return
    for name, value in was.items():
        if now.get(name, value) != value:
            cure = f"{_CURE} If {path} is not from this run, move it away."
            _refuse(name, value, now[name], cure)


def _described(saved: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the entries that the metadata of a grammar's file can vouch for."""
    settings = dict(saved["settings"])
    if saved["kind"] == "encoder":
        yield ENCODER, settings.pop("encoder").get("fingerprint", "fine-tuned")
    yield VOCABULARY, brief(saved["vocabulary"])
    for name, value in settings.items():
        yield f"the grammar's setting {name}", brief(value)
    for name, value in saved["preprocessing"].items():
        yield f"the grammar's {name}", brief(value)
