"""Parse many sentences: in batches, with fallbacks, and with an answer for each in input order."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

from grammar_torch.corpus import Bracket, Sentence, Terminals
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.errors import ConfigError
from grammar_torch.grammar.parsing.encoding import Sentences, encode_all, parsable, refuse_very_long
from grammar_torch.grammar.parsing.likelihood import require_language_model, score_encoded
from grammar_torch.grammar.parsing.output import flat_tree, over_words
from grammar_torch.grammar.parsing.results import (
    EMPTY,
    NO_DERIVATION,
    ONLY_PUNCTUATION,
    TOO_LONG,
    Parse,
)
from grammar_torch.grammar.parsing.search import TreeMaker, search
from grammar_torch.grammar.scorer import Decoder, Scorer
from grammar_torch.runtime.devices import Device, placed


def parse_corpus(
    grammar: Scorer,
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
    device: Device | None = None,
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
        device: Where to work, on a copy if the grammar is elsewhere; by default where it is.
    """
    grammar = placed(grammar, device)
    decoder = choose_decoder(grammar, decode, k_best)
    if max_length is not None and max_length < 1:
        raise ConfigError(f"max_length is {max_length}. Give 1 or more.")
    if not (fallback or grammar.ranks_trees):
        raise ConfigError(
            "The members of an ensemble always use their fallbacks. Drop --no-fallback."
        )
    if log_probabilities:
        require_language_model(grammar, "give a sentence's probability")
    encoded = encode_all(grammar, sentences, terminals, allow_empty=True)
    if max_length is None:
        refuse_very_long(encoded, respect_brackets)
    wanted = parsable(encoded, max_length)
    tree = labelled_tree_maker(grammar, labels)
    found = search(grammar, encoded, wanted, tree, decoder, respect_brackets, k_best, fallback)
    parses = [found.get(at) or _failed(item, max_length) for at, item in enumerate(encoded)]
    scores = [parse.log_probability for parse in parses]
    if not log_probabilities:
        scores = [None] * len(parses)
    elif decoder == "viterbi" or grammar.likelihood_is_bound:
        scores = [*score_encoded(grammar, encoded, wanted, respect_brackets)]
    return [
        replace(parse, log_probability=None if parse.failure == TOO_LONG else score)
        for parse, score in zip(parses, scores, strict=True)
    ]


def labelled_tree_maker(grammar: Scorer, labels: bool = True) -> TreeMaker:
    """Trees over the input's own words, with a treebank's `labels` if there is a labeller."""
    labeller = grammar.labeller if labels else None

    def tree(item: EncodedSentence, brackets: Sequence[Bracket]) -> Sentence:
        labelled = labeller.label(item, brackets) if labeller else brackets
        return over_words(item, labelled, grammar.is_induced)

    return tree


def choose_decoder(grammar: Scorer, decode: Decoder | None, k_best: int = 1) -> Decoder:
    if decode not in (None, *get_args(Decoder)):
        raise ConfigError(f"decode is {decode!r}. Choose viterbi or mbr.")
    if k_best < 1:
        raise ConfigError(f"k_best is {k_best}. Give 1 or more.")
    if k_best > 1 and decode == "mbr":
        raise ConfigError("Minimum-risk decoding finds one tree. For the k best, use viterbi.")
    decoder = decode or ("viterbi" if k_best > 1 else grammar.decoder)
    if decoder == "viterbi" and not grammar.ranks_trees:
        raise ConfigError(
            "An ensemble averages span marginals, so it has no most probable trees. Decode with "
            "mbr, or use one grammar."
        )
    return decoder


def _failed(item: EncodedSentence, max_length: int | None) -> Parse:
    failure = NO_DERIVATION if item.token_ids else ONLY_PUNCTUATION if item.original else EMPTY
    if max_length is not None and len(item.original) > max_length:
        failure = TOO_LONG
    return Parse(flat_tree(item.original), failure, log_probability=-math.inf)
