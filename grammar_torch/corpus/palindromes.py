"""The palindrome language of Pereira and Schabes (1992): a corpus whose true grammar is known."""

import math
import random

from grammar_torch.corpus.corpus import Corpus, as_corpus
from grammar_torch.errors import CorpusError

PALINDROME_GRAMMAR = """\
S -> A C [0.4] | B D [0.4] | A A [0.1] | B B [0.1]
C -> S A [1.0]
D -> S B [1.0]
A -> 'a' [1.0]
B -> 'b' [1.0]
"""
_WRAP, _STOP = 0.4, 0.1  # The probability of either letter's rule that recurses, and that ends.


def palindromes(count: int = 100, seed: int = 0) -> Corpus:
    """Sentences drawn from `PALINDROME_GRAMMAR`, each fully bracketed by its derivation."""
    generator = random.Random(seed)
    sentences, brackets = [], []
    for _ in range(count):
        half = [generator.choice("ab")]
        while generator.random() < 2 * _WRAP:
            half.append(generator.choice("ab"))
        length = 2 * len(half)
        s_spans = [(depth, length - depth) for depth in range(len(half))]
        c_and_d_spans = [(start + 1, end) for start, end in s_spans[:-1]]
        sentences.append(half + half[::-1])
        brackets.append(s_spans + c_and_d_spans)
    return Corpus.from_tokens(sentences, brackets)


def palindrome_cross_entropy(corpus: Corpus) -> float:
    """Bits per token that the generating grammar spends on `corpus`: the figure to reach."""
    bits, corpus = 0.0, as_corpus(corpus)
    for sentence in corpus:
        words = sentence.words
        if len(words) % 2 or words != words[::-1] or not set(words) <= {"a", "b"}:
            raise CorpusError(f"{' '.join(words)!r} is not an even palindrome over a and b.")
        bits -= (len(words) // 2 - 1) * math.log2(_WRAP) + math.log2(_STOP)
    return bits / corpus.token_count
