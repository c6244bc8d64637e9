from types import SimpleNamespace

import pytest

from grammar_torch.corpus.palindromes import palindromes
from grammar_torch.training import CorpusDataModule, batches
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
def test_processes_take_equal_steps_and_each_sentence_once(monkeypatch, count):
    corpus, shares = toy_corpus(count), []
    for rank in range(3):
        monkeypatch.setattr(batches, "process_rank", lambda rank=rank: (rank, 3))
        shares.append(one_pass(CorpusDataModule(corpus, batch_size=4)))
    assert len({len(share) for share in shares}) == 1
    assert sorted(name for share in shares for name in sources(share)) == sorted(sources([corpus]))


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
