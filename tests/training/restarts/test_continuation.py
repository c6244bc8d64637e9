"""Whatever `configure_optimizers` returns, a run is that of one unbroken, plain Trainer."""

import pytest
import torch
from pytorch_lightning import Callback, Trainer
from torch.optim import lr_scheduler as schedules

from grammar_torch.training import GradientModule, Run
from grammar_torch.training.runs import inputs
from tests.training.reference import toy_corpus

CORPUS = toy_corpus(9)
SETTINGS = {"method": "gradient", "nonterminals": 2, "batch_size": 3, "iterations": 4}


class Delayed(schedules.LRScheduler):
    """It holds a function and another scheduler, as hand-written warm-ups do."""

    def __init__(self, optimizer):
        self.inner, self.is_due = schedules.StepLR(optimizer, 2, 0.5), lambda step: step > 1
        super().__init__(optimizer)

    def get_lr(self):
        if self.is_due(self.last_epoch):
            self.inner.step()
        return [group["lr"] for group in self.optimizer.param_groups]


def plateau(optimizer, _):  # No pass gains enough, so each one lowers the rate.
    return schedules.ReduceLROnPlateau(optimizer, factor=0.5, patience=0, threshold=0.9)


def one_cycle(optimizer, trainer):
    return schedules.OneCycleLR(optimizer, 0.3, total_steps=trainer.estimated_stepping_batches)


SCHEDULES = {
    "milestones": (lambda o, _: schedules.MultiStepLR(o, [2, 7]), {"interval": "step"}),
    "every other step": (
        lambda o, _: schedules.ExponentialLR(o, 0.7),
        {"interval": "step", "frequency": 2},
    ),
    "every other pass": (lambda o, _: schedules.ExponentialLR(o, 0.5), {"frequency": 2}),
    "plateau": (plateau, {"monitor": "loss"}),
    "one cycle": (one_cycle, {"interval": "step"}),
    "nested": (lambda o, _: Delayed(o), {"interval": "step"}),
}


def scheduled(name):
    class Scheduled(GradientModule):
        def configure_optimizers(self):
            optimizer = torch.optim.SGD(self.parameters(), 0.2, momentum=0.5)
            make, options = SCHEDULES[name]
            scheduler = {"scheduler": make(optimizer, self.trainer), **options}
            return {"optimizer": optimizer, "lr_scheduler": scheduler}

    return Scheduled


class Alternating(GradientModule):
    """Two optimisers, stepped by hand and by Lightning's counters."""

    def __init__(self, *arguments, **settings):
        super().__init__(*arguments, **settings)
        self.automatic_optimization = False

    def configure_optimizers(self):
        first, *rest = self.parameters()
        both = [torch.optim.Adam([first], 0.1), torch.optim.RMSprop(rest, 0.05)]
        return both, [schedules.ExponentialLR(both[1], 0.5)]

    def training_step(self, batch, batch_idx):
        self.zero_grad()
        loss = super().training_step(batch, batch_idx)
        self.manual_backward(loss * (1 + self.current_epoch + self.global_step))
        self.optimizers()[batch_idx % 2].step()

    def on_train_epoch_end(self):
        super().on_train_epoch_end()
        self.lr_schedulers().step()


class InterruptAt(Callback):
    def __init__(self, updates):
        self.updates = updates

    def on_train_batch_start(self, trainer, module, *_):
        if module.progress.updates == self.updates:
            raise KeyboardInterrupt


@pytest.mark.filterwarnings("ignore:::pytorch_lightning", "ignore:.*lr_scheduler.step")
@pytest.mark.parametrize("name", [*SCHEDULES, "alternating"])
def test_rounds_and_resumes_add_up_to_one_plain_trainer(name, tmp_path, monkeypatch):
    kind = Alternating if name == "alternating" else scheduled(name)
    monkeypatch.setitem(inputs.MODULES, "gradient", kind)
    settings = SETTINGS | {"restarts": 2, "trial_iterations": 1, "checkpoint_seconds": 0}
    for updates in (4, 6, 8):  # One step into a pass, between passes, and two steps into one.
        with pytest.raises(KeyboardInterrupt):
            stop = [InterruptAt(updates)]
            Run(CORPUS, out=tmp_path, resume=True, callbacks=stop, **settings).fit()
    run = Run(CORPUS, out=tmp_path, resume=True)
    resumed = run.fit()

    (stage,) = run.inputs.stages
    module = run.inputs.module(stage, run.inputs.start(int(run.result["restart"])))
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(max_epochs=4, limit_val_batches=0, accelerator="cpu", **quiet)
    trainer.fit(module, datamodule=run.inputs.data(stage))
    torch.testing.assert_close(resumed.state_dict(), module.grammar.state_dict(), rtol=0, atol=0)
