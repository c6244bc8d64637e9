from types import SimpleNamespace

import pytest
import torch

import grammar_torch as gt
from grammar_torch.corpus import Bracket, write_corpus
from grammar_torch.corpus.palindromes import palindromes
from grammar_torch.training import CorpusDataModule
from grammar_torch.training.modules.base import GrammarModule
from tests.training.reference import toy_corpus


def one_pass(data, iteration=0, done=0):
    module = SimpleNamespace(order="length", position=lambda: (iteration, done))
    return [
        [example.original for example in batch.examples] for batch in iter(data.loader_for(module))
    ]


def sources(groups):
    return [sentence.source for group in groups for sentence in group]


def test_batches_keep_their_budgets_and_hold_similar_lengths():
    corpus = toy_corpus(60)
    groups = one_pass(CorpusDataModule(corpus, batch_tokens=20, batch_size=5))
    assert sorted(sources(groups)) == sorted(sources([corpus]))
    for lengths in ([len(sentence) for sentence in group] for group in groups):
        assert sum(lengths) <= 20 and len(lengths) <= 5 and max(lengths) - min(lengths) <= 1


def test_each_pass_has_an_order_of_its_own_and_can_be_taken_up_midway():
    data = CorpusDataModule(toy_corpus(60), batch_size=4)
    assert sources(one_pass(data, 0)) != sources(one_pass(data, 1))
    assert sources(one_pass(data, 1, done=3)) == sources(one_pass(data, 1)[3:])


def test_the_curriculum_admits_every_sentence_within_its_growing_limit():
    corpus = toy_corpus(60)
    data = CorpusDataModule(corpus, batch_size=4, curriculum_start=2, curriculum_step=2)
    for iteration, limit in enumerate([2, 4, 6, 8]):
        wanted = corpus.filter_length(max_length=limit)
        assert sorted(sources(one_pass(data, iteration))) == sorted(sources([wanted]))


@pytest.mark.parametrize("count", [2, 5, 101])
def test_processes_take_each_sentence_once_and_name_the_whole_batch(count):
    corpus, taken = toy_corpus(count), []
    for batch in CorpusDataModule(corpus, batch_size=4).train_dataloader():
        for rank in range(3):
            taken += [example.original for example in batch.shard(rank, 3).examples]
            assert repr(batch.shard(rank, 3)) == repr(batch)
    assert sorted(sources([taken])) == sorted(sources([corpus]))


def test_the_data_module_takes_files_and_lists_and_can_be_printed(tmp_path):
    corpus = toy_corpus(6)
    write_corpus(corpus, tmp_path / "c.jsonl", "jsonl")
    data = CorpusDataModule(tmp_path / "c.jsonl", list(corpus[:2]))
    assert [each.seen.spans for each in data.examples] == [each.spans for each in corpus]
    assert [len(batch.examples) for batch in data.val_dataloader()] == [2]
    assert str(data) == "<CorpusDataModule of 6 training sentences>"


def test_noise_reaches_the_training_brackets_only():
    corpus = palindromes(30)

    def inner_spans(examples):
        return {(at, span) for at, each in enumerate(examples) for span in each.seen.spans[1:]}

    gold = inner_spans(CorpusDataModule(corpus).examples)
    dropped = CorpusDataModule(corpus, corpus, drop_brackets=0.5)
    assert inner_spans(dropped.examples) < gold
    assert len(inner_spans(dropped.examples)) == pytest.approx(len(gold) / 2, abs=1)
    assert all(
        e.seen.spans == e.original.spans for b in dropped.val_dataloader() for e in b.examples
    )
    soft, hard = (
        inner_spans(CorpusDataModule(corpus, displace_brackets=0.3, bracket_penalty=p).examples)
        for p in (2.0, None)
    )
    assert soft - gold and hard < soft


@pytest.mark.parametrize("rank", [0, 2])
def test_a_process_schedules_only_its_own_share(rank, monkeypatch):
    planned, plan = [], gt.chart.plan_batches
    monkeypatch.setattr(gt.chart, "plan_batches", lambda *a: planned.extend(a[0]) or plan(*a))
    monkeypatch.setattr(GrammarModule, "shard", lambda _, batch: batch.shard(rank, 3))
    corpus = toy_corpus(30)
    gt.induce(corpus, nonterminals=2, restarts=1, iterations=2, report_spans=0, progress=False)
    assert sorted(map(len, planned)) == sorted(map(len, corpus))[rank::3]


def test_an_empty_bracket_constrains_nothing():
    sentence = gt.Sentence(tuple("abab"), None, (Bracket(0, 2), Bracket(2, 2)))
    (batch,) = CorpusDataModule([sentence]).train_dataloader()
    (plan,) = batch.plans(2, True, torch.device("cpu"))
    assert list(plan.planner.brackets) == [[(0, 2)]]
