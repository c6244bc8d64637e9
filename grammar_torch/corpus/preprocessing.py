"""From a sentence as it was read to the terminals that a grammar sees."""

import re
from dataclasses import dataclass
from typing import get_args

from grammar_torch.corpus.sentence import Sentence, Terminals, keep_positions, word_positions
from grammar_torch.errors import ConfigError

_DIGITS = re.compile(r"\d+")


def check_terminals(terminals: str) -> None:
    if terminals not in get_args(Terminals):
        raise ConfigError(f"terminals is {terminals!r}. Choose auto, tags or words.")


@dataclass(frozen=True)
class Preprocessing:
    """How tokens are chosen and normalised. A grammar stores it, and applies it when it parses.

    Args:
        terminals: Tags or words. The words of an untagged sentence are taken either way.
        lowercase: Lower-case every terminal.
        fold_digits: Replace each run of digits with N.
        drop_punctuation: Leave punctuation out, and shrink the brackets to match.
    """

    terminals: Terminals = "auto"
    lowercase: bool = False
    fold_digits: bool = False
    drop_punctuation: bool = False

    def __post_init__(self) -> None:
        check_terminals(self.terminals)

    def kept(self, sentence: Sentence) -> list[int]:
        """The positions of the tokens that survive."""
        return word_positions(sentence) if self.drop_punctuation else list(range(len(sentence)))

    def _length(self, sentence: Sentence) -> int:
        return len(word_positions(sentence) if self.drop_punctuation else sentence.words)

    def _terminals(self, sentence: Sentence) -> tuple[str, ...]:
        """The words of `apply(sentence)`, without the cost of moving its brackets."""
        tokens = sentence.tokens(self.terminals)
        if self.drop_punctuation:
            tokens = tuple(map(tokens.__getitem__, self.kept(sentence)))
        return self.normalise(tokens)

    def apply(self, sentence: Sentence) -> Sentence:
        """An untagged sentence whose words are the terminals. It is empty if all were dropped."""
        if self.drop_punctuation:
            sentence = keep_positions(sentence, self.kept(sentence))
        tokens = self.normalise(sentence.tokens(self.terminals))
        if tokens is sentence.words and sentence.tags is None and type(sentence) is Sentence:
            return sentence
        known = sentence.is_full_tree, sentence.non_phrases
        return Sentence(tokens, None, sentence.brackets, sentence.source, sentence.extras, *known)

    def normalise(self, tokens: tuple[str, ...]) -> tuple[str, ...]:
        """Lower-case and fold digits, as far as asked."""
        if self.lowercase:
            tokens = tuple(map(str.lower, tokens))
        if self.fold_digits:
            tokens = tuple(_DIGITS.sub("N", token) for token in tokens)
        return tokens
