import warnings
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import pytest
import torch

import grammar_torch as gt
from grammar_torch.errors import ConfigError, GrammarTorchWarning
from tests.promises.store import Steps, losses

CORPUS = gt.toy_treebank(40)
STAGES = [{"split": True}, {"merge": 0.5}, {"split": True, "smoothing": 0.1}, {"merge": 0.25}]
SETTINGS = {"grammar": "treebank", "stages": STAGES, "iterations": 3, "tolerance": 0}
SETTINGS |= {"sizes": {"horizontal": 0, "members": 2}, "progress": False}


@pytest.fixture(scope="module")
def unbroken():
    (run := gt.Run(CORPUS, **SETTINGS)).fit()
    return run


def test_stages_split_and_merge_each_member_in_its_own_way(unbroken):
    first, second = unbroken.grammar.members
    categories = len(first.sizes)
    after_one_cycle = 2 * categories - round(categories / 2)
    assert len(first.root) == len(second.root) == 2 * after_one_cycle - round(after_one_cycle / 4)
    assert [row["stage"] for row in unbroken.history] == sorted([1, 2, 3, 4] * 3)
    assert not torch.equal(first.frequencies, second.frequencies)


def test_em_never_loses_and_finds_a_hidden_agreement():
    # Which tag ends the sentence depends on which begins it. No unsplit grammar can say that.
    brackets = [(0, 2, "S"), (0, 1, "L"), (1, 2, "R")]
    corpus = [
        gt.Sentence(("_", "_"), tags, brackets, is_full_tree=True)
        for tags in [("a", "c"), ("b", "d")]
    ]
    run = gt.Run(
        corpus,
        grammar="treebank",
        stages=[{"iterations": 1}, {"split": True, "tolerance": 0, "iterations": 60}],
    )
    run.fit()
    assert run.grammar.preprocessing.terminals == "tags"
    assert losses(run)[0] == pytest.approx(1) and losses(run)[-1] == pytest.approx(0.5, abs=1e-3)
    assert all(after <= before + 1e-6 for before, after in pairwise(losses(run)[1:]))


@pytest.mark.parametrize("step", [5, 1, 7])
def test_a_run_resumes_exactly(step, unbroken, tmp_path):
    with suppress(KeyboardInterrupt):
        gt.Run(
            CORPUS, out=tmp_path, callbacks=[Steps(step)], checkpoint_seconds=0, **SETTINGS
        ).fit()
    run = gt.Run(CORPUS, out=tmp_path, resume=True, callbacks=[steps := Steps()])
    found, wanted = run.fit().state_dict(), unbroken.grammar.state_dict()
    assert steps.next() - 1 == 12 - (step - 1)
    assert losses(run) == pytest.approx(losses(unbroken), rel=1e-5)
    torch.testing.assert_close(found, wanted, rtol=0, atol=0)


@pytest.mark.slow
def test_two_processes_train_as_one_does():
    settings = SETTINGS | {"stages": STAGES[:2], "precision": "64-true"}
    one, two = (gt.induce(CORPUS, devices=devices, **settings) for devices in (1, 2))
    torch.testing.assert_close(two.state_dict(), one.state_dict())


def test_validation_scores_the_held_out_trees():
    run = gt.Run(CORPUS, valid=CORPUS[:10], grammar="treebank", sizes={"vertical": 2})
    run.fit()
    assert run.result["valid_accuracy"] > 80 and 0 < run.result["valid_loss"] < 10


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"grammar": "table", "split": True}, "need a treebank grammar"),
        ({"method": "gradient"}, "its own EM"),
        ({"drop_brackets": 0.5}, "do not set drop_brackets"),
        ({"brackets": "none"}, "do not set brackets"),
        ({"split": True, "iterations": 0}, "needs a pass"),
        ({"restarts": 3}, "give members"),
        ({"nonterminals": 9}, "no size 'nonterminals'"),
    ],
)
def test_settings_that_do_not_apply_are_refused(settings, message):
    with pytest.raises(ConfigError, match=message):
        gt.Run(CORPUS, **{"grammar": "treebank"} | settings)


@pytest.mark.slow
def test_partial_trees_train_alike_when_resumed_and_in_two_processes(tmp_path):
    full = [replace(tree, is_full_tree=True) for tree in CORPUS[:15]]
    corpus = [*full, *CORPUS[15:].drop_brackets(0.75)]
    settings = SETTINGS | {"stages": STAGES[:2], "precision": "64-true"}
    wanted = gt.induce(corpus, **settings).state_dict()
    with suppress(KeyboardInterrupt):
        gt.Run(corpus, out=tmp_path, callbacks=[Steps(5)], checkpoint_seconds=0, **settings).fit()
    for more in {"out": tmp_path, "resume": True}, {"devices": 2}:
        torch.testing.assert_close(gt.induce(corpus, **settings, **more).state_dict(), wanted)


def test_a_corpus_too_large_for_a_quick_pass_trains_too(monkeypatch, caplog):
    monkeypatch.setattr("grammar_torch.training.runs.progress_display.LONG_PASS_TOKENS", 0)
    with caplog.at_level("INFO", "grammar_torch"):
        assert (
            gt.induce(CORPUS, grammar="treebank", split=True, iterations=1).members[0].cycles == 1
        )
    assert "After a split" in caplog.text


def test_full_trees_that_the_first_grammar_cannot_make_are_reported(unbroken):
    renamed = [replace(t, brackets=[(0, len(t), "NEW"), *t.brackets[1:]]) for t in CORPUS[:2]]
    with pytest.warns(GrammarTorchWarning, match="2 full tree.* train as partial trees"):
        gt.induce([*renamed, *CORPUS[2:]], init=unbroken.grammar, grow=False, iterations=1)
    with warnings.catch_warnings(action="error", category=GrammarTorchWarning):
        gt.induce(CORPUS, init=unbroken.grammar, iterations=1)
