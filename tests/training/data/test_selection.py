import random
import re
from dataclasses import replace
from types import SimpleNamespace

import pytest

import grammar_torch as gt
from grammar_torch.corpus import Corpus
from grammar_torch.errors import GrammarTorchWarning
from grammar_torch.grammar import evaluate
from grammar_torch.training import Run
from grammar_torch.training.data.selection import sample_for_report
from grammar_torch.training.runs.callbacks import Recorder
from tests.training.reference import toy_corpus

SMALL = {"nonterminals": 2, "restarts": 1, "iterations": 1, "patience": 1}


def sampled(lengths, spans):
    examples = [SimpleNamespace(token_ids=[0] * length) for length in lengths]
    return [len(each.token_ids) for each in sample_for_report(examples, spans, "")]


@pytest.mark.parametrize("seed", range(5))
def test_the_default_sample_of_an_ordinary_corpus_is_that_of_the_last_release(seed):
    lengths = random.Random(seed).choices(range(1, 130), k=2000)
    short = [length for length in lengths if length <= 100]
    random.Random(0).shuffle(short)
    count = max(k for k in range(500) if sum(n * (n + 1) // 2 for n in short[:k]) <= 200_000)
    assert sampled(lengths, 200_000) == short[:count]


def test_long_sentences_are_taken_where_there_is_room_and_crowd_out_no_others():
    assert sorted(sampled([3, 110, 500, 501], 200_000)) == [3, 110, 500]
    assert sampled([90] * 9 + [3] * 9, 100) == [3] * 9
    assert sampled([400] * 3 + [20] * 800, 200_000) == [20] * 800
    assert 0.4 < (many := sampled([90, 110] * 2000, 2_000_000)).count(110) / len(many) < 0.6


def test_patience_without_room_is_warned_of_with_a_cure_that_works():
    valid = Corpus.from_tokens([list("abc" * 35)], [[(0, 2)]])
    stages = [{}, {"report_spans": 1000}]
    with pytest.warns(GrammarTorchWarning, match="nothing to watch in stage 2") as caught:
        Run(toy_corpus(9), valid=valid, stages=stages, **SMALL).fit()
    room = int(re.search(r"--report-spans (\d+)", str(caught[0].message))[1])
    run = Run(toy_corpus(9), valid=valid, report_spans=room, **SMALL)
    expected = evaluate(run.fit(), valid).bracketed_cross_entropy
    assert run.result["valid_loss"] == pytest.approx(expected, rel=1e-4)


def test_sentences_over_the_parse_limit_are_left_out_with_a_warning():
    valid = Corpus.from_tokens([list("abc" * 167)], [[(0, 2)]])
    with pytest.warns(GrammarTorchWarning, match="over 500 tokens"):
        Run(toy_corpus(9), valid=valid, report_spans=10**7, **SMALL).fit()


@pytest.mark.parametrize(
    ("monitor", "kept"), [("valid_loss", 1), ("valid_accuracy", 2), ("valid_sentence_f1", 2)]
)
def test_early_stopping_keeps_the_lowest_loss_or_the_highest_score(monitor, kept, monkeypatch):
    figures, record = iter([10.0, 30.0, 20.0]), Recorder.on_train_epoch_end

    def scripted(self, trainer, module):
        module.held_out[monitor] = next(figures)
        record(self, trainer, module)

    monkeypatch.setattr(Recorder, "on_train_epoch_end", scripted)
    settings = SMALL | {"iterations": 3, "report_every": 1, "monitor": monitor}
    run = Run(toy_corpus(9), valid=toy_corpus(9), **settings)
    run.fit()
    assert run.result["iteration"] == kept


@pytest.mark.parametrize(
    ("trees", "partial", "met"), [(4, 24, 12), (4, 4, 4), (1, 90, 25), (0, 9, 0)]
)
def test_an_encoder_meets_its_few_full_trees_more_often(trees, partial, met, tiny_encoder):
    full = [replace(tree, is_full_tree=True) for tree in gt.toy_treebank(4)][:trees]
    chunk = gt.Sentence(("the", "dog", "ran"), None, [(0, 2, "NP")])
    corpus = Corpus([*full, *[chunk] * partial, *[replace(chunk, brackets=())] * 50], "words")

    def full_trees_in_a_pass(grammar):
        data = gt.CorpusDataModule(corpus, min_batches=1)
        batches = data.loader_for(gt.GradientModule(grammar, objective="conditional")).batches
        return sum(each.is_full_tree for batch in batches for each in batch.examples)

    parser = gt.EncoderGrammar.for_corpus(corpus, encoder=tiny_encoder, hidden=4, depth=0)
    assert full_trees_in_a_pass(parser) == met
    assert full_trees_in_a_pass(gt.NeuralPCFG(gt.Vocabulary("ab"), 2)) == trees
