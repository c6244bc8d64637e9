"""A grammar scored against a treebank."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from grammar_torch.corpus import Bracket, Corpus, Sentence, Terminals
from grammar_torch.corpus.brackets import in_preorder
from grammar_torch.errors import CorpusError, GrammarTorchWarning
from grammar_torch.evaluation import (
    BracketReport,
    EvalbReport,
    Table,
    TableReport,
    compare_brackets,
    evalb,
)
from grammar_torch.grammar.models.base import Grammar
from grammar_torch.grammar.parsing.encoding import count_unseen, encode_all
from grammar_torch.grammar.parsing.likelihood import score_encoded
from grammar_torch.grammar.parsing.parse import choose_decoder, parse_corpus
from grammar_torch.grammar.parsing.results import Parse, count_fallbacks
from grammar_torch.grammar.scorer import Decoder
from grammar_torch.grammar.tools.treebank_grammar import treebank_grammar
from grammar_torch.runtime.devices import Device, placed


@dataclass(frozen=True)
class Likelihood:
    """The log probability of the sentences that have a derivation, and how many have none."""

    nats: float
    sentences: int
    tokens: int
    impossible: int

    @classmethod
    def of(cls, scores: Sequence[float | None], lengths: Sequence[int]) -> "Likelihood":
        pairs = [(s, n) for s, n in zip(scores, lengths, strict=True) if s is not None and n]
        possible = [(score, length) for score, length in pairs if score > -math.inf]
        nats, tokens = math.fsum(s for s, _ in possible), sum(n for _, n in possible)
        return cls(nats, len(possible), tokens, len(pairs) - len(possible))

    @property
    def bits_per_token(self) -> float | None:
        return (0 - self.nats) / self.tokens / math.log(2) if self.tokens else None

    def perplexity(self, ends_per_sentence: int) -> float | None:
        events = self.tokens + ends_per_sentence * self.sentences
        return math.exp(-self.nats / events) if events else None


@dataclass(frozen=True, repr=False)
class GrammarReport(TableReport):
    """What `evaluate` found. A figure that does not apply is None."""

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

    @property
    def sentences(self) -> int:
        return self.brackets.sentences

    @property
    def unparsed(self) -> int:
        return self.brackets.unparsed

    @property
    def bracketing_accuracy(self) -> float:
        return self.brackets.bracketing_accuracy

    @property
    def sentence_accuracy(self) -> float:
        return self.brackets.sentence_accuracy

    @property
    def sentence_f1(self) -> float:
        return self.brackets.sentence_f1

    @property
    def corpus_f1(self) -> float:
        return self.brackets.corpus_f1

    @property
    def labelled_f1(self) -> float | None:
        """EVALB's, for a grammar that gives the treebank's labels."""
        return self.labelled.f1 if self.labelled else None

    @property
    def cross_entropy(self) -> float | None:
        """H(W): bits per token, over all trees."""
        return self.raw.bits_per_token if self.raw else None

    @property
    def bracketed_cross_entropy(self) -> float | None:
        """H(C): bits per token, over the trees that cross no gold bracket."""
        return self.bracketed.bits_per_token if self.bracketed else None

    @property
    def perplexity(self) -> float | None:
        """2 ** H(W)."""
        return self.raw.perplexity(0) if self.raw else None

    @property
    def perplexity_with_end(self) -> float | None:
        """Dividing by length + 1, as the papers on neural grammars do."""
        return self.raw.perplexity(1) if self.raw else None

    def __getitem__(self, name: str) -> Any:
        return self.as_dict()[name]

    def as_dict(self) -> dict[str, Any]:
        """Every figure, ready for strict JSON."""
        names = ["decoder", "cross_entropy", "bracketed_cross_entropy", "perplexity"]
        names += ["perplexity_with_end", "likelihood_is_bound", "labelled_f1", "fallbacks"]
        names += ["left_out", "unseen_tokens"]
        figures = {name: getattr(self, name) for name in names}
        figures["without_probability"] = self.raw.impossible if self.raw else None
        figures |= self.brackets.as_dict()
        if self.treebank:
            baseline = self.treebank.as_dict()
            del baseline["baselines"]
            figures["baselines"]["treebank"] = baseline
        return figures

    def tables(self) -> list[Table]:
        tables = self.brackets.tables()
        if self.treebank or self.labelled:
            tables.append(self._comparison())
        if self.raw and self.bracketed:
            rows = [
                [name, each.bits_per_token, each.perplexity(0), each.perplexity(1), each.impossible]
                for name, each in [("H(W), all", self.raw), ("H(C), bracketed", self.bracketed)]
            ]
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
    corpus: Corpus | Sequence[Sentence],
    *,
    decode: Decoder | None = None,
    max_length: int | None = None,
    treebank: Corpus | None = None,
    fallback: bool = True,
    likelihood: bool = True,
    terminals: Terminals = "auto",
    device: Device | None = None,
) -> GrammarReport:
    """Parse `corpus` without its brackets, and score the trees against them.

    Args:
        decode: "viterbi" or "mbr"; by default the grammar's own.
        max_length: Leave longer sentences out.
        treebank: Labelled training trees. The grammar read off them is decoded in the same way, and
            scored as a baseline.
        fallback: Where there is no derivation, try the grammar's fallbacks.
        likelihood: Also find the cross-entropies, if the grammar is a language model.
        terminals: Read tags or words, whatever the grammar says.
        device: Where to work, on a copy if the grammar is elsewhere; by default where it is.
    """
    grammar = placed(grammar, device)
    gold = [s for s in corpus if max_length is None or len(s) <= max_length]
    if not gold:
        limit = f" of at most {max_length} tokens. Raise --max-length" if len(corpus) else ""
        raise CorpusError(f"There are no sentences to evaluate{limit}.")
    if not any(s.brackets for s in gold) and any(len(s) > 2 for s in gold):
        message = (
            "The corpus has no brackets, so no tree can be wrong. Give a treebank for accuracy."
        )
        warnings.warn(message, GrammarTorchWarning, stacklevel=2)
    rival = None
    if treebank is not None:
        rival = treebank_grammar(treebank, min_count=1 if treebank.terminals == "tags" else 2)
        rival = rival.to(grammar.device)
    decoder = choose_decoder(grammar, decode)
    options: dict[str, Any] = {"decode": decoder, "max_length": max_length, "fallback": fallback}
    likelihood = likelihood and grammar.is_language_model
    with warnings.catch_warnings(action="ignore", category=GrammarTorchWarning):
        encoded = encode_all(grammar, gold, terminals)  # Parsing gives the same warnings.
    parses = parse_corpus(
        grammar, gold, log_probabilities=likelihood, terminals=terminals, **options
    )
    raw = bracketed = None
    if likelihood:
        lengths = [len(item.token_ids) for item in encoded]
        raw = Likelihood.of([parse.log_probability for parse in parses], lengths)
        bracketed = Likelihood.of(score_encoded(grammar, encoded, range(len(gold)), True), lengths)
    return GrammarReport(
        decoder=decoder,
        brackets=compare_brackets(gold, [None if p.failure else p.sentence for p in parses]),
        fallbacks=count_fallbacks(parses),
        left_out=len(corpus) - len(gold),
        unseen_tokens=count_unseen(grammar, encoded),
        raw=raw,
        bracketed=bracketed,
        likelihood_is_bound=grammar.likelihood_is_bound,
        labelled=_labelled_scores(grammar, gold, parses),
        treebank=evaluate(rival, gold, likelihood=False, **options) if rival else None,
    )


def _labelled_scores(
    grammar: Grammar, gold: list[Sentence], parses: list[Parse]
) -> EvalbReport | None:
    labels = {bracket.label for sentence in gold for bracket in sentence.brackets}
    if grammar.labeller or (not grammar.is_induced and labels.intersection(grammar.symbols)):
        pairs = zip(gold, parses, strict=True)
        return evalb(gold, [_like(truth, parse.sentence, labels) for truth, parse in pairs])
    return None


def _like(gold: Sentence, tree: Sentence, labels: set[str | None]) -> Sentence:
    """An untagged treebank has its preterminals as phrases, so the tree's must be phrases too."""
    if gold.tags is not None or tree.tags is None:
        return tree
    lowest = [Bracket(at, at + 1, tag) for at, tag in enumerate(tree.tags) if tag in labels]
    return Sentence(tree.words, None, in_preorder([*tree.brackets, *lowest]), tree.source)
