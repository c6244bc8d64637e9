"""A user's callbacks and jobs that lose a process. Workers import them from here."""

import os
import signal
import time

from pytorch_lightning import Callback


def die():
    os.kill(os.getpid(), signal.SIGKILL)


class DiesInValidation(Callback):
    def on_validation_batch_start(self, trainer, module, *_):
        if trainer.global_rank == 1 and module.progress.iteration == 2:
            die()


def dies_while_rank_zero_is_busy(processes):
    if processes.rank == 2:
        die()
    processes.on_rank_zero(lambda: time.sleep(600))


def raises(processes):
    if processes.rank == 1:
        raise KeyError("no such picture")
    processes.on_rank_zero(int)
    processes.require_same(dict)


def size(processes):
    return processes.on_rank_zero(lambda: processes.size)


class Loaded:
    """A job that has the worker call `function(*arguments)` as it loads."""

    def __init__(self, function, *arguments):
        self.recipe = function, arguments

    def __reduce__(self):
        return self.recipe


def break_the_rendezvous():
    import torch.distributed

    torch.distributed.init_process_group = lambda *_, **__: die()
