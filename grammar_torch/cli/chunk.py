"""`grammar-torch chunk`: train, run, evaluate and explain a memory-based chunker."""

import json
import logging
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from grammar_torch.cli.common.options import add_corpus_options, add_flag, read_from_options
from grammar_torch.cli.common.outputs import (
    add_overwrite_option,
    check_image,
    check_model_output,
    check_output,
)
from grammar_torch.corpus import WRITE_FORMATS, Corpus, write_corpus
from grammar_torch.errors import ConfigError

if TYPE_CHECKING:
    from grammar_torch.chunking import Chunker

_PATTERNS = ["base-np", "subject-verb", "verb-object"]
_PLOTS = {
    "recall_precision": "plot_recall_precision",
    "learning_curve": "plot_learning_curve",
    "by_length": "plot_pattern_lengths",
}

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    actions = parser.add_subcommands(dest="action")
    for name, (summary, add_flags, _) in _ACTIONS.items():
        action = ArgumentParser(
            description=summary,
            exit_on_error=False,
            allow_abbrev=False,
            formatter_class=parser.formatter_class,
        )
        add_flags(action)
        add_corpus_options(action)
        actions.add_subcommand(name, action, help=summary)


def run(arguments: Namespace) -> None:
    _ACTIONS[arguments.action][2](arguments[arguments.action])


def _train_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("corpus", nargs="+", help="text with its patterns bracketed, or a treebank")
    add("--out", required=True, metavar="FILE", help="where to save the chunker")
    add_overwrite_option(parser)
    add("--pattern", choices=_PATTERNS, help="extract these patterns from a treebank")
    add("--labels", nargs="+", help="learn only the brackets with these labels")
    _add_reading_flags(parser, "3", "0.6, or 0.25 with --learn-weights")
    add_flag(parser, "--learn-weights", "rank by weights fitted to the corpus")
    add("--frequent-words", type=int, default=0, metavar="N", help="use N words beside their tags")
    add_flag(parser, "--cross-validate", "choose --context and --threshold, unless given")
    add("--folds", type=int, default=5, help="parts that --cross-validate cuts the corpus into")


def _train(arguments: Namespace) -> None:
    from grammar_torch.chunking import cross_validate, train_chunker

    check_model_output(arguments.out, "chunker", arguments.overwrite)
    given = {
        name: arguments[name] for name in ("context", "threshold") if arguments[name] is not None
    }
    chunker = train_chunker(
        _read(arguments.corpus, arguments, arguments.pattern),
        learn_weights=arguments.learn_weights,
        frequent_words=arguments.frequent_words,
        pattern=arguments.pattern,
        labels=arguments.labels,
        **given,
    )
    if arguments.cross_validate:
        grid: dict[str, Any] = {f"{name}s": [value] for name, value in given.items()}
        trials = cross_validate(chunker, folds=arguments.folds, **grid)
        print(trials)
        chunker = chunker.with_settings(
            context=trials.best.context, threshold=trials.best.threshold
        )
    chunker.save(arguments.out)
    logger.info("saved %r to %s", chunker, arguments.out)


def _run_flags(parser: ArgumentParser) -> None:
    _add_model_flags(parser)
    parser.add_argument("file", nargs="?", default="-", help="tagged text; - is standard input")
    _add_output_flags(parser)


def _run(arguments: Namespace) -> None:
    check_output(arguments.out, [arguments.model, arguments.file], arguments.overwrite)
    chunker = _load(arguments)
    _write(chunker.chunk_corpus(_read(arguments.file, arguments)), arguments)


def _evaluate_flags(parser: ArgumentParser) -> None:
    _add_model_flags(parser)
    add = parser.add_argument
    add("gold", nargs="+", help="text with its patterns bracketed, or a treebank")
    add("--labels", nargs="+", help="score only the patterns with these labels")
    add_flag(parser, "--json", "print JSON")
    add("--recall-precision", metavar="IMAGE", help="also score every threshold, and draw them")
    add("--learning-curve", metavar="IMAGE", help="also score smaller memories, and draw them")
    add("--by-length", metavar="IMAGE", help="also score each length of pattern, and draw them")
    add_overwrite_option(parser)


def _evaluate(arguments: Namespace) -> None:
    from grammar_torch.chunking import learning_curve, recall_precision_curve

    for image in filter(None, (arguments[name] for name in _PLOTS)):
        check_image(image)
        check_output(image, [arguments.model, *arguments.gold], arguments.overwrite)
    chunker = _load(arguments)
    gold = _read(arguments.gold, arguments, chunker.settings.pattern)
    scores, curves = chunker.evaluate(gold, arguments.labels), {}
    if arguments.recall_precision:
        curves["recall_precision"] = recall_precision_curve(chunker, gold, labels=arguments.labels)
    if arguments.learning_curve:
        curves["learning_curve"] = learning_curve(chunker, gold, labels=arguments.labels)
    for name, result in {**curves, "by_length": scores}.items():
        if arguments[name]:
            _draw(_PLOTS[name], result, Path(arguments[name]))
    if arguments.json:
        points = {name: curve.as_dict() for name, curve in curves.items()}
        print(json.dumps(scores.as_dict() | points, indent=2))
    else:
        lengths = [scores.length_table()] if arguments.by_length else []
        print(scores, *lengths, *curves.values(), sep="\n\n")


def _explain_flags(parser: ArgumentParser) -> None:
    _add_model_flags(parser)
    add = parser.add_argument
    add("file", nargs="?", default="-", help="tagged text; - is standard input")
    add("--sentence", type=int, default=1, metavar="N", help="which sentence, from 1")
    add(
        "--span",
        type=int,
        nargs=2,
        metavar="I",
        help="the start and end of a span to explain (default: each pattern found)",
    )
    add("--label", help="the label to explain (default: the span's likeliest)")
    add_flag(parser, "--json", "print JSON")


def _explain(arguments: Namespace) -> None:
    chunker, corpus = _load(arguments), _read(arguments.file, arguments)
    if not 1 <= arguments.sentence <= len(corpus):
        raise ConfigError(f"--sentence is {arguments.sentence}. Give from 1 to {len(corpus)}.")
    sentence = chunker.chunk(corpus[arguments.sentence - 1])
    spans = [arguments.span] if arguments.span else [b[:2] for b in sentence.brackets]
    explanations = [chunker.explain(sentence, i, j, arguments.label) for i, j in spans]
    if arguments.json:
        print(json.dumps([explanation.as_dict() for explanation in explanations], indent=2))
    elif explanations:
        print(*explanations, sep="\n\n\n")
    else:
        logger.info("The sentence has no pattern. Ask about any span with --span I J.")


def _extract_flags(parser: ArgumentParser) -> None:
    parser.add_argument("treebank", nargs="+", help="Penn-style trees")
    parser.add_argument(
        "--pattern", choices=_PATTERNS, required=True, help="the kind of pattern to write"
    )
    _add_output_flags(parser)


def _extract(arguments: Namespace) -> None:
    from grammar_torch.chunking import extract_patterns

    check_output(arguments.out, arguments.treebank, arguments.overwrite)
    treebank = _read(arguments.treebank, arguments, arguments.pattern)
    _write(extract_patterns(treebank, arguments.pattern), arguments)


def _add_reading_flags(parser: ArgumentParser, context: str, threshold: str) -> None:
    add = parser.add_argument
    add(
        "--context",
        type=int,
        help=f"tokens of context on each side of a candidate (default: {context})",
    )
    add(
        "--threshold",
        "--theta",
        type=float,
        help=f"θ, the value that evidence must exceed (default: {threshold})",
    )


def _add_model_flags(parser: ArgumentParser) -> None:
    parser.add_argument("model", help="a file from `chunk train`")
    _add_reading_flags(parser, "as trained", "as trained")


def _add_output_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--to", default="penn", choices=WRITE_FORMATS, help="the format to write")
    parser.add_argument("--out", metavar="FILE", help="write here, not to standard output")
    add_overwrite_option(parser)


def _load(arguments: Namespace) -> "Chunker":
    from grammar_torch.chunking import load_chunker

    chunker = load_chunker(arguments.model)
    return chunker.with_settings(context=arguments.context, threshold=arguments.threshold)


def _read(sources: str | list[str], arguments: Namespace, pattern: str | None = None) -> Corpus:
    """Subjects and objects are told by function tags, and passives by empty elements."""
    whole = pattern in ("subject-verb", "verb-object")
    return read_from_options(
        sources, arguments, keep_function_tags=whole, keep_empty_elements=whole
    )


def _write(corpus: Corpus, arguments: Namespace) -> None:
    write_corpus(corpus, arguments.out or sys.stdout, arguments.to)


def _draw(plot: str, result: object, path: Path) -> None:
    from grammar_torch.plots import chunking
    from grammar_torch.plots.canvas import save_or_warn

    save_or_warn(lambda: getattr(chunking, plot)(result), path, dpi=150)


_ACTIONS = {
    "train": ("remember the bracketed patterns of a corpus", _train_flags, _train),
    "run": ("bracket the patterns of new text", _run_flags, _run),
    "evaluate": ("score a chunker on whole patterns", _evaluate_flags, _evaluate),
    "explain": ("show the tiles and the best cover behind a decision", _explain_flags, _explain),
    "extract": ("write the patterns of a treebank", _extract_flags, _extract),
}
