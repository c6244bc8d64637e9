"""`grammar-torch evaluate`: score a grammar against a treebank."""

import json
from argparse import BooleanOptionalAction
from pathlib import Path

from jsonargparse import ArgumentParser, Namespace

from grammar_torch.cli.common.grammar_options import (
    add_decoding_options,
    add_device_option,
    add_ensemble_option,
    add_fallback_option,
    add_grammar_argument,
    load_for_parsing,
    read_for,
)
from grammar_torch.cli.common.options import (
    SOURCES_HELP,
    add_corpus_options,
    add_flag,
    add_protocol_option,
    read_from_options,
)
from grammar_torch.cli.common.outputs import add_overwrite_option, check_image, check_output
from grammar_torch.errors import ConfigError, warn


def add_arguments(parser: ArgumentParser) -> None:
    add_grammar_argument(parser)
    add_ensemble_option(parser)
    add_device_option(parser)
    parser.add_argument("corpus", nargs="+", metavar="CORPUS", help=SOURCES_HELP)
    add_decoding_options(parser, "leave longer sentences out")
    parser.add_argument(
        "--treebank",
        metavar="TREES",
        help="labelled training trees; the grammar read off them is scored as a baseline",
    )
    add_flag(parser, "--keep-punctuation", "count punctuation in the unlabelled F1")
    add_protocol_option(parser, "whose scoring to follow; by default as the grammar says", None)
    add_flag(parser, "--no-likelihood", "skip the cross-entropies, which may take most of the time")
    parser.add_argument(
        "--reliability",
        action=BooleanOptionalAction,
        help="judge the confidences on all sentences, or none; by default on 200 if uncalibrated",
    )
    parser.add_argument(
        "--plot", metavar="IMAGE", help="draw their reliability curve, as .png, .svg or .pdf"
    )
    add_overwrite_option(parser)
    add_flag(parser, "--json", "print the figures as JSON")
    add_fallback_option(parser)
    add_corpus_options(parser)


def run(arguments: Namespace) -> None:
    from grammar_torch.grammar import evaluate

    if arguments.plot:
        if arguments.reliability is False:
            raise ConfigError("--plot draws the reliability curve. Drop --no-reliability.")
        check_image(arguments.plot)
        check_output(arguments.plot, [arguments.grammar, *arguments.corpus], arguments.overwrite)
    grammar = load_for_parsing(arguments)
    report = evaluate(
        grammar,
        read_for(grammar, arguments.corpus, arguments, wants_brackets=True),
        decode=arguments.decode,
        max_length=arguments.max_length,
        treebank=read_from_options(arguments.treebank, arguments) if arguments.treebank else None,
        fallback=not arguments.no_fallback,
        likelihood=not arguments.no_likelihood,
        terminals=arguments.terminals,
        keep_punctuation=arguments.keep_punctuation,
        protocol=arguments.protocol,
        reliability=True if arguments.plot else arguments.reliability,
    )
    print(json.dumps(report.as_dict(), indent=2, allow_nan=False) if arguments.json else report)
    if arguments.plot and report.reliability is None:
        warn(f"{arguments.plot} is not drawn: the corpus judges no predicted bracket.", 1)
    elif arguments.plot:
        from grammar_torch.plots.canvas import save_or_warn
        from grammar_torch.plots.reliability import plot_reliability

        save_or_warn(lambda: plot_reliability(report.reliability), Path(arguments.plot), dpi=150)
