"""`grammar-torch evaluate`: score a grammar against a treebank."""

import json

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
    add_flag(parser, "--json", "print the figures as JSON")
    add_fallback_option(parser)
    add_corpus_options(parser)


def run(arguments: Namespace) -> None:
    from grammar_torch.grammar import evaluate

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
    )
    print(json.dumps(report.as_dict(), indent=2, allow_nan=False) if arguments.json else report)
