"""`grammar-torch sweep`: the flags of `train`, with seeds and a grid."""

import json
from typing import Any

import yaml
from jsonargparse import ArgumentParser, Namespace

from grammar_torch.cli import train
from grammar_torch.cli.common.help_text import lead_with
from grammar_torch.cli.common.options import add_flag
from grammar_torch.errors import ConfigError

_EXAMPLES = (
    "train.mrg --valid dev.mrg --grid nonterminals=10,20 --out runs/sizes",
    "--out runs/sizes --resume --seeds 5",
)


def add_arguments(parser: ArgumentParser) -> None:
    lead_with(parser, "[CORPUS ...] --valid FILE --out DIR [FLAGS]", _EXAMPLES)
    group = parser.add_argument_group("the sweep")
    group.add_argument(
        "--grid",
        action="append",
        metavar="NAME=VALUES",
        help="a setting and its YAML values, as nonterminals=10,20 or sizes.hidden=64,128, which "
        "replace those of a config and its stages; may be repeated",
    )
    group.add_argument(
        "--seeds",
        metavar="N",
        help="a number of seeds, counted from --seed, or a list such as 1,5,9 (default: 3)",
    )
    group.add_argument(
        "--choose-by",
        metavar="METRIC",
        help="the metric that compares the runs: any that --monitor takes (default: as --monitor)",
    )
    group.add_argument(
        "--test", action="append", metavar="FILE", help="score the chosen setting on these trees"
    )
    train.add_training_arguments(parser, "sweep")
    add_flag(parser, "--json", "print the table and the metrics of every run as JSON")


def run(arguments: Namespace) -> None:
    grid = None if arguments.grid is None else _grid(arguments.grid)
    seeds: Any = arguments.seeds
    if seeds is not None:
        seeds = int(seeds) if seeds.isdecimal() else _values("--seeds", seeds)
    given = train.given_settings(arguments)

    from grammar_torch.training.sweeps.sweep import sweep

    shared = ("choose_by", "test", "config", "out", "resume", "overwrite")
    options = {name: arguments[name] for name in shared}
    result = sweep(arguments.sources or None, grid=grid, seeds=seeds, **options, **given)
    print(json.dumps(result.as_dict(), indent=2, allow_nan=False) if arguments.json else result)


def _grid(flags: list[str]) -> dict[str, list[Any]]:
    grid = {}
    for flag in flags:
        name, equals, values = flag.partition("=")
        name = name.strip().replace("-", "_")
        if not equals or name in grid:
            raise ConfigError(f"--grid {flag}: give each setting once, as NAME=VALUE,VALUE.")
        grid[name] = _values(f"--grid {name}", values)
    return grid


def _values(flag: str, text: str) -> list[Any]:
    try:
        return list(yaml.safe_load(f"[{text}]"))
    except (yaml.YAMLError, ValueError):
        raise ConfigError(
            f"{flag}: cannot read {text!r}. Give values as in YAML, with commas between them."
        ) from None
