"""`grammar-torch train`: a flag for each field of `Settings`."""

import json
import logging
import math
import os
import warnings
from argparse import SUPPRESS, BooleanOptionalAction, _ActionsContainer
from dataclasses import Field
from typing import Any, Literal, get_args, get_origin

from jsonargparse import ArgumentParser, Namespace

from grammar_torch.cli.common.help_text import end_with_ungrouped, lead_with
from grammar_torch.cli.common.options import SOURCES_HELP, add_flag
from grammar_torch.display.metrics import summary
from grammar_torch.errors import ConfigError
from grammar_torch.training.fields import required_type
from grammar_torch.training.settings import Settings
from grammar_torch.training.user_code import CODE_SETTINGS

logger = logging.getLogger(__name__)

_COMMON = "valid grammar nonterminals max_length iterations restarts seed device init"
# The other settings, under the titles that group them in the help and in docs/commands.md.
_TOPICS = {
    "reading the corpus": "format encoding skip_bad tokenise characters column group_by xpos "
    "words_only",
    "tokens and vocabulary": "terminals lowercase fold_digits drop_punctuation protocol min_count "
    "max_vocabulary word_classes",
    "choosing sentences": "min_length sample corpus_seed min_trees self_training",
    "brackets and labels": "brackets drop_brackets displace_brackets bracket_penalty labelled "
    "label_symbols annotation",
    "the grammar": "sizes start grow encoder fine_tune",
    "method and duration": "method objective module tolerance time_limit stages",
    "restarts": "merged_starts trial_iterations allow_collapse",
    "EM": "pseudo_count variational floor step_decay",
    "subcategories of a treebank grammar": "split merge smoothing word_smoothing",
    "gradient training": "learning_rate encoder_learning_rate learning_rate_decay betas clip "
    "optimizer scheduler scheduler_interval",
    "mini-batches, which full EM ignores": "batch_tokens batch_size min_batches curriculum_start "
    "curriculum_step",
    "validation and early stopping": "report_every report_spans decode patience monitor "
    "calibration_folds",
    "raw text and teachers": "prior prior_weights prior_trees heads teacher focus",
    "hardware": "devices accelerator precision kernels",
    "logging and checkpoints": "progress loggers callbacks checkpoint_seconds",
}
_EXAMPLES = (
    "nltk:treebank --max-length 14 --out runs/short",
    "train.mrg --config split-merge --out runs/pcfg",
    "--out runs/short --resume --iterations 300",
)
_DEFAULTS = Settings()


def add_arguments(parser: ArgumentParser) -> None:
    lead_with(parser, "[CORPUS ...] --out DIR [FLAGS]", _EXAMPLES)
    add_training_arguments(parser, "run")
    add_flag(parser, "--json", "print the final metrics as JSON")


def add_training_arguments(parser: ArgumentParser, noun: str) -> None:
    """Add the corpus, the folder and the settings. `noun` names what the folder holds."""
    parser.add_argument("sources", nargs="*", default=[], metavar="CORPUS", help=SOURCES_HELP)
    common = parser.add_argument_group("common flags")
    common.add_argument("--out", required=True, metavar="DIR", help=f"the folder of the {noun}")
    common.add_argument(
        "--config",
        metavar="FILE",
        help="settings in YAML, or the name of a shipped config such as encoder, split-merge or "
        "unsupervised; flags override them",
    )
    _add_settings(common, _COMMON)
    add_flag(common, "--resume", f"continue the {noun} in DIR, with its saved settings")
    add_flag(common, "--overwrite", f"replace the {noun} in DIR")
    for title, names in _TOPICS.items():
        _add_settings(parser.add_argument_group(title), names)
    end_with_ungrouped(parser, "other flags")
    parser.epilog = "Each setting is also a key of a YAML config, with underscores for dashes."


def _add_settings(group: _ActionsContainer, names: str) -> None:
    for name in names.split():
        options = _flag_options(Settings.__dataclass_fields__[name])
        group.add_argument(f"--{name.replace('_', '-')}", default=SUPPRESS, **options)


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
        return shown | {"metavar": "FILE" if field.name == "init" else "NAME"}
    if kind in (int, float):
        return shown | {"type": field.type, "metavar": "N" if kind is int else "X"}
    return shown | {"type": dict if get_origin(kind) is dict else list, "metavar": "JSON"}
