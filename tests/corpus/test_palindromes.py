import nltk
import pytest

from grammar_torch.corpus import Corpus, read_corpus
from grammar_torch.corpus.palindromes import (
    PALINDROME_GRAMMAR,
    palindrome_cross_entropy,
    palindromes,
)
from grammar_torch.corpus.sentence import Sentence
from grammar_torch.errors import CorpusError


def test_brackets_and_probabilities_are_those_of_nltks_parser():
    parser = nltk.ViterbiParser(nltk.PCFG.fromstring(PALINDROME_GRAMMAR))
    corpus = palindromes(20).filter_length(max_length=14)
    trees = [next(parser.parse(sentence.words)) for sentence in corpus]
    assert [Sentence.from_tree(tree).spans for tree in trees] == [s.spans for s in corpus]
    bits = -sum(tree.logprob() for tree in trees) / corpus.token_count
    assert palindrome_cross_entropy(corpus) == pytest.approx(bits)


def test_samples_are_seeded_and_have_the_sources_entropy():
    assert palindromes(seed=3) == palindromes(seed=3) != palindromes(seed=4)
    corpus = palindromes(3000)
    assert corpus.token_count / len(corpus) == pytest.approx(10, rel=0.06)
    assert palindrome_cross_entropy(corpus) == pytest.approx(0.861, abs=0.012)


def test_other_strings_have_no_probability():
    with pytest.raises(CorpusError, match="'a b' is not"):
        palindrome_cross_entropy(Corpus.from_tokens([["a", "b"]]))


@pytest.mark.parametrize("seed", range(5))
def test_a_sample_is_a_source(seed):
    assert read_corpus(f"palindromes:{seed}") == palindromes(seed=seed)
