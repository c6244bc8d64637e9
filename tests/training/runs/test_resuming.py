import itertools
import signal
import time

import pytest
from pytorch_lightning import Callback

from grammar_torch.cli.main import main
from grammar_torch.corpus import write_corpus
from grammar_torch.errors import ConfigError, GrammarTorchWarning, ModelFileError
from grammar_torch.grammar import evaluate, load_grammar
from grammar_torch.training import Run, induce
from grammar_torch.training.runs.checkpoint import read_checkpoint
from grammar_torch.training.runs.folder import RunFolder
from tests.forking import child
from tests.training.reference import assert_same_grammar, toy_corpus

CORPUS = toy_corpus(20)
CHAIN = {
    "nonterminals": 3,
    "restarts": 3,
    "trial_iterations": 2,
    "batch_size": 7,
    "stages": [
        {"iterations": 5},
        {"method": "stepwise", "iterations": 2},
        {"objective": "conditional", "iterations": 3, "curriculum_start": 6, "patience": 3},
    ],
}


class InterruptAfter(Callback):
    def __init__(self, steps):
        counter = itertools.count(1)
        self.is_due = lambda: next(counter) == steps  # Each restart's copy shares the closure.

    def on_train_batch_end(self, *_):
        if self.is_due():
            raise KeyboardInterrupt


def untimed(history):
    return [{name: x for name, x in row.items() if name != "seconds"} for row in history]


@pytest.fixture(scope="module")
def unbroken():
    run = Run(CORPUS, valid=CORPUS[:9], **CHAIN)
    run.fit()
    return run


@pytest.mark.parametrize("steps", [4, 9, 12, 16, 23])
def test_a_run_broken_anywhere_ends_as_an_unbroken_one(tmp_path, unbroken, steps):
    stopper = InterruptAfter(steps)
    with pytest.raises(KeyboardInterrupt):
        Run(
            CORPUS,
            valid=CORPUS[:9],
            out=tmp_path,
            callbacks=[stopper],
            checkpoint_seconds=0,
            **CHAIN,
        ).fit()
    resumed = Run(CORPUS, valid=CORPUS[:9], out=tmp_path, resume=True, checkpoint_seconds=60)
    assert_same_grammar(resumed.fit(), unbroken.grammar)
    written = RunFolder(tmp_path).read_rows(1000)
    for row, expected in zip(untimed(written), untimed(unbroken.history), strict=True):
        assert row == pytest.approx(expected)


def test_ctrl_c_returns_the_best_grammar_so_far_and_restores_the_signal_handlers(tmp_path):
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    with pytest.warns(GrammarTorchWarning, match="best grammar so far"):
        grammar = induce(
            CORPUS, 3, restarts=3, iterations=4, callbacks=[InterruptAfter(10)], out=tmp_path
        )
    best = min(row["loss"] for row in RunFolder(tmp_path).read_rows(100))
    assert evaluate(grammar, CORPUS).bracketed_cross_entropy == pytest.approx(best, abs=1e-5)
    assert_same_grammar(grammar, load_grammar(tmp_path / "grammar.safetensors"))
    assert handlers == [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]


def test_sigterm_saves_the_grammar_calls_the_scripts_handler_and_exits(tmp_path):
    class Terminate(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            if module.position() == (2, 0):
                signal.raise_signal(signal.SIGTERM)

    def own_handler(*_):
        saved.append(load_grammar(tmp_path / "grammar.safetensors"))

    saved, before = [], signal.signal(signal.SIGTERM, own_handler)
    try:
        with pytest.raises(SystemExit, match="143"):
            induce(CORPUS, 3, restarts=1, callbacks=[Terminate()], out=tmp_path)
    finally:
        restored = signal.signal(signal.SIGTERM, before)
    assert restored is own_handler
    assert_same_grammar(*saved, induce(CORPUS, 3, restarts=1, iterations=2))


def test_a_finished_run_can_be_extended_but_not_changed(tmp_path):
    induce(CORPUS, 3, restarts=1, iterations=2, out=tmp_path)
    longer = induce(CORPUS, iterations=5, out=tmp_path, resume=True)
    assert_same_grammar(longer, induce(CORPUS, 3, restarts=1, iterations=5))
    with pytest.raises(ConfigError, match="seed was 0, and is now 1"):
        induce(CORPUS, seed=1, out=tmp_path, resume=True)
    with pytest.raises(ConfigError, match="the corpus was"):
        induce(CORPUS[1:], out=tmp_path, resume=True)
    checkpoint = tmp_path / "checkpoint.safetensors"
    checkpoint.write_bytes(checkpoint.read_bytes()[:-9])
    with pytest.raises(ModelFileError, match="truncated"):
        induce(CORPUS, out=tmp_path, resume=True)


def test_sigkill_in_mid_epoch(tmp_path):
    write_corpus(toy_corpus(150), tmp_path / "c.jsonl", "jsonl")
    flags = (
        "--method gradient --nonterminals 3 --batch-size 2 --iterations 2 --checkpoint-seconds 0"
    )
    command = ["train", "c.jsonl", "--out", "run", *flags.split()]
    folder = RunFolder(tmp_path / "run")
    with child(main, command, folder=tmp_path) as process:
        while process.is_alive() and not folder.checkpoint.exists():
            time.sleep(0.005)
        process.kill()
    assert read_checkpoint(folder.checkpoint)["candidates"][0]["module"]["_extra_state"][
        "progress"
    ]["step"]
    resumed = induce(out=folder.path, resume=True, checkpoint_seconds=60)
    assert_same_grammar(resumed, induce(config=folder.config))
