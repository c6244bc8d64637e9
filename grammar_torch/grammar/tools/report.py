"""Evaluate a grammar against a treebank: bracket scores, cross-entropy and baselines."""

import math
import random
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from grammar_torch.corpus import Bracket, Sentence, Terminals
from grammar_torch.corpus.annotation import is_annotated
from grammar_torch.corpus.brackets import in_preorder
from grammar_torch.corpus.corpus import SentenceLike, as_corpus, as_sentences
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.corpus.protocol import SHORTEST, Protocol
from grammar_torch.display.frames import DataFrame, data_frame
from grammar_torch.errors import CorpusError, ignoring_warnings, warn
from grammar_torch.evaluation import BracketReport, EvalbReport, Table, compare_brackets, evalb
from grammar_torch.evaluation.reliability import Reliability
from grammar_torch.evaluation.report import OverallScores, RangeScores
from grammar_torch.evaluation.unlabelled import f1_class
from grammar_torch.evaluation.verdicts import keys_of
from grammar_torch.grammar.calibration import probabilities
from grammar_torch.grammar.models.base import Grammar
from grammar_torch.grammar.parsing.encoding import count_unseen, encode_all
from grammar_torch.grammar.parsing.likelihood import score_encoded
from grammar_torch.grammar.parsing.parse import choose_decoder, parse_corpus
from grammar_torch.grammar.parsing.results import Parse, count_fallbacks
from grammar_torch.grammar.scorer import Decoder
from grammar_torch.grammar.tools.calibrating import judge
from grammar_torch.grammar.tools.treebank_grammar import treebank_grammar
from grammar_torch.runtime.devices import Device, placed

# Posteriors cost more than parses, so by default an uncalibrated grammar's are only sampled.
_SENTENCES_SAMPLED = 200


@dataclass(frozen=True)
class Likelihood:
    """The total log probability of a corpus, over the sentences that have a derivation."""

    nats: float  # the sum of the natural log probabilities
    sentences: int
    tokens: int
    impossible: int  # the number of sentences without a derivation, which the other fields omit

    @classmethod
    def of(cls, scores: Sequence[float | None], lengths: Sequence[int]) -> "Likelihood":
        """Sum the sentences' log probabilities, skipping those that are None or have no tokens."""
        pairs = [(s, n) for s, n in zip(scores, lengths, strict=True) if s is not None and n]
        possible = [(score, length) for score, length in pairs if score > -math.inf]
        nats, tokens = math.fsum(s for s, _ in possible), sum(n for _, n in possible)
        return cls(nats, len(possible), tokens, len(pairs) - len(possible))

    @property
    def bits_per_token(self) -> float | None:
        """The cross-entropy in bits per token, or None if there are no tokens."""
        # `0 - x` is 0.0 where `-x` would be -0.0.
        return (0 - self.nats) / self.tokens / math.log(2) if self.tokens else None

    def perplexity(self, ends_per_sentence: int) -> float | None:
        """Return exp(-nats / events), where events = tokens + ends_per_sentence × sentences."""
        events = self.tokens + ends_per_sentence * self.sentences
        try:
            return math.exp(-self.nats / events) if events else None
        except OverflowError:
            return math.inf


@dataclass(frozen=True, repr=False)
class GrammarReport(OverallScores):
    """The result of `evaluate`. A figure that does not apply is None.

    An unparsed sentence counts as wrong, and in `labelled_f1` as a flat tree. `calibration_error`
    and `brier` leave out brackets that are certain, and those on which partial gold is silent.

    Attributes:
        decoder: The decoder that produced the trees.
        brackets: The unlabelled bracket scores, with their baselines.
        fallbacks: The number of sentences that each fallback parsed.
        left_out: The number of sentences longer than `max_length`.
        unseen_tokens: The number of tokens that are not in the vocabulary.
        raw: The likelihood, summed over all trees.
        bracketed: The likelihood, summed over the trees that cross no gold bracket.
        likelihood_is_bound: Whether those two are lower bounds, as for a compound PCFG.
        labelled: EVALB's scores, if the grammar predicts the treebank's labels.
        treebank: The report of the treebank grammar, if `evaluate` was given a `treebank`.
        reliability: How well the confidences match the brackets that the gold can judge.
        calibrated: Whether the grammar's confidences are calibrated, under this decoder.
        has_gold: Whether the corpus has brackets. If not, the accuracies mean nothing, and neither
            the tables nor `as_dict` give them.
    """

    decoder: Decoder
    brackets: BracketReport
    fallbacks: dict[str, int]
    left_out: int
    unseen_tokens: int
    raw: Likelihood | None
    bracketed: Likelihood | None
    likelihood_is_bound: bool
    labelled: EvalbReport | None
    treebank: "GrammarReport | None"
    reliability: Reliability | None = None
    calibrated: bool = False
    has_gold: bool = True

    @property
    def _overall(self) -> RangeScores:
        return self.brackets.by_length["all"]

    @property
    def labelled_f1(self) -> float | None:
        """EVALB's labelled F1, if the grammar predicts the treebank's labels."""
        return self.labelled.f1 if self.labelled else None

    @property
    def calibration_error(self) -> float | None:
        """The expected calibration error of the predicted brackets, in points."""
        return self.reliability.calibration_error if self.reliability else None

    @property
    def brier(self) -> float | None:
        """The Brier score of the predicted brackets."""
        return self.reliability.brier if self.reliability else None

    @property
    def cross_entropy(self) -> float | None:
        """H(W) of Pereira and Schabes (1992): bits per token, summing over all trees."""
        return self.raw.bits_per_token if self.raw else None

    @property
    def bracketed_cross_entropy(self) -> float | None:
        """H(C): bits per token, summing over the trees that cross no gold bracket."""
        return self.bracketed.bits_per_token if self.bracketed else None

    @property
    def perplexity(self) -> float | None:
        """The perplexity per token, 2 ** H(W)."""
        return self.raw.perplexity(0) if self.raw else None

    @property
    def perplexity_with_end(self) -> float | None:
        """The perplexity with each sentence's end counted as a token, as in neural PCFG papers."""
        return self.raw.perplexity(1) if self.raw else None

    def __getitem__(self, name: str) -> Any:
        return self.as_dict()[name]

    def to_frame(self) -> DataFrame:
        """Return the overall figures as a pandas data frame of one row.

        `brackets.to_frame()` has the scores by length, and those of the baselines.
        """
        figures = self.as_dict()
        del figures["reliability"]  # It is nested, or else None.
        return data_frame([{k: v for k, v in figures.items() if not isinstance(v, dict)}])

    def as_dict(self) -> dict[str, Any]:
        """Return every figure by name, as values that strict JSON can hold."""
        names = ["decoder", "cross_entropy", "bracketed_cross_entropy", "perplexity"]
        names += ["perplexity_with_end", "likelihood_is_bound", "labelled_f1", "fallbacks"]
        names += ["left_out", "unseen_tokens", "calibrated", "calibration_error", "brier"]
        figures = {name: getattr(self, name) for name in names}
        figures["without_probability"] = self.raw.impossible if self.raw else None
        figures["reliability"] = self.reliability.as_dict() if self.reliability else None
        scores = self.brackets.as_dict()
        if not self.has_gold:
            blank: dict[str, Any] = {
                name: {} if type(each) is dict else None for name, each in scores.items()
            }
            scores = blank | {"sentences": self.sentences, "unparsed": self.unparsed}
            scores["bracketed_cross_entropy"] = None
        figures |= scores
        if self.treebank and self.has_gold:
            baseline = self.treebank.as_dict()
            del baseline["baselines"]
            figures["baselines"]["treebank"] = baseline
        return figures

    def tables(self) -> list[Table]:
        """Return the tables of the printed report: brackets, baseline, likelihood and counts."""
        if self.has_gold:
            tables = self.brackets.tables()
            tables += [self._comparison()] if self.treebank or self.labelled else []
        else:
            state = "calibrated" if self.calibrated else "uncalibrated"
            row = [self.sentences, self.unparsed, state]
            tables = [Table(["sentences", "unparsed", "confidences"], [row])]
        tables += self.reliability.tables() if self.reliability else []
        if self.raw and self.bracketed:
            rows = [
                [name, each.bits_per_token, each.perplexity(0), each.perplexity(1), each.impossible]
                for name, each in [("H(W), all", self.raw), ("H(C), bracketed", self.bracketed)]
            ][: 1 + self.has_gold]
            header = ["trees", "bits per token", "perplexity", "by length + 1", "no derivation"]
            title = "Cross-entropy of the sentences that have a derivation"
            title += ", as upper bounds" * self.likelihood_is_bound
            tables.append(Table(header, rows, title, decimals=3))
        counts = {"sentences left out as too long": self.left_out}
        counts["tokens not in the vocabulary"] = self.unseen_tokens
        counts |= {f"sentences parsed by fallback: {k}": n for k, n in self.fallbacks.items()}
        if rows := [[name, count] for name, count in counts.items() if count]:
            tables.append(Table(["also", "count"], rows))
        return tables

    def _comparison(self) -> Table:
        """Return the table that compares this grammar with the treebank grammar, if any."""
        rows = [
            [f"{name} ({r.decoder})", r.unparsed, r.bracketing_accuracy, r.corpus_f1, r.labelled_f1]
            for name, r in [("this grammar", self), ("treebank grammar", self.treebank)]
            if r
        ]
        header = ["grammar", "unparsed", "bracketing accuracy", "corpus F1", "labelled F1"]
        return Table(
            header, rows, "Labelled F1 (%) is EVALB's; an unparsed sentence is a flat tree"
        )


def evaluate(
    grammar: Grammar,
    corpus: Iterable[SentenceLike],
    *,
    decode: Decoder | None = None,
    max_length: int | None = None,
    treebank: Iterable[SentenceLike] | None = None,
    fallback: bool = True,
    likelihood: bool = True,
    terminals: Terminals = "auto",
    device: Device | None = None,
    keep_punctuation: bool = False,
    protocol: Protocol | None = None,
    reliability: bool | None = None,
) -> GrammarReport:
    """Parse `corpus` without its brackets, and score the trees against them.

    Args:
        grammar: The grammar to evaluate.
        corpus: The gold trees.
        decode: "viterbi" or "mbr". The default is the grammar's `decoder`.
        max_length: Skip sentences of more tokens than this.
        treebank: Labelled training trees. Their `treebank_grammar` is scored as a baseline, with
            the same decoder.
        fallback: Try the grammar's fallbacks on a sentence that has no derivation.
        likelihood: Also compute the cross-entropies, if the grammar is a language model.
        terminals: Read "tags" or "words", overriding the grammar's preprocessing.
        device: The device to use. The default is the grammar's, and any other gets a copy of it.
        keep_punctuation: Count punctuation in the unlabelled F1, as program text needs.
        protocol: "kim-2019" scores as Kim, Dyer and Rush (2019) do: the F1 leaves out currency
            signs, and the likelihood sentences of one word. The default is the grammar's own.
        reliability: Also judge the confidences, which takes an outside pass. By default those of an
            uncalibrated grammar are judged on a sample of 200 sentences.

    Returns:
        The report, which prints as tables and gives its figures by name.
    """
    protocol = protocol or ("none" if keep_punctuation else grammar.preprocessing.protocol)
    f1_class(keep_punctuation, protocol)  # A mistake need not wait for the parses.
    grammar, corpus = placed(grammar, device), as_sentences(corpus)
    gold = [s for s in corpus if max_length is None or len(s) <= max_length]
    if not gold:
        limit = f" of at most {max_length} tokens. Raise --max-length" if len(corpus) else ""
        raise CorpusError(f"There are no sentences to evaluate{limit}.")
    has_gold = any(s.brackets for s in gold)
    if not has_gold and any(len(s) > 2 for s in gold):
        warn("The corpus has no brackets, so no tree can be wrong. Give a treebank for accuracy.")
    n_partial = sum(s.is_full_tree is False or bool(s.non_phrases) for s in gold)
    if has_gold and n_partial:
        warn(
            f"{n_partial:,} of the {len(gold):,} sentences are only partly bracketed, and F1 takes "
            "their unmarked phrases for errors. Go by the accuracy, or give full trees."
        )
    has_trees = has_gold and n_partial < len(gold)
    baseline = None
    if treebank is not None:
        treebank = as_corpus(treebank)
        baseline = treebank_grammar(treebank, min_count=1 if treebank.terminals == "tags" else 2)
        baseline = baseline.to(grammar.device)
    decoder = choose_decoder(grammar, decode)
    options: dict[str, Any] = {"decode": decoder, "max_length": max_length, "fallback": fallback}
    likelihood = likelihood and grammar.is_language_model
    with ignoring_warnings():
        encoded = encode_all(grammar, gold, terminals)  # `parse_corpus` repeats its warnings.
    parses = parse_corpus(
        grammar, gold, log_probabilities=likelihood, terminals=terminals, **options
    )
    raw = bracketed = None
    if likelihood:
        shortest = 1 if protocol == "none" else SHORTEST
        lengths = [n if (n := len(item.token_ids)) >= shortest else 0 for item in encoded]
        raw = Likelihood.of([parse.log_probability for parse in parses], lengths)
        bracketed = raw
        if has_gold:
            scores = score_encoded(grammar, encoded, range(len(gold)), True)
            bracketed = Likelihood.of(scores, lengths)
    trees = [None if parse.failure else parse.sentence for parse in parses]
    options |= {"keep_punctuation": keep_punctuation, "protocol": protocol, "reliability": False}
    return GrammarReport(
        decoder=decoder,
        brackets=compare_brackets(
            gold, trees, keep_punctuation=keep_punctuation, protocol=protocol
        ),
        fallbacks=count_fallbacks(parses),
        left_out=len(corpus) - len(gold),
        unseen_tokens=count_unseen(grammar, encoded),
        raw=raw,
        bracketed=bracketed,
        likelihood_is_bound=grammar.likelihood_is_bound,
        labelled=_labelled_scores(grammar, gold, parses) if has_trees else None,
        treebank=evaluate(baseline, gold, likelihood=False, **options) if baseline else None,
        reliability=_reliability(grammar, encoded, parses, decoder, reliability),
        calibrated=grammar._current_calibration(decoder) is not None,
        has_gold=has_gold,
    )


def _reliability(
    grammar: Grammar,
    encoded: list[EncodedSentence],
    parses: list[Parse],
    decoder: Decoder,
    is_wanted: bool | None,
) -> Reliability | None:
    if is_wanted is False:
        return None
    calibration, keys = grammar._current_calibration(decoder), keys_of([e.seen for e in encoded])
    chosen = [
        at for at, key in enumerate(keys) if is_annotated(key.gold) and not parses[at].failure
    ]
    if not (is_wanted or calibration) and len(chosen) > _SENTENCES_SAMPLED:
        chosen = random.Random(0).sample(chosen, _SENTENCES_SAMPLED)
    judged = [*judge(grammar, encoded, parses, {at: keys[at] for at in chosen})]
    stated = probabilities([each.claim for each in judged], calibration)
    pairs = [(p, each.is_right) for p, each in zip(stated, judged, strict=True)]
    return Reliability.of(pairs, len(chosen), calibration is not None)


def _labelled_scores(
    grammar: Grammar, gold: list[Sentence], parses: list[Parse]
) -> EvalbReport | None:
    """Run EVALB if the parses have the treebank's labels, from a labeller or the grammar."""
    labels = {bracket.label for sentence in gold for bracket in sentence.brackets}
    if grammar.labeller or (not grammar.is_induced and labels.intersection(grammar._tree_labels)):
        pairs = zip(gold, parses, strict=True)
        return evalb(gold, [_match_tagging(truth, p.sentence, labels) for truth, p in pairs])
    return None


def _match_tagging(gold: Sentence, tree: Sentence, labels: set[str | None]) -> Sentence:
    """Turn the tags of `tree` that are among `labels` into brackets, if `gold` has no tags.

    An untagged treebank stores its preterminals as brackets, so the parse must do the same.
    """
    if gold.tags is not None or tree.tags is None:
        return tree
    leaves = [Bracket(at, at + 1, tag) for at, tag in enumerate(tree.tags) if tag in labels]
    return replace(tree, tags=None, brackets=in_preorder([*tree.brackets, *leaves]))
