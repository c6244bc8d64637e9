import logging
import re
from itertools import count
from types import SimpleNamespace

import pytest
import torch
from pytorch_lightning import Callback

from grammar_torch.corpus import Corpus
from grammar_torch.errors import ConfigError, LimitError
from grammar_torch.plots.curves import plot_curves
from grammar_torch.training import Run
from grammar_torch.training.restarts import starts
from grammar_torch.training.runs import progress_display
from grammar_torch.training.runs.messages import duration
from tests.training.reference import toy_corpus

CORPUS = toy_corpus(12)
LONG = Corpus.from_tokens([["a", "b"], ["a"] * 900])


def minutes_left(caplog, monkeypatch, compiling_step=None, **settings):
    """What a run forecasts when each of its steps takes two minutes."""
    now, steps, waits = [0.0], count(1), []
    monkeypatch.setattr(progress_display, "seconds_waited", lambda: sum(waits))

    class Slow(Callback):
        def on_train_batch_start(self, *_):
            now[0] += 120
            if next(steps) == compiling_step:
                now[0] += 3000
                waits.append(3000)

    monkeypatch.setattr(progress_display, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    with caplog.at_level(logging.INFO, "grammar_torch"):
        Run(CORPUS, nonterminals=2, tolerance=0, callbacks=[Slow()], **settings).fit()
    return [int(x) for x in re.findall(r"Time left in this stage: about (\d+) min", caplog.text)]


def test_the_time_left_counts_every_round_from_the_first_pass(caplog, monkeypatch):
    left = minutes_left(caplog, monkeypatch, restarts=4, trial_iterations=2, iterations=5)
    assert left == [2 * passes for passes in range(4 * 2 + 2 * 2 + 1 - 1, 0, -1)]
    assert "4 starting grammars, each for at most 5 passes" in caplog.text
    assert "H(" not in caplog.text


def test_the_time_left_is_told_within_a_pass_of_many_batches(caplog, monkeypatch):
    left = minutes_left(caplog, monkeypatch, method="gradient", batch_size=4, iterations=2)
    assert left == [8, 6, 4, 2]


@pytest.mark.parametrize(
    ("step", "settings", "expected"),
    [(1, {"restarts": 1, "iterations": 3}, [4, 2]), (2, {"batch_size": 4}, [8, 6, 4, 2])],
)
def test_the_time_left_ignores_compiling(caplog, monkeypatch, step, settings, expected):
    settings = {"method": "gradient", "iterations": 2} | settings
    assert minutes_left(caplog, monkeypatch, step, **settings) == expected


def test_a_long_pass_is_forecast_from_a_sample(caplog, monkeypatch):
    monkeypatch.setattr(progress_display, "LONG_PASS_TOKENS", 10)
    with caplog.at_level(logging.INFO, "grammar_torch"):
        Run(CORPUS, nonterminals=2, restarts=1, iterations=1).fit()
    assert next(m for m in caplog.messages if "Time left" in m).startswith("Judging by a sample")


def test_durations_are_rounded():
    told = [duration(seconds).removeprefix("about ") for seconds in (-3, 45, 100, 7200, 3e5)]
    assert told == ["1 second", "45 seconds", "2 minutes", "2 hours", "3 days"]


def test_the_curves_hold_every_pass_of_a_merged_start_even_after_a_resume(tmp_path):
    Run(CORPUS, nonterminals=2, restarts=1, merged_starts=1, iterations=2, out=tmp_path).fit()
    run = Run(CORPUS, iterations=3, out=tmp_path, resume=True)
    run.fit()
    assert [row["symbols"] for row in run.history.merging] == [4] * 50 + [3] * 4 + [2] * 4
    first = next(row for row in run.history if row["restart"] == 1)
    losses = [row["loss"] for row in (*run.history.merging, first)]
    assert losses[0] > losses[49] and losses[-1] <= losses[-2] + 1e-6
    for source in (run.history, tmp_path, tmp_path / "metrics.csv"):
        line = plot_curves(source).axes[0].lines[0]
        assert list(line.get_xdata()) == list(range(-57, 2))
        assert list(line.get_ydata()) == pytest.approx(losses)


@pytest.mark.parametrize(
    ("corpus", "settings"),
    [
        (LONG, {}),
        (LONG, {"stages": [{"max_length": 10}, {}]}),
        (LONG.with_brackets("right"), {"brackets": "none"}),
        (LONG.with_brackets("right"), {"objective": "conditional"}),
        (LONG.with_brackets("right"), {"bracket_penalty": 1}),
        (LONG.with_brackets("right"), {"drop_brackets": 0.9}),
    ],
)
def test_a_very_long_sentence_is_refused_wherever_its_pass_would_be_cubic(corpus, settings):
    with pytest.raises(LimitError, match=r"sentence 2 has 900 tokens.*--max-length"):
        Run(corpus, **settings)


@pytest.mark.parametrize("settings", [{"max_length": 500}, {"brackets": "right"}])
def test_a_very_long_sentence_may_be_left_out_or_bracketed(settings):
    run = Run(LONG, nonterminals=2, restarts=1, iterations=1, min_count=1, **settings)
    run.fit()
    assert run.result["no_derivation"] == 0


def test_starts_that_cannot_fit_are_refused_before_anything_is_written(tmp_path, limit_memory):
    limit_memory(10**8)
    with pytest.raises(LimitError, match=r"40 starts of 64 symbols .* fewer --restarts"):
        Run(CORPUS, nonterminals=64, restarts=40, out=tmp_path).fit()
    assert not list(tmp_path.iterdir())


def test_a_step_is_refused_whose_graphs_fit_only_one_by_one(tmp_path, limit_memory):
    limit_memory(10**8)
    corpus = Corpus.from_tokens([["a"] * 40] * 1000)
    with pytest.raises(LimitError, match=r"A step over 1,000 sentences .* --batch-size"):
        Run(corpus, method="gradient", batch_size=1000, out=tmp_path).fit()
    assert not list(tmp_path.iterdir())


def test_a_large_table_has_one_start_by_default_however_small_the_corpus():
    inputs = Run(Corpus.from_tokens([["a", "a"]])).inputs
    assert starts.affordable_restarts(inputs.data(inputs.stages[0]), 220) == 1


@pytest.mark.parametrize(
    "allocate", [lambda *_: torch.empty(2**60, dtype=torch.uint8), lambda *_: bytes(2**60)]
)
def test_running_out_of_memory_is_one_line(cli, tmp_path, monkeypatch, allocate):
    monkeypatch.setattr(Run, "fit", allocate)
    outcome = cli("train", "palindromes:0", "--out", tmp_path)
    assert outcome.status == 2
    assert outcome.err.splitlines()[-1].startswith("grammar-torch: error: Out of memory.")


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("EarlyStoping", {}, "Did you mean 'EarlyStopping'"),
        ("EarlyStopping", {"monitr": "loss"}, "Did you mean 'monitor'"),
        ("EarlyStopping", {"monitor": "los"}, "`los` which is not available"),
        ("EarlyStopping", {"monitor": "loss", "patience": "three"}, "patience must be a number"),
        ("ModelCheckpoint", {"filename": 3}, "filename must be text"),
    ],
)
def test_a_mistyped_callback_gets_one_message(name, arguments, message):
    callbacks = [{"class_path": name, "init_args": arguments}]
    with pytest.raises(ConfigError, match=message):
        Run(CORPUS, nonterminals=2, restarts=1, iterations=2, callbacks=callbacks).fit()


def test_stopping_on_a_figure_of_the_reports_is_told_a_cure_that_works():
    def fit(**more):
        stopper = {"monitor": "valid_loss", "min_delta": 1e3, "patience": 1, **more}
        callbacks = [{"class_path": "EarlyStopping", "init_args": stopper}]
        settings = {"nonterminals": 2, "restarts": 1, "iterations": 9, "report_every": 2}
        run = Run(CORPUS, valid=CORPUS, callbacks=callbacks, **settings)
        run.fit()
        return run

    with pytest.raises(ConfigError, match="check_on_train_epoch_end=False"):
        fit()
    assert len(fit(check_on_train_epoch_end=False).history) == 4


def test_a_callbacks_number_may_be_written_as_yaml_reads_text():
    stopper = {"monitor": "loss", "min_delta": "1e3", "patience": 1}
    callbacks = [{"class_path": "EarlyStopping", "init_args": stopper}]
    run = Run(CORPUS, nonterminals=2, restarts=1, iterations=9, callbacks=callbacks)
    run.fit()
    assert len(run.history) == 2
