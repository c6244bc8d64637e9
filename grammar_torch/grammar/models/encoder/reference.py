"""How a grammar's file refers to its frozen encoder, and how that encoder is found again.

The file holds the encoder's name and commit, a digest of its weights and pieces, its config and its
tokeniser's rules. Loading asks for that commit, so a newer commit on the Hub does no harm. A run
also resumes on the commit that it began with.

An encoder that differs is refused. Another release of transformers may spell a rule differently, so
under such a release a different rule gives only a warning.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from grammar_torch.errors import ConfigError, ModelFileError, warn
from grammar_torch.grammar.models.encoder import hub
from grammar_torch.grammar.models.encoder.frozen import FrozenEncoder, frozen_encoder
from grammar_torch.grammar.models.encoder.rules import LIBRARY, first_difference

#: This environment variable overrides the name or folder of a saved grammar's frozen encoder.
MOVED_ENCODER = "GRAMMAR_TORCH_ENCODER"


def reference_to(encoder: FrozenEncoder) -> dict[str, Any]:
    """Return what a file records of `encoder`. Before version 4 it had no revision and no rules."""
    name, revision = hub.split_name(encoder.source)
    digests = {"fingerprint": encoder.fingerprint, "rules": encoder.rules}
    return {"name": name, "revision": revision, **digests}


def find_encoder(stored: Mapping[str, Any], layers: Sequence[int]) -> str:
    """Load the encoder that `stored` refers to, and return a name under which it is reused.

    Raises:
        ModelFileError: No encoder that is the same can be found.
    """
    problems = []
    for name in _places(stored):
        try:
            encoder = frozen_encoder(name, layers)
        except ConfigError as error:
            problems.append(f"{error} If it has moved, set {MOVED_ENCODER} to its folder.")
            continue
        if not (problem := _mismatch(encoder, stored)):
            return encoder.source
        problems.append(
            f"the encoder {name!r} is not the {stored['name']!r} that this grammar was trained on: "
            f"{problem}. Set {MOVED_ENCODER} to a folder that holds that one, or to NAME@COMMIT "
            "on the Hub, or train again."
        )
    raise ModelFileError(problems[0])


def _places(stored: Mapping[str, Any]) -> Iterator[str]:
    """Yield the names to try. A commit may be unrecorded, or gone from the Hub."""
    name, revision = stored["name"], stored.get("revision")
    if moved := os.environ.get(MOVED_ENCODER):
        yield moved
        return
    if revision:
        yield f"{name}@{revision}"
    if not hub.is_folder(name):
        yield from (f"{name}@{commit}" for commit in hub.cached_commits(name) if commit != revision)
    yield name


def _mismatch(encoder: FrozenEncoder, stored: Mapping[str, Any]) -> str | None:
    if encoder.fingerprint != stored["fingerprint"]:
        return "it has other weights or pieces"
    rules = stored.get("rules", {})
    difference = first_difference(rules, encoder.rules)
    if difference and rules[LIBRARY] != encoder.rules[LIBRARY]:
        warn(
            f"The encoder {encoder.name!r} differs from the one that this grammar was trained on: "
            f"{difference}. That may be only how transformers {encoder.rules[LIBRARY]} spells it. "
            f"To be sure, install transformers {rules[LIBRARY]}.",
            stacklevel=1,
        )
        return None
    return difference
