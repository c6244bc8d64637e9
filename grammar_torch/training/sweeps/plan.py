"""What a sweep is to run, worked out and checked before anything trains."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback
from pytorch_lightning.loggers import Logger

from grammar_torch.corpus import Corpus, read_corpus
from grammar_torch.corpus.corpus import as_corpus
from grammar_torch.errors import ConfigError, GrammarTorchError, ignoring_warnings
from grammar_torch.files.storage import PathLike
from grammar_torch.training.launch.class_paths import instantiate
from grammar_torch.training.launch.placement import Placement, keeping_caller_state
from grammar_torch.training.launch.trainers import copy_or_share
from grammar_torch.training.runs.inputs import RunInputs, Source
from grammar_torch.training.runs.run import Run
from grammar_torch.training.runs.trust import require_named_code
from grammar_torch.training.settings import READER_SETTINGS, Settings
from grammar_torch.training.sweeps.comparison import SAMPLE, incomparable, yardstick
from grammar_torch.training.sweeps.folder import SweepFolder
from grammar_torch.training.sweeps.grid import DEFAULT_SEEDS, Point, checked_grid, points, seed_list

_SOURCES = ("corpus", "valid", "init")  # Each may be paths, or an object that no setting can hold.


class Plan:
    """The runs of a sweep. The arguments are those of `sweep`, with `options` for a `Run`."""

    def __init__(
        self,
        options: Mapping[str, Any],
        config: PathLike | None,
        grid: Mapping[str, Iterable[Any]] | None,
        seeds: int | Iterable[int] | None,
        choose_by: str | None,
        test: Source,
        folder: SweepFolder | None,
    ) -> None:
        self.folder, saved = folder, folder.saved if folder else {}
        given = {name: _listed(value) for name, value in options.items()}
        given = {name: x for name, x in given.items() if x is not None or name not in _SOURCES}
        self._objects = {n: given[n] for n in _SOURCES if n in given and not _is_paths(given[n])}
        given |= dict.fromkeys(self._objects)
        if grid is None:
            grid = folder.saved_grid() if folder else {}
        self.grid = checked_grid(grid, given)
        if folder and saved and config is None:
            require_named_code(config := folder.config, given, folder.path)
        self.base = Settings.create(config, **given)
        self.points = points(self.base, self.grid)
        if seeds is None:
            seeds = saved.get("seeds", DEFAULT_SEEDS)
            seeds = len(seeds) if saved and "seed" in given else seeds
        self.seeds = seed_list(seeds, self.base)
        choose_by = choose_by or saved.get("choose_by") or self.base.schedule()[-1].monitor
        try:
            self.figure = replace(self.base, monitor=choose_by).monitor  # type: ignore[arg-type]
        except ConfigError as error:
            raise ConfigError(str(error).replace("monitor", "choose_by", 1)) from None
        self._validated = dict(saved.get("validated", {}))
        self.notes = incomparable([self._check(point) for point in self.points], self.figure)
        test = _listed(saved.get("test") or None if test is None else test)
        self.test = None if test is None else self._read_test(test)
        paths: Any = _each(test) if _is_paths(test) else []
        self._test_paths = [str(Path(p).absolute() if Path(p).exists() else p) for p in paths]

    def runs(self, point: Point) -> Iterator[tuple[int, dict[str, Any]]]:
        """Yield each seed of `point`, with the arguments of its `Run`."""
        for seed in self.seeds:
            yield seed, self._arguments(point, seed)

    def save(self) -> None:
        """Write what was asked, so that the sweep can be resumed with no other argument."""
        if self.folder:
            asked = {"grid": self.grid, "seeds": self.seeds, "choose_by": self.figure}
            rest = {"test": self._test_paths, "validated": self._validated}
            self.folder.begin(self.base, asked | rest)

    def _arguments(self, point: Point, seed: int) -> dict[str, Any]:
        # Every setting is given, so that none comes from the config in the run's folder.
        arguments: dict[str, Any] = vars(point.settings) | {"seed": seed}
        arguments |= {name: arguments[name] or None for name in _SOURCES} | self._objects
        # A callback such as EarlyStopping would otherwise compare one run with the one before.
        arguments["callbacks"] = [copy_or_share(each, "runs") for each in arguments["callbacks"]]
        return arguments | (self.folder.run_options(point, seed) if self.folder else {})

    def _check(self, point: Point) -> dict[str, object]:
        """Raise the errors that the runs of `point` would begin with, and return its yardstick."""
        try:
            with ignoring_warnings():  # The runs give them.
                first, *_ = (arguments for _, arguments in self.runs(point))
                inputs = Run(**first).inputs
                _try_parts(inputs)
            parts = yardstick(inputs, self.figure)
        except GrammarTorchError as error:
            raise type(error)(f"With {point}: {error}" if self.grid else str(error)) from error
        name = self.folder.point_folder(point).name if self.folder else str(point)
        if self._validated.setdefault(name, parts[SAMPLE]) != parts[SAMPLE]:
            raise ConfigError(
                "Cannot resume: the finished runs were validated on other sentences. Give valid "
                "and report_spans as before, or start again with --overwrite."
            )
        for source in ("corpus", "valid"):
            if "-" in getattr(inputs.settings, source):  # Standard input can be read only once.
                self._objects[source] = getattr(inputs, source)
        # A run makes its paths absolute, which lets the record work from any folder.
        paths = {*_SOURCES, "teacher", "encoder"} - self.grid.keys()
        self.base = replace(self.base, **{name: getattr(inputs.settings, name) for name in paths})
        self._known_tags = {tag for sentence in inputs.corpus for tag in sentence.tags or ()}
        return parts

    def _read_test(self, test: Any) -> Corpus:
        reading = {name: getattr(self.base, name) for name in READER_SETTINGS}
        if _is_paths(test):
            test = read_corpus(test, known_tags=self._known_tags, **reading)
        if not (corpus := as_corpus(test)):
            raise ConfigError("test has no sentences. Give some, or drop it.")
        return corpus


def _try_parts(inputs: RunInputs) -> None:
    """Build and discard the parts of a run that its constructor leaves for later."""
    settings = inputs.settings
    with keeping_caller_state(Placement.of(settings, settings.devices)):
        for stage in inputs.stages:
            inputs.module(stage, inputs.start(0))
    for each in settings.callbacks:
        instantiate(each, Callback, "callbacks")
    for each in settings.loggers:
        instantiate(each, Logger, "loggers")


def _is_paths(value: Any) -> bool:
    return all(isinstance(each, str | os.PathLike) for each in _each(value))


def _each(value: Any) -> Sequence[Any]:
    return value if isinstance(value, list | tuple) and value else [value]


def _listed(value: Any) -> Any:
    """Return an iterator as a list, since every run reads it."""
    return list(value) if isinstance(value, Iterator) else value
