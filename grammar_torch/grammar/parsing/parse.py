"""`parse_corpus`: check the options, parse in batches, and return the results in input order."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

from grammar_torch.corpus import Bracket, Sentence, Terminals
from grammar_torch.corpus.brackets import first_crossing, in_preorder
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.errors import ChartError, ConfigError
from grammar_torch.grammar.parsing.encoding import Sentences, encode_all, parsable, refuse_very_long
from grammar_torch.grammar.parsing.given import under_failure, with_given
from grammar_torch.grammar.parsing.likelihood import require_language_model, score_encoded
from grammar_torch.grammar.parsing.output import flat_tree, over_words
from grammar_torch.grammar.parsing.results import (
    EMPTY,
    NO_DERIVATION,
    ONLY_PUNCTUATION,
    TOO_LONG,
    Parse,
    ScoredTree,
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
    """Parse `sentences`, and return one `Parse` for each, in input order.

    Args:
        grammar: The grammar to parse with.
        sentences: Lists of tokens, or `Sentence`s.
        decode: "viterbi" finds the most probable tree, and "mbr" the tree with the most expected
            correct spans (Goodman 1996). The default is the grammar's own decoder, or Viterbi if
            `k_best` is above 1.
        max_length: Leave longer sentences unparsed. Without it, a sentence of over 500 tokens
            raises `LimitError`.
        respect_brackets: Keep a sentence's own brackets, labels and tags, and bracket none of its
            `non_phrases`. The rest of the tree is conditioned on them.
        k_best: The number of most probable trees to find.
        log_probabilities: Also compute each sentence's log probability.
        fallback: Try the grammar's fallbacks on a sentence that has no derivation.
        labels: Use the grammar's labeller, if it has one.
        terminals: "words" or "tags" overrides the grammar's own choice.
        device: The device to parse on, by default the grammar's. A grammar on another device is
            copied, not moved.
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
    for item in encoded if respect_brackets else ():
        if crossing := first_crossing(in_preorder(item.original.brackets)):
            raise ChartError(
                f"{item.original.source or 'A sentence'}: {crossing}, so no tree can keep them. "
                "Keep a subset with Corpus.without_crossing()."
            )
    if max_length is None:
        refuse_very_long(encoded, respect_brackets)
    wanted = parsable(encoded, max_length)
    tree = labelled_tree_maker(grammar, labels)
    found = search(grammar, encoded, wanted, tree, decoder, respect_brackets, k_best, fallback)
    parses = [found.get(at) or _failed_parse(item, max_length) for at, item in enumerate(encoded)]
    if respect_brackets:
        parses = [*map(_keeping_given, encoded, parses)]
    scores = [parse.log_probability for parse in parses]
    if not log_probabilities:
        scores = [None] * len(parses)
    elif None in scores or grammar.likelihood_is_bound or not grammar._is_lookup:
        # Some searches find no log Z, and only for a plain table is log Z sure to be the answer.
        scores = [*score_encoded(grammar, encoded, wanted, respect_brackets)]
    return [
        replace(parse, log_probability=None if parse.failure == TOO_LONG else score)
        for parse, score in zip(parses, scores, strict=True)
    ]


def labelled_tree_maker(grammar: Scorer, labels: bool = True) -> TreeMaker:
    """Return a `TreeMaker` that restores the input's words, and relabels the tree if `labels`.

    Relabelling needs `grammar.labeller`. Without one, the grammar's own symbols stay.
    """
    labeller = grammar.labeller if labels else None

    def make_tree(item: EncodedSentence, brackets: Sequence[Bracket]) -> Sentence:
        labelled = labeller.label(item, brackets) if labeller else brackets
        return over_words(item, labelled, grammar.is_induced)

    return make_tree


def choose_decoder(grammar: Scorer, decode: Decoder | None, k_best: int = 1) -> Decoder:
    """Return the decoder to use. Raise `ConfigError` if `k_best` or the grammar rules it out."""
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


def _keeping_given(item: EncodedSentence, parse: Parse) -> Parse:
    """Write the input's annotation into each tree. Of trees that become equal, the best stays."""
    if parse.failure:
        return replace(parse, sentence=under_failure(parse.sentence, item.original))
    ranked: list[ScoredTree] = []
    firsts: dict[Sentence, Sentence] = {}
    for tree, weight in parse.k_best:
        if firsts.setdefault(kept := with_given(item, tree), tree) == tree:
            ranked.append(ScoredTree(kept, weight))
    return replace(parse, sentence=with_given(item, parse.sentence), k_best=tuple(ranked))


def _failed_parse(item: EncodedSentence, max_length: int | None) -> Parse:
    """Return the `Parse` of a sentence that has no tree, with the reason."""
    failure = NO_DERIVATION if item.token_ids else ONLY_PUNCTUATION if item.original else EMPTY
    if max_length is not None and len(item.original) > max_length:
        failure = TOO_LONG
    return Parse(flat_tree(item.original), failure, log_probability=-math.inf)
