"""`grammar-torch show`: print a grammar, for people or for NLTK."""

import json

from jsonargparse import ArgumentParser, Namespace

from grammar_torch.cli.common.grammar_options import (
    add_device_option,
    add_grammar_argument,
    read_for,
)
from grammar_torch.cli.common.options import add_corpus_options, add_flag
from grammar_torch.errors import ConfigError


def add_arguments(parser: ArgumentParser) -> None:
    add_grammar_argument(parser)
    add_device_option(parser)
    parser.add_argument(
        "corpus",
        nargs="*",
        metavar="CORPUS",
        help="parsed for each symbol's yields and share; by default the grammar is sampled",
    )
    parser.add_argument("--top", type=int, default=8, help="rules and yields for each symbol")
    parser.add_argument("--max-length", type=int, metavar="TOKENS", help="skip longer sentences")
    form = parser.add_mutually_exclusive_group()
    add_flag(form, "--json", "print the same as JSON")
    add_flag(form, "--nltk", "print every rule, as NLTK grammar text")
    add_corpus_options(parser)


def run(arguments: Namespace) -> None:
    from grammar_torch.grammar import load_grammar, summarise, to_nltk_text

    if arguments.nltk and arguments.corpus:
        raise ConfigError("--nltk prints the rules alone. Leave out the corpus.")
    grammar = load_grammar(arguments.grammar, encoding=arguments.encoding, device=arguments.device)
    if arguments.nltk:
        print(to_nltk_text(grammar), end="")
        return
    corpus = read_for(grammar, arguments.corpus, arguments) if arguments.corpus else None
    summary = summarise(
        grammar,
        corpus,
        top=arguments.top,
        max_length=arguments.max_length,
        terminals=arguments.terminals,
    )
    print(json.dumps(summary.as_dict(), indent=2, allow_nan=False) if arguments.json else summary)
