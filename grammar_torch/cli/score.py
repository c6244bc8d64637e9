"""`grammar-torch score`: compare two files of trees, as EVALB does."""

import json
from dataclasses import replace

from jsonargparse import ArgumentParser, Namespace

from grammar_torch.cli.common.options import (
    add_corpus_options,
    add_flag,
    add_protocol_option,
    reading_keywords,
)
from grammar_torch.corpus import is_punctuation
from grammar_torch.evaluation import EvalbParams, compare_brackets, evalb, read_pair
from grammar_torch.evaluation.tree_files import without_annotation


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("gold", metavar="GOLD", help="the right trees: a file, a glob, a folder or -")
    add("test", metavar="TEST", help="a parse for each, in order; a blank line where it failed")
    add("--params", metavar="FILE", help="an EVALB .prm file; by default COLLINS.prm's settings")
    add_flag(parser, "--unlabelled", "compare spans alone, whatever --params says")
    add_flag(parser, "--keep-punctuation", "delete no punctuation, whatever --params says")
    add_flag(
        parser,
        "--by-sentence",
        "also print each sentence's counts; status 1 is an error, and 2 skipped",
    )
    add_flag(
        parser,
        "--baselines",
        "also print bracketing accuracy, unlabelled F1 and recall by label, with baselines",
    )
    add_protocol_option(parser, "whose unlabelled F1 to follow; implies --baselines")
    add_flag(parser, "--json", "print one JSON object")
    add_corpus_options(parser)


def run(arguments: Namespace) -> None:
    params = None
    if arguments.params is not None:
        params = EvalbParams.read(arguments.params, arguments.encoding)
    if arguments.unlabelled:
        params = replace(params or EvalbParams(), labelled=False)
    if keeps := arguments.keep_punctuation:
        params = params or EvalbParams()
        deleted = tuple(label for label in params.delete_labels if not is_punctuation(label))
        params = replace(params, delete_labels=deleted)
    gold, test = read_pair(arguments.gold, arguments.test, **reading_keywords(arguments))
    report = evalb(gold, test, params)

    figures, shown = report.as_dict(), [str(report)]
    if arguments.by_sentence:
        figures["by_sentence"] = [counts._asdict() for counts in report.by_sentence]
        shown.insert(0, str(report.sentence_table()))
    if arguments.baselines or arguments.protocol != "none":
        pair = without_annotation(gold, test)
        brackets = compare_brackets(*pair, keep_punctuation=keeps, protocol=arguments.protocol)
        figures["brackets"] = brackets.as_dict()
        shown.append(str(brackets))
    print(json.dumps(figures, allow_nan=False) if arguments.json else "\n\n".join(shown))
