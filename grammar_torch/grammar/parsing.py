"""Parse many sentences: in batches, with fallbacks, and with an answer for each in input order."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, get_args

from grammar_torch.corpus import Sentence, Terminals
from grammar_torch.errors import ConfigError
from grammar_torch.grammar.base import Decoder, Grammar, Reading
from grammar_torch.grammar.decoding import decode_batch
from grammar_torch.grammar.dressing import dress, flat_tree, format_tree
from grammar_torch.grammar.inputs import Input, Sentences, batches, prepare, refuse_very_long
from grammar_torch.grammar.likelihood import require_language_model, score_inputs
from grammar_torch.grammar.tabular import FALLBACKS

NO_DERIVATION, TOO_LONG, ONLY_PUNCTUATION = "no derivation", "too long", "only punctuation"


class ScoredTree(NamedTuple):
    sentence: Sentence
    log_probability: float

    def __str__(self) -> str:
        return format_tree(self.sentence)


@dataclass(frozen=True)
class Parse:
    """What became of one sentence.

    Attributes:
        sentence: The input's words under the best tree; after a failure, under one flat NOPARSE.
        failure: Why there is no tree: "no derivation", "too long" or "only punctuation".
        fallback: The fallback that found the tree, if one was needed.
        k_best: The most probable trees, the best first. Minimum-risk decoding gives none.
        log_probability: Of the sentence, if asked for; -inf if the grammar itself has no tree.
    """

    sentence: Sentence
    failure: str | None = None
    fallback: str | None = None
    k_best: tuple[ScoredTree, ...] = ()
    log_probability: float | None = None

    def __str__(self) -> str:
        return format_tree(self.sentence)

    def _repr_svg_(self) -> str | None:
        return self.sentence._repr_svg_()


class Found(NamedTuple):
    position: int
    readings: list[Reading]
    fallback: str | None
    log_partition: float | None


def parse_corpus(
    grammar: Grammar,
    sentences: Sentences,
    *,
    decode: Decoder | None = None,
    max_length: int | None = None,
    respect_brackets: bool = False,
    k_best: int = 1,
    log_probabilities: bool = False,
    fallback: bool = True,
    labels: bool = True,
    terminals: Terminals = "auto",
) -> list[Parse]:
    """One `Parse` for each sentence.

    Args:
        decode: "viterbi" or "mbr"; by default the grammar's own, or Viterbi for `k_best`.
        max_length: Leave longer sentences unparsed. Without it, one over 500 tokens is refused.
        respect_brackets: Cross none of a sentence's own brackets.
        k_best: How many of the most probable trees to find.
        log_probabilities: Also find each sentence's probability.
        fallback: Where there is no derivation, try the grammar's fallbacks.
        labels: Use the grammar's labeller, if it has one.
        terminals: Read tags or words, whatever the grammar says.
    """
    decoder = choose_decoder(grammar, decode, k_best)
    if max_length is not None and max_length < 1:
        raise ConfigError(f"max_length is {max_length}. Give 1 or more.")
    if log_probabilities:
        require_language_model(grammar, "give a sentence's probability")
    inputs = prepare(grammar, sentences, terminals)
    if max_length is None:
        refuse_very_long(inputs, respect_brackets)
    failures = [_obstacle(item, max_length) for item in inputs]
    wanted = [position for position, failure in enumerate(failures) if failure == NO_DERIVATION]
    labeller = grammar.labeller if labels else None

    def tree(item: Input, reading: Reading) -> Sentence:
        brackets = labeller.label(item, reading.brackets) if labeller else reading.brackets
        return dress(item, brackets, grammar.is_induced)

    parses = {}
    scores = [-math.inf] * len(inputs)
    for found in search(grammar, inputs, wanted, decoder, respect_brackets, k_best, fallback):
        trees = [ScoredTree(tree(inputs[found.position], r), r.log_weight) for r in found.readings]
        ranked = tuple(trees) if decoder == "viterbi" else ()
        parses[found.position] = Parse(trees[0].sentence, None, found.fallback, ranked)
        if found.log_partition is not None and not found.fallback:
            scores[found.position] = found.log_partition
    answers = [
        parses.get(position) or Parse(flat_tree(item.sentence), failures[position])
        for position, item in enumerate(inputs)
    ]
    if not log_probabilities:
        return answers
    if decoder == "viterbi" or grammar.likelihood_is_bound:
        scores = score_inputs(grammar, inputs, wanted, respect_brackets)
    return [
        parse if parse.failure == TOO_LONG else replace(parse, log_probability=score)
        for parse, score in zip(answers, scores, strict=True)
    ]


def choose_decoder(grammar: Grammar, decode: Decoder | None, k_best: int = 1) -> Decoder:
    if decode not in (None, *get_args(Decoder)):
        raise ConfigError(f"decode is {decode!r}. Choose viterbi or mbr.")
    if k_best < 1:
        raise ConfigError(f"k_best is {k_best}. Give 1 or more.")
    if k_best > 1 and decode == "mbr":
        raise ConfigError("Minimum-risk decoding finds one tree. For the k best, use viterbi.")
    return decode or ("viterbi" if k_best > 1 else grammar.decoder)


def search(
    grammar: Grammar,
    inputs: Sequence[Input],
    positions: Sequence[int],
    decoder: Decoder,
    respect_brackets: bool,
    k_best: int = 1,
    fallback: bool = True,
) -> list[Found]:
    """The trees of the inputs at `positions` that have any, over the grammar's terminals."""
    found: list[Found] = []

    def run(name: str | None, attempt: Grammar, waiting: Sequence[int]) -> Iterator[Found]:
        read = attempt.reader()
        for batch in batches(attempt, inputs, waiting, respect_brackets):
            results = decode_batch(attempt, batch, decoder, k_best)
            for position, (derivations, log_z) in zip(batch.positions, results, strict=True):
                ids = inputs[position].ids
                readings = [r for spans, w in derivations for r in read(spans, ids, w, k_best)]
                if readings:
                    readings.sort(key=lambda reading: -reading.log_weight)
                    yield Found(position, readings[:k_best], name, log_z)

    with grammar.evaluating():
        for name, attempt in grammar.attempts(best_trees=decoder == "viterbi"):
            found += run(name, attempt, positions)
            positions = sorted(set(positions) - {each.position for each in found})
            if not positions or not fallback:
                break
    return found


def count_fallbacks(parses: Sequence[Parse]) -> dict[str, int]:
    """How many sentences each fallback parsed, in the order in which they are tried."""
    counts = Counter(parse.fallback for parse in parses)
    return {name: counts[name] for name in FALLBACKS}


def _obstacle(item: Input, max_length: int | None) -> str:
    """What to say of a sentence if it gets no tree."""
    if max_length is not None and len(item.sentence) > max_length:
        return TOO_LONG
    return NO_DERIVATION if item.ids else ONLY_PUNCTUATION
