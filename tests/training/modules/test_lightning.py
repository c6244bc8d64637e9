"""The modules under a user's own Trainer, and Lightning's parts under a run."""

import csv

import pytest
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.plugins import MixedPrecision
from pytorch_lightning.tuner import Tuner
from torch.utils.data import DataLoader

from grammar_torch.corpus import Vocabulary
from grammar_torch.errors import ConfigError, GrammarError
from grammar_torch.grammar import PCFG, evaluate
from grammar_torch.training import (
    CorpusDataModule,
    EMModule,
    GradientModule,
    Run,
    StepwiseEMModule,
    induce,
)
from tests.training.reference import QUIET, OwnGrammar, assert_same_grammar, toy_corpus

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")

CORPUS, VALID = toy_corpus(24).filter_length(2), toy_corpus(9, seed=1).filter_length(2)
MODULES = [EMModule, StepwiseEMModule, GradientModule]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(data):
    return PCFG.random(data.vocabulary, 3)


@pytest.mark.parametrize(
    ("kind", "make"),
    [*((kind, table) for kind in MODULES), (GradientModule, lambda data: OwnGrammar(4))],
)
def test_every_entry_point_of_a_default_trainer(kind, make):
    data = CorpusDataModule(CORPUS, VALID)
    module, trainer = kind(make(data)), Trainer(max_epochs=3)
    (before,) = trainer.validate(module, data)
    trainer.fit(module, data)
    (valid,), (test,) = trainer.validate(module, data), trainer.test(module, data)
    assert test["test_loss"] == valid["valid_loss"] < before["valid_loss"]
    trees = [tree for batch in trainer.predict(module, data) for tree in batch]
    assert [tree.words for tree in trees] == [sentence.words for sentence in VALID]
    assert all(len(tree.spans) == len(tree) - 1 for tree in trees)


@pytest.mark.parametrize("batch_size", [None, 5])
def test_the_best_checkpoint_of_em_holds_the_weights_that_were_scored(batch_size):
    data, best = CorpusDataModule(CORPUS, batch_size=batch_size), ModelCheckpoint(monitor="loss")
    Trainer(max_epochs=3, callbacks=[best]).fit(EMModule(table(data)), data)
    loaded = EMModule.load_from_checkpoint(
        best.best_model_path, grammar=table(data), weights_only=True
    )
    scored = evaluate(loaded.grammar, CORPUS).bracketed_cross_entropy
    assert best.best_model_score.item() == pytest.approx(scored, abs=1e-5)
    assert_same_grammar(loaded.grammar, induce(CORPUS, init=table(data), iterations=3), 1e-5)


@pytest.mark.parametrize("kind", MODULES)
def test_resuming_from_lightnings_checkpoint_of_any_step_or_epoch(kind, tmp_path):
    data = CorpusDataModule(CORPUS, batch_size=10)
    steps = ModelCheckpoint("steps", every_n_train_steps=1, save_top_k=-1)
    first_epoch = ModelCheckpoint("epochs", monitor="epoch")
    unbroken = kind(table(data))
    Trainer(max_epochs=2, callbacks=[steps, first_epoch], logger=False).fit(unbroken, data)
    paths = list(tmp_path.rglob("*.ckpt"))
    assert len(paths) == (3 if kind is EMModule else 5)
    for path in paths:
        resumed = kind(table(data))
        trainer = Trainer(max_epochs=2, **QUIET)
        trainer.fit(resumed, data, ckpt_path=path, weights_only=True)
        assert_same_grammar(resumed.grammar, unbroken.grammar, 1e-6)
        assert (resumed.position(), resumed.progress.updates) == ((2, 0), 4)


@pytest.mark.parametrize("kind", [EMModule, GradientModule])
def test_min_epochs_keeps_passes_whole_after_convergence(kind):
    data = CorpusDataModule(CORPUS, batch_size=10)
    held, plain = kind(table(data), tolerance=100), kind(table(data), tolerance=0)
    Trainer(min_epochs=4, max_epochs=9, **QUIET).fit(held, data)
    Trainer(max_epochs=4, **QUIET).fit(plain, data)
    assert held.position() == (4, 0)
    assert_same_grammar(held.grammar, plain.grammar)


def test_em_counts_exactly_under_a_mixed_precision_trainer():
    data = CorpusDataModule(CORPUS)
    mixed, plain = EMModule(table(data)), EMModule(table(data))
    Trainer(max_epochs=2, precision="bf16-mixed", **QUIET).fit(mixed, data)
    Trainer(max_epochs=2, **QUIET).fit(plain, data)
    assert_same_grammar(mixed.grammar, plain.grammar)


def test_foreign_batches_and_a_loss_scaler_for_em_are_refused():
    data = CorpusDataModule(CORPUS)
    with pytest.raises(ConfigError, match="CorpusDataModule"):
        Trainer(**QUIET).fit(GradientModule(table(data)), DataLoader(torch.zeros(2, 3)))
    as_on_a_gpu = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    with pytest.raises(ConfigError, match="float16"):
        Trainer(plugins=as_on_a_gpu, **QUIET).fit(EMModule(table(data)), data)


def test_a_bare_loader_serves_too_and_a_foreign_vocabulary_is_refused():
    data = CorpusDataModule(CORPUS)
    module = EMModule(table(data))
    Trainer(max_epochs=2, **QUIET).fit(module, data.train_dataloader())
    assert_same_grammar(module.grammar, induce(CORPUS, init=table(data), iterations=2), 1e-6)
    with pytest.raises(GrammarError, match="Pass vocabulary="):
        Trainer().fit(EMModule(PCFG.random(Vocabulary("cba"), 3)), data)


def test_induce_is_silent_and_leaves_no_files(tmp_path, capfd, recwarn):
    induce(CORPUS, 3, valid=VALID, restarts=2, stages=[{}, {"method": "gradient"}], iterations=2)
    assert capfd.readouterr() == ("", "")
    assert [str(each.message) for each in recwarn] == []
    assert list(tmp_path.iterdir()) == []


def test_induce_works_under_inference_mode_and_leaves_the_generators_alone(monkeypatch):
    monkeypatch.setattr(torch.cuda, "manual_seed_all", lambda _: pytest.fail("GPUs were reseeded"))
    settings = {"restarts": 1, "iterations": 1, "stages": [{}, {"method": "gradient"}]}
    state = torch.get_rng_state()
    with torch.inference_mode():
        grammar = induce(CORPUS, 3, **settings)
    assert_same_grammar(grammar, induce(CORPUS, 3, **settings))
    assert torch.equal(state, torch.get_rng_state())


def test_loggers_and_callbacks_from_the_settings(tmp_path):
    stopping = {"monitor": "loss", "min_delta": 10, "patience": 2}
    run = Run(
        CORPUS,
        valid=VALID,
        method="gradient",
        loggers=[{"class_path": "CSVLogger", "init_args": {"save_dir": "logs"}}],
        callbacks=[
            {"class_path": "pytorch_lightning.callbacks.EarlyStopping", "init_args": stopping}
        ],
    )
    run.fit()
    with next(tmp_path.rglob("metrics.csv")).open() as file:
        logged = [float(row["valid_loss"]) for row in csv.DictReader(file)]
    assert logged == pytest.approx([row["valid_loss"] for row in run.history])
    assert len(logged) == 3


@pytest.mark.parametrize("method", ["em", "stepwise", "gradient"])
@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed"])
def test_other_precisions_agree(method, precision):
    settings = {"method": method, "restarts": 1, "iterations": 2}
    grammar = induce(CORPUS, 3, precision=precision, **settings)
    assert grammar.rules.dtype == (torch.float64 if precision == "64-true" else torch.float32)
    assert_same_grammar(grammar.float(), induce(CORPUS, 3, **settings), 1e-3)


@pytest.mark.parametrize(
    "settings",
    [{"accelerator": "abacus"}, {"loggers": ["Nothing"]}, {"callbacks": ["pathlib.Path"]}],
)
def test_what_lightning_cannot_use_is_refused_before_any_file_is_written(tmp_path, settings):
    with pytest.raises(ConfigError):
        induce(CORPUS, out="run", **settings)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (GradientModule, {"objective": "conditional", "betas": [0.5, 0.9]}),
        (StepwiseEMModule, {"step_decay": 0.9, "pseudo_count": 2}),
    ],
)
def test_a_module_comes_back_from_a_checkpoint_with_its_settings(kind, settings):
    data, trainer = CorpusDataModule(CORPUS), Trainer(max_epochs=1, **QUIET)
    trainer.fit(module := kind(table(data), **settings), data)
    trainer.save_checkpoint("last.ckpt")
    again = kind.load_from_checkpoint("last.ckpt", grammar=table(data), weights_only=True)
    assert again.stage == module.stage
    assert again.grammar.is_language_model == module.grammar.is_language_model
    changed = kind.load_from_checkpoint("last.ckpt", grammar=table(data), tolerance=3)
    assert changed.stage.tolerance == 3


def test_lr_find_sweeps_the_rate_sets_it_and_leaves_the_grammar_as_it_was():
    data = CorpusDataModule(CORPUS, batch_size=6)
    module = GradientModule(table(data), learning_rate=0.01, learning_rate_decay=0.5)
    tuner = Tuner(Trainer(max_epochs=9, **QUIET))
    finder = tuner.lr_find(module, datamodule=data, num_training=20, min_lr=1e-4, max_lr=0.5)
    assert module.stage.learning_rate == finder.suggestion() != 0.01
    assert module.position() == (0, 0)
    assert_same_grammar(module.grammar, table(data), 1e-6)


def test_callbacks_get_the_validation_hooks_of_each_report():
    class Watch(Callback):
        def on_validation_end(self, trainer, module):
            seen.append(trainer.callback_metrics["valid_loss"].item())

    seen = []
    settings = {"restarts": 1, "iterations": 5, "report_every": 2, "tolerance": 0}
    run = Run(CORPUS, valid=VALID, nonterminals=3, callbacks=[Watch()], **settings)
    run.fit()
    reported = {row["iteration"]: row["valid_loss"] for row in run.history if "valid_loss" in row}
    assert list(reported) == [2, 4, 5]
    assert seen == pytest.approx(list(reported.values()))


def test_no_restart_is_stopped_by_the_losses_of_another():
    stopping = EarlyStopping("loss", min_delta=10, patience=2)
    run = Run(CORPUS, nonterminals=3, restarts=3, iterations=9, callbacks=[stopping])
    run.fit()
    assert [row["restart"] for row in run.history] == [0, 0, 0, 1, 1, 1, 2, 2, 2]
    assert stopping.stopped_epoch == 2  # The object itself served the first.


def test_a_warning_of_lightnings_that_matters_gets_through():
    stopping = EarlyStopping("nothing", strict=False, verbose=True)
    with pytest.warns(RuntimeWarning, match="`nothing` which is not available"):
        induce(CORPUS, 3, restarts=1, iterations=1, callbacks=[stopping])
