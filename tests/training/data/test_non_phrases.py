"""Rejected spans count in training, or the user is told that they do not."""

import math

import pytest
import torch

import grammar_torch as gt
from grammar_torch.corpus.formats.typed.question_writing import HEADER
from grammar_torch.errors import ConfigError, GrammarTorchWarning
from grammar_torch.training import Run
from grammar_torch.training.data.labels import ChartSizes, LabelSymbols
from grammar_torch.training.data.loader import Batch
from grammar_torch.training.modules.likelihoods import log_likelihoods

SIZES = {"hidden": 16, "depth": 1, "dropout": 0.0}
QUICK = {"iterations": 2, "min_batches": 8, "learning_rate": 0.03, "progress": False}


def examples(*non_phrases):
    sentence = gt.Sentence(list("abc"), non_phrases=non_phrases)
    return gt.CorpusDataModule(
        [sentence], vocabulary=gt.Vocabulary.build([sentence.words], min_count=1)
    )


@pytest.mark.parametrize("chains", [[], [("A",), ("B",)]], ids=["unlabelled", "labelled"])
def test_an_encoder_grammar_loses_the_probability_of_a_rejected_span(tiny_encoder, chains):
    torch.manual_seed(0)
    grammar = gt.EncoderGrammar(tiny_encoder, chains, **SIZES).eval()
    chart = grammar(*grammar.encode([list("abc")])).chart()[0].exp()
    is_phrase = chart[0, 2, 1:].sum() if chains else chart[0, 2].sum()
    wanted = 1 - is_phrase / (chart[0, 2].sum() + chart[1, 3].sum())
    found = log_likelihoods(grammar, Batch(examples((0, 2)).examples), conditional=True)
    torch.testing.assert_close(found.exp()[0], wanted, atol=1e-4, rtol=0)
    flat = log_likelihoods(grammar, Batch(examples((0, 2), (1, 3)).examples), conditional=True)
    assert flat > -math.inf


@pytest.mark.parametrize(("line", "left"), [("[! a b] c", (1, 3)), ("a [! b c]", (0, 2))])
def test_rejections_alone_train_an_encoder_grammar(tiny_encoder, tmp_path, line, left):
    (path := tmp_path / "asked.txt").write_text(f"{HEADER}\n{line}\n[? c b] a\n")
    corpus = gt.read_corpus(path)
    grammar = gt.induce(corpus, grammar="encoder", encoder=tiny_encoder, sizes=SIZES, **QUICK)
    assert grammar.parse_all([list("abc")])[0].sentence.spans == [(0, 3), left]


def test_under_labels_a_rejected_span_takes_no_named_symbol():
    data = examples((0, 2))
    grammar = gt.PCFG.random(data.vocabulary, 3, any_start=True)
    labels = LabelSymbols(grammar.symbols, {"NP": [1]})
    trees = grammar.distribution(*grammar.encode([list("abc")]))
    wanted = trees.log_partition + (1 - trees.label_marginals[0, 0, 2, 1]).log()
    found = log_likelihoods(grammar, Batch(data.examples), labels=labels)
    torch.testing.assert_close(found, wanted)
    labels.sizes = ChartSizes(1, 0)
    labels.by_label["NP"] = [0]
    with pytest.warns(UserWarning, match="rejected spans go unused"):
        labels.span_scores(data.examples, math.inf)


def test_rejections_alone_change_a_treebank_grammar():
    trees = list(gt.toy_treebank(20))
    asked = [s for s in gt.toy_treebank(40, seed=1) if len(s.spans) > 4][:10]

    def learned(count):
        answers = [gt.Sentence(s.words, s.tags, non_phrases=s.spans[1:][:count]) for s in asked]
        grammar = gt.induce(trees + answers, grammar="treebank", iterations=2, progress=False)
        return grammar.log_probabilities(asked, respect_brackets=True).sum()

    assert learned(2) < learned(0)


def test_a_grammar_that_cannot_use_them_says_so():
    corpus = [gt.Sentence(list("abab"), None, [(0, 2)], non_phrases=[(2, 4)])]
    with pytest.warns(UserWarning, match=r"1 rejected span\(s\) go unused"):
        gt.induce(corpus, 2, restarts=1, iterations=1, progress=False)


def test_unchecked_spans_are_not_silently_taken_for_no_phrase(tmp_path):
    path = tmp_path / "round1.txt"
    path.write_text(f"{HEADER}\n[NP the miller] [VP? sold heavy] sacks\n")
    for corpus in path, gt.read_corpus(path):
        with pytest.raises(ConfigError, match="the questions leave unchecked"):
            Run(corpus, annotation="full", terminals="words")
    with pytest.warns(GrammarTorchWarning, match="1 sentence.s. say that they are partial"):
        Run([*gt.read_corpus(path)], annotation="full", min_count=1)
