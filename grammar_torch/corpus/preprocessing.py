"""From a sentence as it was read to the terminals that a grammar sees."""

import re
from dataclasses import asdict, dataclass
from typing import Any, get_args

from grammar_torch.corpus.protocol import (
    NUMBER,
    SHORTEST,
    Protocol,
    check_protocol,
    protocol_positions,
)
from grammar_torch.corpus.sentence import Sentence, Terminals, keep_positions, word_positions
from grammar_torch.errors import ConfigError

_DIGITS = re.compile(r"\d+")
IMPLIED_BY_PROTOCOL = ("lowercase", "fold_digits", "drop_punctuation")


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
        protocol: "kim-2019" gives the tokens of Kim, Dyer and Rush (2019). It turns on those three,
            drops currency signs too, and writes a whole number such as 1,250.50 as one N.
    """

    terminals: Terminals = "auto"
    lowercase: bool = False
    fold_digits: bool = False
    drop_punctuation: bool = False
    protocol: Protocol = "none"

    def __post_init__(self) -> None:
        check_terminals(self.terminals)
        check_protocol(self.protocol)
        for name in IMPLIED_BY_PROTOCOL if self._has_protocol else ():
            object.__setattr__(self, name, True)

    @property
    def _has_protocol(self) -> bool:
        return self.protocol != "none"

    @property
    def _shortest(self) -> int:
        """The fewest terminals of a sentence that is trained on, or that counts in a likelihood."""
        return SHORTEST if self._has_protocol else 1

    def _as_json(self) -> dict[str, Any]:
        """The fields. An earlier release knows no protocol, so that is left out unless it is on."""
        return {k: v for k, v in asdict(self).items() if k != "protocol" or self._has_protocol}

    def kept(self, sentence: Sentence) -> list[int]:
        """The positions of the tokens that survive."""
        if self._has_protocol:
            return protocol_positions(sentence)
        return word_positions(sentence) if self.drop_punctuation else list(range(len(sentence)))

    def _length(self, sentence: Sentence) -> int:
        return len(self.kept(sentence) if self.drop_punctuation else sentence.words)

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
            number = NUMBER if self._has_protocol else _DIGITS
            tokens = tuple(number.sub("N", token) for token in tokens)
        return tokens
