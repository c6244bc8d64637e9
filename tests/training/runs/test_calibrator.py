import logging

import pytest

import grammar_torch as gt
from grammar_torch.errors import ConfigError, GrammarTorchWarning
from grammar_torch.training.data import datamodule
from grammar_torch.training.data.folds import folds
from grammar_torch.training.runs.run import Run

pytestmark = pytest.mark.usefixtures("no_curves")

TREES = list({each.words: each for each in gt.toy_treebank(130)}.values())
SMALL = {"nonterminals": 4, "restarts": 1, "iterations": 2, "progress": False}
FOLDS = {"calibration_folds": 2}


@pytest.fixture
def trained_folds(monkeypatch):
    """The words of each fold's training sentences, and its start."""
    calls, train = [], Run._train_fold

    def spy(run, corpus, changes):
        calls.append(({each.words for each in corpus}, changes.get("init")))
        return train(run, corpus, changes)

    monkeypatch.setattr(Run, "_train_fold", spy)
    return calls


def test_folds_calibrate_the_grammar_that_training_without_them_gives(tmp_path, trained_folds):
    plain = gt.induce(TREES, **SMALL)
    assert not plain.is_calibrated and not trained_folds
    gt.induce(TREES, out=tmp_path, **SMALL, **FOLDS)
    saved = gt.load_grammar(tmp_path)
    assert saved.is_calibrated and saved.rules.equal(plain.rules)
    (first, _), (second, _) = trained_folds
    assert first.isdisjoint(second) and len(first | second) == len(TREES)


def test_valid_spares_the_folds_unless_it_was_trained_on(trained_folds):
    assert gt.induce(TREES[:40], valid=TREES[40:], **SMALL, **FOLDS).is_calibrated
    assert not trained_folds
    assert not gt.induce(TREES, valid=TREES, **SMALL).is_calibrated


def test_too_few_brackets_are_reported(caplog, trained_folds):
    caplog.set_level(logging.INFO, "grammar_torch")
    assert not gt.induce(TREES[:3], **SMALL, **FOLDS).is_calibrated
    assert "stay uncalibrated" in caplog.text and not trained_folds
    with pytest.raises(ConfigError, match="One fold"):
        gt.induce(TREES, calibration_folds=1)


def test_no_fold_holds_out_what_init_has_learned(tmp_path, trained_folds):
    more = {"iterations": 1, "progress": False, **FOLDS}
    assert not gt.induce(TREES, init=gt.induce(TREES[:3], **SMALL), **more).is_calibrated
    gt.induce(TREES[:3], out=tmp_path, **SMALL, **FOLDS)
    assert gt.induce(TREES, init=tmp_path, **more).is_calibrated
    learned = {each.words for each in TREES[:3]}
    assert [bool(init) and learned <= words for words, init in trained_folds] == [True, True]


def test_an_encoder_starts_its_folds_afresh_if_the_corpus_has_all_of_init(
    tiny_encoder, trained_folds
):
    quick = {"iterations": 1, "min_batches": 10, "learning_rate": 0.01, "progress": False} | FOLDS
    init = gt.induce(
        TREES[:2],
        grammar="encoder",
        encoder=str(tiny_encoder),
        sizes={"hidden": 16, "depth": 1},
        **quick,
    )
    text = [gt.Sentence(each.words) for each in TREES[100:110]]
    assert gt.induce(TREES[:100] + text, init=init, **quick).is_calibrated
    assert [start for _, start in trained_folds] == [None, None]


def test_a_fold_that_starts_afresh_drops_the_tokens_that_init_drops(tiny_encoder, monkeypatch):
    quick = {"iterations": 0, "progress": False} | FOLDS
    encoder = {"grammar": "encoder", "encoder": str(tiny_encoder), "sizes": {"hidden": 8}}
    init = gt.induce(TREES[:2], drop_punctuation=True, **encoder, **quick)
    trained, train = [], Run._train_fold
    monkeypatch.setattr(Run, "_train_fold", lambda *a: trained.append(train(*a)) or trained[-1])
    gt.induce(TREES[:30], init=init, **quick)
    assert [each.preprocessing for each in trained] == [init.preprocessing] * 2


def test_an_interrupted_calibration_spares_the_grammar_and_resumes(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Run, "_train_fold", interrupt)
        with pytest.warns(GrammarTorchWarning, match="Interrupted"):
            gt.induce(TREES, out=tmp_path, **SMALL, **FOLDS)
    assert not gt.load_grammar(tmp_path).is_calibrated
    gt.induce(TREES, out=tmp_path, resume=True)
    assert gt.load_grammar(tmp_path).is_calibrated


@pytest.mark.slow
def test_two_processes_fit_what_one_does():
    one, two = (gt.induce(TREES, devices=n, **SMALL, **FOLDS)._calibration for n in (1, 2))
    assert two.brackets == one.brackets
    assert two.weights == pytest.approx(one.weights, abs=0.2)  # Rounding breaks ties otherwise.


def test_the_folds_of_a_large_corpus_cost_one_run_and_keep_copies_together():
    trees = [gt.Sentence((str(n), *"abcdefghi"), None, [(0, 2), (2, 4)]) for n in range(9000)]
    (fold,) = folds(trees * 2, 4, 0, set(), 100)
    assert len(fold.held_out) == 1500
    assert {at % 9000 for at in fold.held_out}.isdisjoint(at % 9000 for at in fold.trained)
    mixed = trees[:40] + [gt.Sentence(each.words) for each in trees[40:4040]]
    assert [len(each.trained) for each in folds(mixed, 4, 0, set(), 100)] == [1030] * 4


def test_a_fold_makes_as_many_trees_as_the_run(tiny_encoder, monkeypatch):
    counts, substitute = [], datamodule.substituted

    def spy(trees, count, seed):
        counts.append(len(trees) + count)
        return substitute(trees, count, seed)

    monkeypatch.setattr(datamodule, "substituted", spy)
    encoder = {"grammar": "encoder", "encoder": str(tiny_encoder), "sizes": {"hidden": 8}}
    gt.induce(TREES[:30], min_trees=40, iterations=0, progress=False, **encoder, **FOLDS)
    assert counts == [40] * 3
