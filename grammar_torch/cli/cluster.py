"""`grammar-torch cluster`: name brackets by grouping them by context."""

import json
import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

from jsonargparse import ArgumentParser, Namespace

from grammar_torch.cli.common.options import (
    SOURCES_HELP,
    add_corpus_options,
    add_flag,
    read_from_options,
)
from grammar_torch.corpus import Corpus
from grammar_torch.errors import ConfigError
from grammar_torch.files.output import all_or_none
from grammar_torch.files.own_files import announce_spares, require_own_model

logger = logging.getLogger(__name__)

GRAMMAR_FILE = "grammar.safetensors"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("corpus", nargs="+", metavar="CORPUS", help=SOURCES_HELP)
    add("--out", required=True, metavar="DIR", help="the folder for the groups, grammar and plots")
    add(
        "--measure",
        choices=("divergence", "bayes"),
        default="divergence",
        help="how two groups' contexts are compared",
    )
    add(
        "--observed-weight",
        "--lambda",
        type=float,
        default=0.6,
        metavar="WEIGHT",
        help="λ, the weight of a group's observed contexts against uniform ones",
    )
    add(
        "--min-count",
        type=int,
        metavar="N",
        help="cluster the sequences seen N times or more "
        "(default: sqrt(brackets) / 4, and at least 2)",
    )
    add("--rounds", type=int, metavar="N", help="after N rounds, the rest join their nearest group")
    add("--groups", type=int, metavar="N", help="stop at N groups, and not by the entropy")
    add("--reference", metavar="FILE", help="score against this grouping, not the corpus's labels")
    add_flag(parser, "--overwrite", "replace the results that --out holds")
    add_flag(parser, "--json", "print one JSON object")
    add_corpus_options(parser)


def run(arguments: Namespace) -> None:
    from grammar_torch.clustering import cluster_brackets, read_grouping
    from grammar_torch.clustering.folder import holds_result, picture_path

    out = Path(arguments.out)
    if out.exists() and not out.is_dir():
        raise ConfigError(f"--out {out} is a file. Name a folder.")
    if not holds_result(out):
        require_own_model(out / GRAMMAR_FILE, "grammar")
    if (out / GRAMMAR_FILE).exists() and not arguments.overwrite:
        raise ConfigError(f"{out} holds a finished run. Choose another --out, or give --overwrite.")
    reference = None
    if arguments.reference is not None:
        reference = read_grouping(arguments.reference, arguments.encoding)
    clustering = cluster_brackets(
        read_from_options(arguments.corpus, arguments),
        reference=reference,
        observed_weight=arguments.observed_weight,
        **{name: arguments[name] for name in ("measure", "min_count", "rounds", "groups")},
    )

    from grammar_torch.grammar import treebank_grammar
    from grammar_torch.plots.canvas import save_or_warn
    from grammar_torch.plots.clustering import plot_dendrogram, plot_merge_curves

    plots = {
        picture_path(out, "dendrogram.png"): plot_dendrogram,
        picture_path(out, "curves.png"): plot_merge_curves,
    }
    # An untagged token is its own preterminal, so that every leaf of a parse is (LABEL token).
    trees = (replace(s, tags=s.tags or s.words) for s in clustering.labelled)
    grammar = treebank_grammar(Corpus(trees, clustering.labelled.terminals))
    with all_or_none():
        clustering.save(out)
        grammar.save(out / GRAMMAR_FILE)
    logger.info("Saved the groups, merges, labelled corpus and grammar in %s.", out)
    announce_spares(plots)
    for path, plot in plots.items():
        save_or_warn(partial(plot, clustering, round_number=None), path)
    print(json.dumps(clustering.as_dict(), allow_nan=False) if arguments.json else clustering)
