"""Sentences and trees drawn from a grammar."""

import random
import warnings
from collections.abc import Iterable
from itertools import accumulate

from grammar_torch.corpus import Bracket, Corpus, Sentence
from grammar_torch.errors import ConfigError, GrammarError, GrammarTorchWarning
from grammar_torch.grammar.base import Grammar
from grammar_torch.grammar.likelihood import require_language_model
from grammar_torch.grammar.productions import START, Production, Terminal, by_parent

MAX_LENGTH = 200
_MAX_FAILURES_IN_A_ROW = 2000
_MAX_NODES_PER_TOKEN = 50  # Unary rules can go round and round without making a sentence longer.


def generate(
    grammar: Grammar, count: int = 10, *, seed: int = 0, max_length: int = MAX_LENGTH
) -> Corpus:
    """`count` sentences with their trees. A derivation past `max_length` tokens is drawn again."""
    if count < 0 or max_length < 1:
        raise ConfigError(
            f"count is {count} and max_length {max_length}. Give at least 0 and at least 1."
        )
    require_language_model(grammar, "generate sentences")
    sampler = Sampler(grammar.tabular().productions(), seed, max_length)
    sentences = []
    abandoned = 0
    for _ in range(count):
        for _ in range(_MAX_FAILURES_IN_A_ROW):
            if sentence := sampler.draw():
                sentences.append(_with_tags(sentence))
                break
            abandoned += 1
        else:
            raise GrammarError(
                f"{_MAX_FAILURES_IN_A_ROW:,} derivations in a row did not end within {max_length} "
                "tokens. Raise --max-length, or give the recursive rules less weight."
            )
    if abandoned:
        warnings.warn(
            f"{abandoned:,} of {abandoned + count:,} derivations did not end within {max_length} "
            "tokens and were drawn again, so the sample favours short sentences.",
            GrammarTorchWarning,
            stacklevel=2,
        )
    return Corpus(sentences, "words")


class Sampler:
    """Expands the leftmost symbol until none is left."""

    def __init__(self, productions: Iterable[Production], seed: int, max_length: int) -> None:
        self.random, self.max_length = random.Random(seed), max_length
        self.choices = {
            parent: (rules, list(accumulate(rule.probability for rule in rules)))
            for parent, rules in by_parent(productions).items()
        }

    def draw(self) -> Sentence | None:
        """An untagged sentence with a bracket for every node, or None if the derivation runs on."""
        words: list[str] = []
        brackets: list[Bracket] = []
        agenda: list[str | Terminal | int] = [START]  # An int closes the bracket at that index.
        least_length = 1
        while agenda:
            task = agenda.pop()
            if isinstance(task, Terminal):
                words.append(task.token)
            elif isinstance(task, int):
                brackets[task] = brackets[task]._replace(end=len(words))
            elif task not in self.choices or len(brackets) > _MAX_NODES_PER_TOKEN * self.max_length:
                return None
            else:
                rules, bounds = self.choices[task]
                children = self.random.choices(rules, cum_weights=bounds)[0].children
                least_length += len(children) - 1
                if least_length > self.max_length:
                    return None
                agenda += [len(brackets), *reversed(children)]
                brackets.append(Bracket(len(words), len(words), task))
        return Sentence(tuple(words), None, tuple(brackets[1:]))


def _with_tags(sentence: Sentence) -> Sentence:
    """Make the preterminals tags, if every token has one."""
    lowest = {i: index for index, (i, j, _) in enumerate(sentence.brackets) if j - i == 1}
    if len(lowest) < len(sentence):
        return sentence
    tags = tuple(str(sentence.brackets[index].label) for index in lowest.values())
    phrases = tuple(b for index, b in enumerate(sentence.brackets) if lowest[b.start] != index)
    return Sentence(sentence.words, tags, phrases)
