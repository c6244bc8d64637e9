"""`grammar-torch train`: a flag for each field of `Settings`."""

import json
import logging
import math
import os
import warnings
from argparse import SUPPRESS, BooleanOptionalAction
from dataclasses import Field, fields
from typing import Any, Literal, get_args, get_origin

from jsonargparse import ArgumentParser, Namespace

from grammar_torch.cli.common.options import SOURCES_HELP, add_flag
from grammar_torch.display.metrics import summary
from grammar_torch.errors import ConfigError
from grammar_torch.training.fields import required_type
from grammar_torch.training.settings import Settings
from grammar_torch.training.user_code import CODE_SETTINGS

logger = logging.getLogger(__name__)

# The heading that each of these settings opens in the help.
_HEADINGS = {
    "method": "method",
    "min_length": "sentences and brackets",
    "batch_tokens": "batches",
    "pseudo_count": "EM",
    "learning_rate": "gradients",
    "report_every": "validation",
    "valid": "reading",
    "grammar": "the grammar",
    "prior": "raw text and teachers",
    "seed": "restarts and stages",
    "accelerator": "Lightning",
}
_DEFAULTS = Settings()


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("sources", nargs="*", default=[], metavar="CORPUS", help=SOURCES_HELP)
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder of the run")
    parser.add_argument(
        "--config",
        metavar="FILE",
        help="settings in YAML, or a shipped config's name; flags override them",
    )
    add_flag(parser, "--resume", "go on from the checkpoint in DIR")
    add_flag(parser, "--overwrite", "replace the run in DIR")
    add_flag(parser, "--json", "print the final figures as JSON")
    for field in fields(Settings):
        if field.name in _HEADINGS:
            group = parser.add_argument_group(_HEADINGS[field.name])
        if field.name != "corpus":
            group.add_argument(
                f"--{field.name.replace('_', '-')}", default=SUPPRESS, **_flag_options(field)
            )


def run(arguments: Namespace) -> None:
    given = given_settings(arguments)
    with warnings.catch_warnings(action="ignore"):  # The run itself gives them.
        settings = Settings.create(arguments.config, **given)  # A mistake need not wait for torch.
    if settings.progress and os.environ.get("RANK", "0") == "0":
        logger.info(f"Loading PyTorch and the corpus, to train a grammar in {arguments.out}.")

    from grammar_torch.training.runs.run import Run

    training = Run(
        arguments.sources or None,
        config=arguments.config,
        out=arguments.out,
        resume=arguments.resume,
        overwrite=arguments.overwrite,
        **given,
    )
    training.fit()
    if training.processes.is_rank_zero and arguments.json:
        figures = training.result.items()
        print(json.dumps({name: x if math.isfinite(x) else None for name, x in figures}))
    elif training.processes.is_rank_zero and training.result:
        print(summary(training.result))


def given_settings(arguments: Namespace) -> dict[str, Any]:
    """Return the settings that the flags give."""
    given = {name: arguments[name] for name in Settings.__dataclass_fields__ if name in arguments}
    if "teacher" in given:
        given["teacher"] = [_text_or_json("teacher", each) for each in given["teacher"]]
    return given | {
        name: _text_or_json(name, given[name]) for name in CODE_SETTINGS if name in given
    }


def _text_or_json(name: str, flag: str) -> Any:
    try:
        return json.loads(flag) if flag.lstrip().startswith("{") else flag
    except ValueError as error:
        raise ConfigError(f"--{name} {flag} is not valid JSON ({error}). Mend it.") from None


def _flag_options(field: Field[Any]) -> dict[str, Any]:
    default = getattr(_DEFAULTS, field.name)
    text = field.metadata["help"].replace("%", "%%")
    shown = {"help": text if default in (None, (), {}) else f"{text} (default: {default})"}
    kind = required_type(field.type)
    if kind is bool:
        return {"action": BooleanOptionalAction, "help": text}
    if get_origin(kind) is Literal:
        return shown | {"choices": get_args(kind)}
    if field.name in ("valid", "prior_trees"):
        return shown | {"action": "append", "metavar": "FILE"}
    if field.name == "teacher":
        return shown | {"action": "append", "metavar": "TEACHER"}
    if kind is str or field.name in CODE_SETTINGS:
        return shown
    if kind in (int, float):
        return shown | {"type": field.type, "metavar": "N" if kind is int else "X"}
    return shown | {"type": dict if get_origin(kind) is dict else list, "metavar": "JSON"}
