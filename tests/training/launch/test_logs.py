import csv
import json

import pytest
import yaml
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import LearningRateMonitor
from pytorch_lightning.loggers import CSVLogger, Logger

from grammar_torch.training import Run
from tests.training.reference import toy_corpus

CORPUS = toy_corpus(6)
SETTINGS = {"nonterminals": 2, "restarts": 2, "trial_iterations": 1, "method": "gradient"}


class Memory(Logger):
    name, version = "memory", 0

    def __init__(self):
        self.settings, self.rows, self.endings = [], [], []

    def log_hyperparams(self, params):
        self.settings.append(params)

    def log_metrics(self, metrics, step=None):
        self.rows.append({**metrics, "step": step})

    def finalize(self, status):
        self.endings.append(status)


class LogsByItself(Callback):
    def on_train_batch_end(self, trainer, *_):
        assert type(trainer.logger) is Memory
        trainer.logger.log_metrics({"mine": 1}, step=trainer.global_step)


def train(folder, logger, last_iterations, **options):
    stages = [{"iterations": 2, "batch_size": 6}, {"batch_size": 2, "iterations": last_iterations}]
    options |= {"stages": stages, "callbacks": [LogsByItself(), LearningRateMonitor()]}
    loggers = [logger, CSVLogger(folder / "logs")]
    run = Run(CORPUS, valid=CORPUS, out=folder, loggers=loggers, **SETTINGS, **options)
    run.fit()
    return run


def test_one_axis_counts_the_batches_of_all_restarts_stages_and_resumes(tmp_path):
    logger = Memory()
    train(tmp_path, logger, 1)
    run = train(tmp_path, logger, 18, resume=True)
    steps = [row["step"] for row in logger.rows]
    assert steps == sorted(steps)
    # The three passes of the first stage have one batch each, and the others have three.
    passes = [row for row in logger.rows if "iteration" in row]
    assert [row["step"] for row in passes] == [1, 2, 3, *range(6, 58, 3)]
    assert [row["loss"] for row in passes] == pytest.approx([row["loss"] for row in run.history])
    assert [row["step"] for row in logger.rows if "mine" in row] == list(range(1, 58))
    assert [row["step"] for row in logger.rows if "batch_loss" in row] == [6 + 50]
    assert not any("epoch" in row for row in logger.rows)
    written = []
    for path in sorted(tmp_path.glob("logs/*/*/metrics.csv")):
        written += [int(row["step"]) for row in csv.DictReader(path.read_text().splitlines())]
    assert written == [row["step"] for row in logger.rows if "mine" not in row]


def test_loggers_get_the_settings_and_the_final_report_and_are_finalised_once(tmp_path):
    run = train(tmp_path, logger := Memory(), 1, report_every=5)
    assert logger.settings == [json.loads(json.dumps(run.settings.as_dict()))]
    assert yaml.safe_load(next(tmp_path.rglob("hparams.yaml")).read_text()) == logger.settings[0]
    assert logger.rows[-1]["valid_loss"] == pytest.approx(run.result["valid_loss"])
    assert logger.endings == ["success"]
    assert vars(logger).keys() == vars(Memory()).keys()
