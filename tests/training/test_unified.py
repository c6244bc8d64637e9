"""Objects from `import lightning`, with the real package."""

import copy
import pickle

import lightning
import pytest
import pytorch_lightning

import grammar_torch as gt
from grammar_torch.errors import ConfigError
from tests.training.reference import QUIET, toy_corpus

CORPUS = toy_corpus(6)
STOPPING = {"monitor": "loss", "min_delta": 10, "patience": 2}


class Counts(lightning.Callback):
    passes = 0

    def on_train_epoch_end(self, *_):
        self.passes += 1


class Stops(lightning.pytorch.callbacks.EarlyStopping):
    pass


def passes(**options):
    run = gt.Run(CORPUS, nonterminals=2, restarts=1, method="gradient", **options)
    run.fit()
    return len(run.history)


@pytest.mark.parametrize(
    "callback",
    [
        lightning.pytorch.callbacks.EarlyStopping(**STOPPING),
        Stops(**STOPPING),
        {"class_path": "lightning.pytorch.callbacks.EarlyStopping", "init_args": STOPPING},
        {"class_path": f"{__name__}.Stops", "init_args": STOPPING},
    ],
)
def test_early_stopping_stops_in_every_form(callback):
    assert passes(callbacks=[callback]) == 3


def test_the_callers_own_objects_hold_the_results(tmp_path, caplog):
    first, second = Counts(), Counts()
    saver = lightning.pytorch.callbacks.ModelCheckpoint(tmp_path, monitor="loss")
    logger = lightning.pytorch.loggers.CSVLogger(tmp_path)
    passes(iterations=2, callbacks=[first, second, saver], loggers=[logger])
    assert (first.passes, second.passes) == (2, 2)
    assert saver.best_model_path == str(next(tmp_path.glob("epoch=1*.ckpt")))
    assert len(next(tmp_path.rglob("metrics.csv")).read_text().splitlines()) == 3
    assert type(saver) is lightning.pytorch.callbacks.ModelCheckpoint
    assert "GPU available" not in caplog.text


@pytest.mark.parametrize("phase", ["fit", "validate", "test", "predict"])
def test_its_trainer_is_refused_with_a_cure_that_works(phase):
    data = gt.CorpusDataModule(CORPUS, valid=CORPUS)
    module = pickle.loads(
        pickle.dumps(copy.deepcopy(gt.EMModule(gt.PCFG.random(data.vocabulary, 2))))
    )
    options = {"max_epochs": 1, "accelerator": "cpu", **QUIET}
    with pytest.raises(ConfigError, match="import pytorch_lightning as L"):
        getattr(lightning.Trainer(**options), phase)(module, data)
    getattr(pytorch_lightning.Trainer(**options), phase)(module, data)
