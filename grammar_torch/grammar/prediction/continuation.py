"""Sample sentences and their trees, conditioned on a prefix."""

import math
import random
from collections import defaultdict
from collections.abc import Sequence

import torch

from grammar_torch.chart.toolkit import Completer, PrefixChart, closure
from grammar_torch.corpus import Bracket, Sentence
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.errors import ConfigError, GrammarError
from grammar_torch.grammar.cfg.productions import Children
from grammar_torch.grammar.cfg.unbinarise import Chain, Unbinariser
from grammar_torch.grammar.prediction.language_model import checked_latent
from grammar_torch.grammar.prediction.state import read_prefix
from grammar_torch.grammar.scorer import Scorer
from grammar_torch.runtime.devices import plain_arithmetic


class ContinuationSampler:
    """Like `Sampler`, but samples from P(sentence, tree | the sentence starts with `prefix`).

    `max_length` counts the prefix too. An impossible prefix raises `GrammarError`.
    """

    def __init__(
        self, grammar: Scorer, prefix: EncodedSentence, seed: int, max_length: int
    ) -> None:
        if len(prefix.token_ids) > max_length:
            raise ConfigError(
                f"The prefix has {len(prefix.token_ids):,} tokens, and --max-length is "
                f"{max_length}. Raise it: it counts the prefix too."
            )
        self.prefix, self.vocabulary, self.device = prefix, grammar.vocabulary, grammar.device
        chart = read_prefix(grammar, prefix, checked_latent(grammar, None))
        _refuse_impossible(grammar, prefix, chart)
        rng = random.Random(seed)
        self.completer, self.read = Completer(chart, rng, max_length), grammar.reader()
        if isinstance(self.read, Unbinariser):
            self.read.chains = _ChainSampler(self.read, rng)  # type: ignore[assignment]

    def draw(self) -> Sentence | None:
        """Return an untagged sentence with a bracket for every node, or None if too long."""
        with plain_arithmetic(self.device):
            completion = self.completer.draw()
        if completion is None:
            return None
        given, new = self.prefix.original.words, completion.token_ids
        words = (*given, *(self.vocabulary.tokens[number] for number in new))
        (reading,) = self.read(completion.derivation, self.prefix.token_ids + new, 0.0, 1)
        # Restore the prefix's original spelling, and any punctuation that preprocessing dropped.
        kept = [*self.prefix.kept(), *range(len(given), len(words))]
        root, *rest = (Bracket(kept[i], kept[j - 1] + 1, label) for i, j, label in reading.brackets)
        return Sentence(words, None, (Bracket(0, len(words), root.label), *rest))


class _ChainSampler:
    """A replacement for `Unbinariser.chains` that samples a unary chain instead of maximising."""

    def __init__(self, reader: Unbinariser, rng: random.Random) -> None:
        self.reader, self.rng = reader, rng
        links = [(a, b, cost) for a, steps in reader.unary_rules.items() for b, cost in steps]
        names = list(dict.fromkeys(name for a, b, _ in links for name in (a, b)))
        numbers = {name: number for number, name in enumerate(names)}
        steps = torch.zeros(len(names), len(names), dtype=torch.float64)
        for parent, child, cost in links:
            steps[numbers[parent], numbers[child]] = math.exp(-cost)
        #: `totals[top][bottom]` is the total weight of the unary chains from top to bottom.
        self.totals: dict[str, dict[str, float]] = defaultdict(dict)
        sums = closure(steps)
        for (top, bottom), weight in zip(
            sums.nonzero().tolist(), sums[sums > 0].tolist(), strict=True
        ):
            self.totals[names[top]][names[bottom]] = weight

    def __call__(self, top: str, children: Children, bottom: str | None, _: int) -> list[Chain]:
        """Sample one chain from `top` to a parent of `children`, in proportion to its weight.

        Each step either follows a unary rule or stops, with the total weight of the ways to finish.
        """
        last_rules = {
            parent: math.exp(-cost)
            for parent, cost in self.reader.parent_costs.get(children, {}).items()
            if bottom in (None, parent)
        }

        def weight_below(symbol: str) -> float:
            totals = self.totals.get(symbol, {symbol: 1.0})
            return sum(totals.get(parent, 0.0) * weight for parent, weight in last_rules.items())

        labels = [top]
        while steps := self.reader.unary_rules.get(labels[-1]):
            weights = [math.exp(-cost) * weight_below(child) for child, cost in steps]
            options = [*(child for child, _ in steps), None]
            (child,) = self.rng.choices(options, [*weights, last_rules.get(labels[-1], 0.0)])
            if child is None:
                break
            labels.append(child)
        return [(0.0, tuple(labels))]


def _refuse_impossible(grammar: Scorer, prefix: EncodedSentence, chart: PrefixChart) -> None:
    """Raise `GrammarError` if the prefix has probability 0, naming the first token at fault."""
    if chart.log_prefix() > -math.inf:
        return
    first = chart.grammar.first_emitter
    words: Sequence[str] = prefix.original.words
    for at, terminal, expected, column in zip(
        prefix.kept(), prefix.seen.words, chart.words[:-1], chart.columns, strict=True
    ):
        if (expected[0, 0] + column[0, -1, first:]).isneginf().all():
            reason = "rules out" if terminal in grammar.vocabulary else "does not know"
            raise GrammarError(
                f"No sentence starts with {' '.join(words[: at + 1])!r}: the grammar {reason} "
                f"token {at + 1}, {words[at]!r}. Change the prefix."
            )
