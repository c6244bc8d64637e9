import json

import pytest

from grammar_torch.corpus import Corpus, Vocabulary
from grammar_torch.corpus.palindromes import (
    PALINDROME_GRAMMAR,
    palindrome_cross_entropy,
    palindromes,
)
from grammar_torch.errors import CorpusError
from grammar_torch.grammar import PCFG, evaluate, from_nltk
from tests.grammar.examples import treebank


@pytest.mark.parametrize("decode", ["viterbi", "mbr"])
def test_the_generating_grammar_scores_its_closed_form(decode):
    corpus = palindromes(30)
    report = evaluate(from_nltk(PALINDROME_GRAMMAR), corpus, decode=decode, max_length=12)
    short = corpus.filter_length(max_length=12)
    bits = palindrome_cross_entropy(short)
    assert (report.sentences, report.left_out) == (len(short), 30 - len(short))
    assert report.bracketing_accuracy == report.sentence_accuracy == report.sentence_f1 == 100
    assert report.cross_entropy == pytest.approx(bits)
    assert report.bracketed_cross_entropy == pytest.approx(bits)
    assert report.perplexity == pytest.approx(2**bits)
    share = short.token_count / (short.token_count + len(short))
    assert report.perplexity_with_end == pytest.approx(2 ** (bits * share))


def test_brackets_lower_the_probability_and_not_the_accuracy():
    grammar = from_nltk("S -> S S [0.5] | 'a' [0.5]")
    report = evaluate(grammar, Corpus.from_tokens([list("aaa")], [[(0, 2)]]))
    # Two trees of five rules each, of which the bracket allows one.
    assert report.cross_entropy == pytest.approx(4 / 3)
    assert report.bracketed_cross_entropy == pytest.approx(5 / 3)


@pytest.mark.parametrize("decode", ["viterbi", "mbr"])
def test_a_sentence_without_a_derivation_is_wrong_and_counted(decode):
    grammar = from_nltk(PALINDROME_GRAMMAR)
    corpus = Corpus.from_tokens([list("aa"), list("ab")], [[(0, 2)], [(0, 2)]])
    report = evaluate(grammar, corpus, decode=decode)
    assert (report.unparsed, report["without_probability"], report.sentence_accuracy) == (1, 1, 50)
    assert report.cross_entropy == pytest.approx(3.321928 / 2)
    hopeless = evaluate(grammar, corpus[1:], decode=decode)
    assert json.loads(json.dumps(hopeless.as_dict(), allow_nan=False))["cross_entropy"] is None
    assert "nan" not in str(hopeless)


def test_the_treebank_grammar_is_a_baseline_and_free_weights_have_no_cross_entropy():
    grammar = PCFG.random(Vocabulary.build(sentence.tags for sentence in treebank()), 3)
    grammar.is_language_model = False
    report = evaluate(grammar, treebank(), treebank=treebank())
    assert report.cross_entropy is report.labelled_f1 is None
    assert report["baselines"]["treebank"]["labelled_f1"] == 100
    assert "H(W)" not in str(report)
    assert "treebank grammar" in report._repr_html_()


def test_nothing_to_score_is_an_error():
    with pytest.raises(CorpusError, match="Raise --max-length"):
        evaluate(from_nltk(PALINDROME_GRAMMAR), palindromes(3), max_length=1)
