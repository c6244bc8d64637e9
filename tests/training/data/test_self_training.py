from dataclasses import replace

import pytest
import torch
from pytorch_lightning import Callback

import grammar_torch as gt
from grammar_torch.training import Run

TREES = list(gt.toy_treebank(6))
TEXT = [gt.Sentence(tree.words) for tree in gt.toy_treebank(12, seed=1)]
QUICK = {"iterations": 4, "progress": False, "restarts": 1}


@pytest.fixture
def settings(tiny_encoder):
    small = {"min_trees": 10, "min_batches": 2, "calibration_folds": 0, "sizes": {"hidden": 8}}
    return QUICK | small | {"config": "few-trees", "encoder": tiny_encoder}


def test_only_the_last_stage_learns_from_the_parses_of_the_one_before(settings):
    run = Run(TREES + TEXT, **settings)
    first, last = run.inputs.stages
    assert (last.iterations, last.learning_rate) == (2, first.learning_rate / 2)
    start = run.inputs.start(0).eval()
    before, after = (run.inputs.data(stage, None, start).examples for stage in (first, last))
    assert len(before) == 10 and after[:10] == before
    new = [s for s in TEXT if len(s) > 2 and s.words not in {tree.words for tree in TREES}]
    assert {each.original for each in after[10:]} == {p.sentence for p in start.parse_all(new)}


def test_a_run_without_text_has_no_such_stage(settings):
    unanswered = [replace(each, is_full_tree=False) for each in TEXT]
    copies = [gt.Sentence(tree.words) for tree in TREES]
    alone, beside = (gt.induce(each, **settings) for each in (TREES, TREES + unanswered + copies))
    torch.testing.assert_close(alone.state_dict(), beside.state_dict(), rtol=0, atol=0)


def test_the_added_sentences_obey_the_length_limits(settings):
    run = Run(TREES + TEXT, **settings | {"min_length": 5, "max_length": 9, "min_trees": 60})
    data = run.inputs.data(run.inputs.stages[-1], None, run.inputs.start(0).eval())
    assert data.n_chosen < data.n_chosen + data.n_made < len(data.examples)
    assert {len(each.seen) for each in data.examples} <= {*range(5, 10)}


def test_a_sample_is_the_one_that_the_labels_were_read_from(settings):
    inputs = Run(TREES + TEXT, **settings | {"sample": 5, "min_trees": None}).inputs
    assert [each.original for each in inputs.data(inputs.stages[0]).examples] == inputs._trained()


class Interrupt(Callback):
    passes = 0

    def on_train_epoch_start(self, trainer, module):
        Interrupt.passes += 1
        if Interrupt.passes == 6:
            raise KeyboardInterrupt


@pytest.mark.usefixtures("no_curves")
def test_it_resumes_exactly(settings, tmp_path):
    whole = gt.induce(TREES + TEXT, **settings)
    with pytest.raises(KeyboardInterrupt):
        Run(TREES + TEXT, out=tmp_path, callbacks=[Interrupt()], **settings).fit()
    resumed = gt.induce(TREES + TEXT, out=tmp_path, resume=True, **settings)
    torch.testing.assert_close(whole.state_dict(), resumed.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("kind", ["table", "neural", "treebank"])
def test_other_kinds_take_both_settings(kind):
    more = {"min_trees": 20, "self_training": 5, "terminals": "words", "min_count": 1}
    run = Run(TREES + TEXT, grammar=kind, **more, **QUICK)
    assert not any(parse.failure for parse in run.fit().parse_all(TREES, fallback=False))
    assert {row["stage"] for row in run.history} == {1, 2}


@pytest.mark.filterwarnings("error:init")
def test_the_config_that_made_init_is_not_called_unused(settings):
    init = Run(TREES, **settings).inputs.start(0)
    Run(TREES, init=init, **settings)
    with pytest.warns(UserWarning, match="sizes and restarts go unused"):
        Run(TREES, init=init, **settings | {"sizes": {"hidden": 9}})
