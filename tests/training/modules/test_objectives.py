"""A user's own objective, optimiser, scheduler and module."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer

import grammar_torch as gt
from grammar_torch.errors import ConfigError, TrainingError
from tests.grammar import own_models as own
from tests.grammar.own_models import CORPUS

HERE = "tests.training.modules.test_objectives"


def likelihood(distribution, batch):
    return -distribution.log_partition


def regularised(distribution, batch):
    sharp = (distribution.span_marginals * (1 - distribution.span_marginals)).sum((1, 2))
    return {"text": -distribution.log_partition.mean(), "sharp": sharp, "loss": 7}


class OwnStep(gt.GradientModule):
    def training_step(self, batch, batch_idx):
        return -self.distribution(batch)[0].log_partition.mean()


def fit(corpus=CORPUS, init=None, **settings):
    settings = {"iterations": 2, "batch_size": 100, "progress": False} | settings
    run = gt.Run(corpus, init=init or own.plain(own.Small), **settings)
    run.fit()
    return run


def assert_same_weights(first, second, atol=1e-6):
    ours, theirs = (run.grammar.state_dict() for run in (first, second))
    torch.testing.assert_close(ours, theirs, atol=atol, rtol=0)


@pytest.mark.parametrize("way", [{"objective": likelihood}, {"module": f"{HERE}.OwnStep"}])
def test_the_likelihood_written_out_trains_as_ours_does(way):
    ours, theirs = fit(), fit(**way)
    assert_same_weights(ours, theirs)
    nats = ours.result["loss"] * sum(map(len, CORPUS)) * 0.693147
    assert theirs.result["loss"] == pytest.approx(nats / len(CORPUS), rel=1e-4)


def test_the_parts_are_logged_apart_and_stay_out_of_the_cross_entropy():
    run = fit(objective=f"{HERE}.regularised", valid=CORPUS, iterations=1)
    row, before = run.result, gt.evaluate(own.plain(own.Small), CORPUS)
    assert row["objective_loss"] == pytest.approx(7) and row["sharp"] > 0
    assert row["loss"] == pytest.approx(row["text"] + row["sharp"] + 7)
    assert row["text"] == pytest.approx(-before.bracketed.nats / len(CORPUS))
    assert row["cross_entropy"] == pytest.approx(before.bracketed_cross_entropy)
    after = gt.evaluate(run.grammar, CORPUS)
    assert row["valid_text"] == pytest.approx(-after.bracketed.nats / len(CORPUS))
    assert row["valid_loss"] == pytest.approx(row["valid_text"] + row["valid_sharp"] + 7)
    assert row["valid_cross_entropy"] == pytest.approx(after.cross_entropy)


@pytest.mark.parametrize("make", [partial(own.changed, own.InPenalty), own.plain])
def test_the_penalty_of_the_model_is_added_to_any_objective(make):
    ours = fit(init=make(gt.CompoundPCFG), batch_size=1)
    theirs = fit(init=make(gt.CompoundPCFG), objective=likelihood, batch_size=1)
    assert_same_weights(ours, theirs, 1e-5)
    assert theirs.result["penalty"] == pytest.approx(ours.result["penalty"], rel=1e-4)


def test_a_step_runs_the_model_and_the_inside_pass_once(passes):
    calls, grammar = [], own.plain(own.Small)
    grammar.register_forward_hook(lambda *_: calls.append(1))
    fit(init=grammar, objective=likelihood, iterations=1, report_spans=0)
    own_passes, passes[:] = len(passes), []
    assert len(calls) == 1
    fit(iterations=1, report_spans=0)
    assert own_passes <= len(passes)


def test_an_objective_gets_the_extras_and_no_sentence_without_a_derivation():
    seen = []

    def objective(distribution, batch):
        seen.extend(sentence.extras["number"] for sentence in batch.sentences)
        return -distribution.log_partition.mean()

    grammar = gt.from_nltk("S -> 'a' 'a' [0.5] | 'a' [0.5]")
    corpus = gt.Corpus.from_tokens([["a"], ["a", "a", "a"], ["a", "a"]])
    corpus = [replace(each, extras={"number": at}) for at, each in enumerate(corpus)]
    with pytest.warns(gt.GrammarTorchWarning, match="no derivation"):
        fit(corpus, grammar, objective=objective, iterations=1, report_spans=0)
    assert sorted(seen) == [0, 2]


@pytest.mark.slow
def test_two_processes_share_an_objective_even_with_an_empty_shard():
    settings = {"objective": regularised, "batch_size": len(CORPUS) - 1, "valid": CORPUS}
    one, two = fit(**settings), fit(devices=2, **settings)
    assert_same_weights(one, two, 1e-5)
    for name in ("loss", "sharp", "valid_sharp", "valid_sentence_f1"):
        assert two.result[name] == pytest.approx(one.result[name], rel=1e-4)


@pytest.mark.parametrize(
    "given",
    [
        {"optimizer": torch.optim.SGD, "learning_rate": 0.1},
        {"optimizer": {"class_path": "torch.optim.SGD", "init_args": {"lr": "1e-1"}}},
        {
            "optimizer": lambda weights, **named: torch.optim.SGD(weights, **named),
            "learning_rate": 0.1,
        },
        {"optimizer": lambda weights: torch.optim.SGD(weights, 0.1)},
    ],
)
def test_an_optimiser_and_a_scheduler_take_the_steps_of_a_loop_by_hand(given):
    halving = partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5)
    run, grammar = fit(scheduler=halving, clip=0, **given), own.plain(own.Small)
    batch = grammar.encode(sentence.tags for sentence in CORPUS)
    for rate in (0.1, 0.05):
        loss = -grammar.log_probability(*batch, [sentence.spans for sentence in CORPUS]).mean()
        gradients = torch.autograd.grad(loss, [*grammar.parameters()])
        for weights, gradient in zip(grammar.parameters(), gradients, strict=True):
            weights.data -= rate * gradient
    torch.testing.assert_close(run.grammar.state_dict(), grammar.state_dict())


def test_a_checkpoint_of_lightning_imports_no_objective(tmp_path):
    module = gt.GradientModule(own.plain(own.Small), objective=f"{HERE}.likelihood")
    trainer = Trainer(max_epochs=1, logger=False, enable_checkpointing=False)
    trainer.fit(module, gt.CorpusDataModule(CORPUS))
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    load = partial(
        gt.GradientModule.load_from_checkpoint, tmp_path / "a.ckpt", grammar=module.grammar
    )
    with pytest.raises(ConfigError, match="Give it again"):
        load()
    assert load(objective=likelihood).metrics() == module.metrics()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"objective": "conditonal"}, "one of likelihood, conditional"),
        ({"objective": "no_such_module.loss"}, "PYTHONPATH"),
        ({"objective": lambda trees, _: trees.span_marginals}, "a loss for each sentence"),
        ({"objective": lambda trees, _: trees.log_partition.detach()}, "no gradient"),
        ({"objective": likelihood, "method": "em"}, "cannot train an objective of your own"),
        ({"objective": torch.nn.Linear(1, 1)}, "parameter weight would never be trained"),
        ({"module": torch.nn.Linear}, "subclass of GradientModule"),
        ({"module": OwnStep, "method": "em"}, "module trains by gradient"),
        ({"scheduler": "torch.optim.lr_scheduler.StepLR"}, "step_size"),
        ({"scheduler": print, "learning_rate_decay": 0.5}, "Give only one"),
        ({"optimizer": "SGD"}, r"module\.name"),
    ],
)
def test_a_mistake_is_named(settings, message):
    with pytest.raises(ConfigError, match=message):
        fit(**settings)


def test_numpy_numbers_are_numbers(tmp_path):
    momentum = {"class_path": "torch.optim.SGD", "init_args": {"momentum": np.float64(0.5)}}
    settings = {"sizes": {"embedding": np.int64(3)}, "iterations": 1, "out": tmp_path}
    gt.induce(CORPUS, 2, grammar="neural", optimizer=momentum, **settings)
    assert "momentum: 0.5" in (tmp_path / "config.yaml").read_text()


def test_a_part_that_diverges_stops_the_run():
    with pytest.raises(TrainingError, match="The odd is nan"):
        fit(objective=lambda trees, _: {"odd": trees.log_partition * torch.nan})


def test_a_step_that_leaves_out_the_penalty_is_told():
    class Whole(gt.GradientModule):
        def training_step(self, batch, batch_idx):
            trees, padded = self.distribution(batch)
            return (padded.penalty - trees.log_partition).mean()

    grammar = own.changed(own.InPenalty, own.Small)
    assert_same_weights(fit(init=grammar), fit(init=grammar, module=Whole))
    with pytest.warns(gt.GrammarTorchWarning, match="leaves out the model's penalty"):
        fit(init=grammar, module=OwnStep)


def test_a_step_gets_no_sentence_without_a_derivation():
    grammar = gt.from_nltk("S -> 'a' 'a' [0.5] | 'a' [0.5]")
    corpus = gt.Corpus.from_tokens([["a"], ["a", "a", "a"]])
    with pytest.warns(gt.GrammarTorchWarning, match="no derivation"):
        run = fit(corpus, grammar, module=OwnStep, iterations=1, report_spans=0)
    assert run.result["loss"] == pytest.approx(0.693147)
