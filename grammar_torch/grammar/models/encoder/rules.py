"""What decides an encoder's states besides its weights: its config and its tokeniser's rules.

They are kept by name, and not as one digest. Each release of transformers adds and drops names,
and a refusal should say what has changed.
"""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from grammar_torch.grammar.models.encoder.pieces import Cutter

LIBRARY = "transformers_version"

# These bear only on training, on task heads, or on how the files were saved.
_IRRELEVANT = re.compile(
    r"^_|dropout|drop$|label|^initializer|^output_|^summary_|^classifier|task|dtype$"
    r"|^(architectures|auto_map|gradient_checkpointing|problem_type|return_dict|use_cache)$"
)
_MAX_ITEMS, _MAX_CHARACTERS = 16, 60


def rules_of(config: Mapping[str, Any], cutter: Cutter) -> dict[str, Any]:
    """Return the rules as short JSON values, by names such as `tokeniser.normalizer.lowercase`."""
    # A piece's score may change in its last digit each time that the tokeniser is saved.
    described = json.loads(cutter.tokeniser.to_str(), parse_float=lambda text: f"{float(text):.6g}")
    parts = {name: described[name] for name in ("normalizer", "pre_tokenizer", "model")}
    if isinstance(parts["model"].get("vocab"), dict):
        del parts["model"]["vocab"]  # The fingerprint has it.
    parts["added_tokens"] = [each for each in described["added_tokens"] if not each["special"]]
    parts |= {"window": cutter.window, "unknown": cutter.unknown, "frame": cutter.frame}
    relevant = {name: value for name, value in config.items() if not _IRRELEVANT.search(name)}
    named = {**relevant, "tokeniser": parts}
    return dict(pair for name, value in named.items() for pair in _flattened(name, value))


def first_difference(was: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """Describe the first rule that both have with different values, if there is one."""
    changed = (name for name in was if name != LIBRARY and now.get(name, was[name]) != was[name])
    return next((f"its {name} is {now[name]!r}, and was {was[name]!r}" for name in changed), None)


def short_digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        yield name, "set"
        for key, item in value.items():
            yield from _flattened(f"{name}.{key}", item)
    elif isinstance(value, list) and len(value) <= _MAX_ITEMS:
        yield name, f"a list of {len(value)}"
        for index, item in enumerate(value):
            yield from _flattened(f"{name}.{index}", item)
    else:
        is_long = isinstance(value, list) or len(str(value)) > _MAX_CHARACTERS
        yield name, f"digest {short_digest(value)}" if is_long else value
