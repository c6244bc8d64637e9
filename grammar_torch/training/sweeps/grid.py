"""The seeds and the grid of a sweep: checking them, and listing the grid's points."""

import hashlib
import json
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Any

import numpy as np

from grammar_torch.errors import ConfigError
from grammar_torch.training.fields import refuse_unknown
from grammar_torch.training.runs.digests import parts_of_code
from grammar_torch.training.settings import READER_SETTINGS, Settings
from grammar_torch.training.user_code import as_plain_data

DEFAULT_SEEDS = 3
_SIZE = "sizes."  # `sizes.hidden` varies one entry of `sizes`.
_LONGEST_NAME = 120
_MOST_POINTS = 100_000


@dataclass(frozen=True)
class Point:
    """One combination of the grid's values.

    Attributes:
        values: The combination, by the grid's names.
        labels: The same, as text.
        settings: The settings of its runs, apart from their seeds.
        unchanged: The names whose values are those that the sweep would use without a grid.
    """

    values: dict[str, Any]
    labels: dict[str, str]
    settings: Settings
    unchanged: tuple[str, ...]

    def __str__(self) -> str:
        return _described(self.labels)

    def folder_names(self) -> list[str]:
        """Return its folder's name, and then those it had if the grid once lacked some settings."""
        sizes = range(len(self.unchanged) + 1)
        omissions = [omitted for size in sizes for omitted in combinations(self.unchanged, size)]
        kept = [sorted(self.labels.keys() - set(omitted)) for omitted in omissions]
        return [_folder_name(",".join(f"{n}={self.labels[n]}" for n in names)) for names in kept]


def seed_list(seeds: int | Iterable[int], base: Settings) -> list[int]:
    """Return the listed seeds or, for a count, that many from `base.seed` on."""
    is_count = isinstance(seeds, int) and not isinstance(seeds, bool)
    listed: Any = range(base.seed, base.seed + seeds) if isinstance(seeds, int) else seeds
    is_list = isinstance(seeds, Iterable) and not isinstance(seeds, str)
    checked = [replace(base, seed=seed).seed for seed in listed] if is_count or is_list else []
    if not checked or len(set(checked)) < len(checked):
        raise ConfigError(f"seeds is {seeds!r}. Give a count above 0, or a list without repeats.")
    return checked


def checked_grid(grid: Mapping[str, Iterable[Any]], fixed: Iterable[str]) -> dict[str, list[Any]]:
    """Return `grid` with a list for each name. None of them may be among the `fixed` settings."""
    if not isinstance(grid, Mapping):
        raise ConfigError(f"grid must be {{setting: [value, ...]}}, not {grid!r}.")
    named = [name for name in grid if not str(name).startswith(_SIZE)]
    refuse_unknown(named, Settings.__dataclass_fields__)
    lists = {}
    for name, values in grid.items():
        if name == "seed":
            raise ConfigError("The table averages over seeds. Give them as seeds, not in the grid.")
        if name in ("corpus", "valid", *READER_SETTINGS):
            raise ConfigError(f"All runs read the same sentences. Take {name} out of the grid.")
        if name in fixed:
            raise ConfigError(f"{name} is both in the grid and set for every run. Drop one.")
        is_list = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
        listed = values if is_list else ()
        lists[name] = [each.item() if isinstance(each, np.generic) else each for each in listed]
        if not lists[name]:
            raise ConfigError(f"The grid gives {name} as {values!r}. Give a list of values.")
    return lists


def points(base: Settings, grid: Mapping[str, list[Any]]) -> list[Point]:
    """Return every combination of the values in `grid`, or raise ConfigError for an invalid one."""
    if (count := math.prod(map(len, grid.values()))) > _MOST_POINTS:
        raise ConfigError(
            f"The grid has {count:,} combinations, past the limit of {_MOST_POINTS:,}. "
            "Give fewer values."
        )
    varied = []
    for combination in product(*grid.values()):
        values = dict(zip(grid, combination, strict=True))
        try:
            varied.append(_varied(base, values))
        except ConfigError as error:
            labels = {name: _label(value) for name, value in values.items()}
            raise ConfigError(f"With {_described(labels)}: {error}") from error
    # The values are read back from the settings, so that 1e-3 and 0.001 name the same folder.
    places = list(product(*(range(len(values)) for values in grid.values())))
    columns: dict[str, dict[int, Any]] = {name: {} for name in grid}
    for place, settings in zip(places, varied, strict=True):
        for name, at in zip(grid, place, strict=True):
            columns[name][at] = _value(settings, name)
    texts = {name: _labels(name, list(column.values())) for name, column in columns.items()}
    return [
        Point(
            {name: _value(settings, name) for name in grid},
            {name: texts[name][at] for name, at in zip(grid, place, strict=True)},
            settings,
            tuple(name for name in grid if _is_unchanged(settings, base, name)),
        )
        for place, settings in zip(places, varied, strict=True)
    ]


def _varied(base: Settings, values: Mapping[str, Any]) -> Settings:
    """Return `base` with `values`, which replace those of its stages too."""
    changes = {name: value for name, value in values.items() if not name.startswith(_SIZE)}
    stages = [{n: x for n, x in stage.items() if n not in changes} for stage in base.stages]
    sizes = {name.removeprefix(_SIZE): x for name, x in values.items() if name not in changes}
    if isinstance(given := changes.get("sizes", {}), dict):
        changes["sizes"] = base.sizes | given | sizes
    changes.setdefault("stages", stages)
    return replace(base, **changes)


def _value(settings: Settings, name: str) -> Any:
    is_size = name.startswith(_SIZE)
    return settings.sizes.get(name.removeprefix(_SIZE)) if is_size else getattr(settings, name)


def _is_unchanged(settings: Settings, base: Settings, name: str) -> bool:
    """Return whether `settings` and every stage of `base` agree on `name`."""
    is_staged = any(name in stage for stage in base.stages)
    return not is_staged and _value(settings, name) == _value(base, name)


def _labels(name: str, values: list[Any]) -> list[str]:
    """Return a distinct label for each value. Two lambdas, say, are told apart by their places."""
    labels = [*map(_label, values)]
    for at, value in enumerate(values):
        if value in values[:at]:
            raise ConfigError(f"The grid gives {name} the value {labels[at]} twice. Drop one.")
    # The first keeps its label, and so its folder, when the grid grows.
    places = [labels[:at].count(text) for at, text in enumerate(labels, start=1)]
    return [f"{text}#{at}" if at > 1 else text for at, text in zip(places, labels, strict=True)]


def plain(value: Any) -> Any:
    """Return `value` as strict JSON can hold it. What no import path names has angle brackets."""
    if isinstance(value, dict):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [*map(plain, value)]
    data = as_plain_data(value)
    if callable(value) and isinstance(data, str) and "<" in data:
        return f"<{_call(value)}>"
    return json.loads(json.dumps(data, default=lambda x: f"<{type(x).__name__}>"))


def _call(code: Any) -> str:
    """Return a partial, a closure or a callable object as `name(weight=0.1)`."""
    parts = parts_of_code(code)
    held = (
        f"{found[1]}={value}"
        for part, value in parts.items()
        if (found := re.fullmatch("the (?:argument|variable|attribute) (.*)", part))
        and isinstance(value, int | float | str)
    )
    return f"{parts['the name'].rpartition('.')[2].strip('<>')}({', '.join(held)})"


def _label(value: Any) -> str:
    match data := plain(value):
        case {"class_path": path, "init_args": dict(arguments)}:
            return f"{path}({', '.join(f'{name}={x}' for name, x in sorted(arguments.items()))})"
        case str():
            return data[1:-1] if callable(value) and data[0] == "<" else data
    return json.dumps(data, ensure_ascii=False)


def _described(labels: Mapping[str, str]) -> str:
    return ", ".join(f"{name}={label}" for name, label in labels.items()) or "the one setting"


def _folder_name(text: str) -> str:
    """Return `text` as one portable part of a path. If that changes it, add a hash of it."""
    safe = re.sub(r"[^a-z0-9_=,.+-]+", "_", text.lower())[:_LONGEST_NAME].strip(".")
    if safe == text:
        return text or "runs"
    return f"{safe}-{hashlib.sha256(ascii(text).encode()).hexdigest()[:8]}"
