"""The probabilities of the brackets of a parse, and a ranking of sentences by uncertainty."""

import heapq
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any, NamedTuple

from torch import Tensor

from grammar_torch.corpus import Bracket, Sentence
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.display.frames import DataFrame, data_frame
from grammar_torch.errors import ConfigError, ignoring_warnings
from grammar_torch.grammar.calibration import Claim, probabilities
from grammar_torch.grammar.parsing.encoding import Sentences, encode_all
from grammar_torch.grammar.parsing.given import given_brackets
from grammar_torch.grammar.parsing.marginals import phrase_marginals
from grammar_torch.grammar.parsing.parse import choose_decoder, parse_corpus
from grammar_torch.grammar.parsing.results import NO_DERIVATION, Parse
from grammar_torch.grammar.scorer import Scorer
from grammar_torch.runtime.devices import placed
from grammar_torch.runtime.frozen import rebuildable

_ROOTS = (None, "TOP", "ROOT")  # On the whole sentence, these labels say only that it is one.


class BracketPosterior(NamedTuple):
    """A bracket over the input's words, and the probability that it is right."""

    start: int
    end: int
    label: str | None
    probability: float


@rebuildable
@dataclass(frozen=True)
class Confidence:
    """A `parse` and the probability of each of its `brackets`, in preorder.

    For a treebank grammar, or an encoder grammar with labels, the probability is that the span has
    the bracket's label. For any other grammar it is that the span is a phrase, and one-token
    brackets are left out. The probabilities are `calibrated`, or else the grammar's own posteriors.

    A given bracket has probability 1. If it had no label, that holds for its span, and not for the
    label that the parser adds. After a fallback, the probabilities are the fallback's. A compound
    PCFG's are those at the mean of its latent vector.
    """

    parse: Parse
    brackets: tuple[BracketPosterior, ...] = ()
    calibrated: bool = False

    @property
    def doubt(self) -> float | None:
        """The expected fraction of wrong brackets: the mean of 1 - probability.

        It is 1 if the sentence has no derivation, and None if parsing was not attempted.
        """
        if self.parse.failure:
            return 1.0 if self.parse.failure == NO_DERIVATION else None
        return fmean(1 - each.probability for each in self.brackets) if self.brackets else 0.0

    def annotated(self) -> Sentence:
        """Return the tree with each bracket's probability after its label, for `plot_tree`."""
        labels = {each[:3]: f"{each.label} {each.probability:.2f}" for each in self.brackets}
        tree = self.parse.sentence
        brackets = (each._replace(label=labels.get(each, each.label)) for each in tree.brackets)
        return replace(tree, brackets=tuple(brackets))

    def to_frame(self) -> DataFrame:
        """Return a pandas data frame with a row for each bracket, and the words that it spans."""
        words = self.parse.sentence.words
        rows = ((*each, " ".join(words[each.start : each.end])) for each in self.brackets)
        return data_frame(rows, [*BracketPosterior._fields, "words"])

    def _repr_svg_(self) -> str | None:
        return self.annotated()._repr_svg_() if self.parse.sentence.words else None


def confidences(
    grammar: Scorer, sentences: Sentences, *, calibrate: bool = True, **options: Any
) -> list[Confidence]:
    """Parse `sentences`, and return a `Confidence` for each. `options` go to `parse_corpus`."""
    grammar = placed(grammar, options.pop("device", None))
    sentences = sentences if isinstance(sentences, str) else list(sentences)
    parses = parse_corpus(grammar, sentences, **options)
    # `parse_corpus` has already issued these warnings.
    with ignoring_warnings():
        encoded = encode_all(grammar, sentences, options.get("terminals", "auto"), allow_empty=True)
    decoder = choose_decoder(grammar, options.get("decode"), options.get("k_best", 1))
    as_fitted = options.get("labels", True) or grammar.labeller is None
    calibration = grammar._current_calibration(decoder) if calibrate and as_fitted else None
    found = [Confidence(parse, calibrated=calibration is not None) for parse in parses]
    for at, brackets, claims in sentence_claims(
        grammar, encoded, parses, range(len(parses)), options.get("respect_brackets", False)
    ):
        stated = iter(probabilities([claim for claim in claims if claim], calibration))
        pairs = zip(brackets, claims, strict=True)
        scored = (BracketPosterior(*each, next(stated) if claim else 1.0) for each, claim in pairs)
        found[at] = replace(found[at], brackets=tuple(scored))
    return found


def sentence_claims(
    grammar: Scorer,
    encoded: Sequence[EncodedSentence],
    parses: Sequence[Parse],
    positions: Iterable[int],
    respect_brackets: bool = False,
) -> list[tuple[int, list[Bracket], list[Claim | None]]]:
    """Return, for each of `positions` that has a tree, its brackets and their claims.

    A bracket that is certain makes no claim.
    """
    found, parsed = [], [at for at in positions if not parses[at].failure]
    if not parsed:
        return []
    with grammar.evaluating():
        # This needs a second pass: Viterbi weights maximise over unary chains, and marginals sum.
        for at, marginals, names in phrase_marginals(
            grammar, encoded, parsed, respect_brackets, by_name=True
        ):
            item, tree = encoded[at], parses[at].sentence
            given = given_brackets(item.original, tree) if respect_brackets else set()
            found.append((at, *_claims(item, tree, marginals, names, given)))
    return found


def least_sure(found: Iterable[Confidence], count: int) -> list[Confidence]:
    """Return the `count` results with the highest `doubt`, highest first. Ties keep their order.

    Sentences for which parsing was not attempted are left out.
    """
    if count < 1:
        raise ConfigError(f"The number of least sure sentences is {count}. Give 1 or more.")
    tried = (each for each in found if each.doubt is not None)
    return heapq.nlargest(count, tried, key=lambda each: each.doubt or 0.0)


def _claims(
    item: EncodedSentence,
    tree: Sentence,
    marginals: Tensor,
    names: Sequence[str] | None,
    given: set[Bracket],
) -> tuple[list[Bracket], list[Claim | None]]:
    """Look up the brackets of `tree` in `marginals [n+1, n+1, names]`.

    `tree` counts the input's words, and `marginals` counts only those that preprocessing kept.
    The brackets that the user has `given` are certain, and so is a root that has no rival.
    """
    kept, table = item.kept(), marginals.detach().cpu().double().numpy()
    brackets, claims = [], list[Claim | None]()
    for bracket in tree.brackets:
        start, end = bisect_left(kept, bracket.start), bisect_left(kept, bracket.end)
        if bracket in given:
            claims.append(None)
        elif names or end - start > 1:
            label = str(bracket.label) if names else None
            entry = table[start, end, names.index(str(label)) if names else 0]
            claim = Claim(start, end, label, min(max(float(entry), 0.0), 1.0), len(kept))
            is_root = end - start == len(kept) and label in _ROOTS and claim.posterior > 0.999
            claims.append(None if is_root else claim)
        else:
            continue
        brackets.append(bracket)
    return brackets, claims
