import csv
import json
import sys
from functools import partial

import numpy as np
import pytest
import yaml
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import EarlyStopping
from torch.optim import SGD

import grammar_torch as gt
from grammar_torch.errors import ConfigError, GrammarTorchError, GrammarTorchWarning, TrainingError
from tests.training.reference import assert_same_grammar, toy_corpus

CORPUS, VALID, TEST = toy_corpus(9), toy_corpus(6, seed=1), toy_corpus(6, seed=2)
SMALL = {"valid": VALID, "restarts": 1, "iterations": 2}
GRID = {"nonterminals": [1, 3, 2]}


class Fault(Callback):
    """Counts the passes of all its copies, and raises `error` before pass number `at`."""

    def __init__(self, at=0, error=KeyboardInterrupt):
        passes = []
        self.count = lambda: len(passes)
        self.enter = lambda: passes.append(None)
        self.at, self.error = at, error

    def on_train_epoch_start(self, *_):
        self.enter()
        if self.count() == self.at:
            raise self.error


@pytest.mark.parametrize(("figure", "best"), [("valid_loss", min), ("valid_accuracy", max)])
def test_the_table_and_the_choice_are_those_of_separate_runs(figure, best):
    result = gt.sweep(CORPUS, grid=GRID, seeds=[4, 7, 1], test=TEST, choose_by=figure, **SMALL)
    data, runs, means = result.as_dict(), {}, {}
    for size, row in zip(GRID["nonterminals"], data["rows"], strict=True):
        runs[size] = {s: gt.Run(CORPUS, nonterminals=size, seed=s, **SMALL) for s in (4, 7, 1)}
        figures = [run.fit() and run.result[figure] for run in runs[size].values()]
        means[size] = np.mean(figures)
        expected = [means[size], np.std(figures, ddof=1), best(figures)]
        assert [row["mean"], row["deviation"], row["best"]] == pytest.approx(expected)
        assert f"{means[size]:.4f}" in str(result) and f"{means[size]:.4f}" in result._repr_html_()
    chosen = runs[size := best(means, key=means.get)]
    seed = best(chosen, key=lambda seed: chosen[seed].result[figure])
    assert (result.best_settings, result.best_seed) == ({"nonterminals": size}, seed)
    assert_same_grammar(result.grammar, chosen[seed].grammar)
    tests = {seed: gt.evaluate(run.grammar, TEST).cross_entropy for seed, run in chosen.items()}
    assert data["test"]["cross_entropy"]["chosen_seed"] == pytest.approx(tests[seed])
    assert data["test"]["cross_entropy"]["mean"] == pytest.approx(np.mean([*tests.values()]))


def test_it_resumes_and_grows_without_training_anything_twice(tmp_path):
    options = SMALL | {"out": tmp_path, "checkpoint_seconds": 0}
    with pytest.raises(KeyboardInterrupt):
        gt.sweep(CORPUS, grid={"nonterminals": [2]}, seeds=2, callbacks=[Fault(4)], **options)
    grown = {"grid": {"pseudo_count": [0, 1], "nonterminals": [3, 2]}, "seeds": 3}
    resumed = gt.sweep(CORPUS, resume=True, callbacks=[counter := Fault()], **grown, **options)
    assert counter.count() == 4 * 3 * 2 - 3
    assert str(resumed) == str(gt.sweep(CORPUS, **grown, **SMALL))
    assert_same_grammar(gt.load_grammar(tmp_path), resumed.grammar)


def test_a_folder_is_resumed_only_as_it_was_and_replaced_only_on_request(tmp_path):
    options = SMALL | {"out": tmp_path, "nonterminals": 2, "seeds": 2}
    gt.sweep(CORPUS, **options)
    for change, message in [
        ({}, "--resume to go on"),
        ({"resume": True, "valid": TEST}, "validated on other sentences"),
        ({"resume": True, "pseudo_count": 1}, "Cannot resume: pseudo_count"),
    ]:
        with pytest.raises(ConfigError, match=message):
            gt.sweep(CORPUS, **options | change)
    with pytest.raises(KeyboardInterrupt):
        gt.sweep(CORPUS, overwrite=True, pseudo_count=1, callbacks=[Fault(1)], **options)
    resumed = gt.sweep(CORPUS, resume=True, **options)
    assert str(resumed) == str(gt.sweep(CORPUS, pseudo_count=1, **options | {"out": None}))


def test_a_failed_run_is_reported_and_the_rest_are_kept():
    with pytest.warns(GrammarTorchWarning, match="nonterminals=1, seed 1 failed"):
        result = gt.sweep(CORPUS, grid=GRID, seeds=2, callbacks=[Fault(3, KeyError("x"))], **SMALL)
    rows = result.as_dict()["rows"]
    assert [len(row["runs"]) for row in rows] == [1, 2, 2]
    assert rows[0]["failed"] == [{"seed": 1, "error": "KeyError: 'x'"}]
    assert "KeyError: 'x'" in str(result)
    with pytest.warns(GrammarTorchWarning), pytest.raises(TrainingError, match="Every run failed"):
        gt.sweep(CORPUS, 2, seeds=1, callbacks=[Fault(1, KeyError("x"))], **SMALL)


def test_the_grid_overrides_stages_and_each_run_has_its_own_callbacks():
    options = {"valid": VALID, "restarts": 1, "seeds": 2, "stages": [{"iterations": 1}]}
    options["callbacks"] = [EarlyStopping("loss", min_delta=10, patience=2)]
    rows = gt.sweep(iter(CORPUS), 2, grid={"iterations": [2, 9]}, **options).as_dict()["rows"]
    assert [[run["iteration"] for run in row["runs"]] for row in rows] == [[2, 2], [3, 3]]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"grid": {"nonterminal": [2]}}, "Did you mean 'nonterminals'"),
        ({"grid": {"nonterminals": [2, 0]}}, "With nonterminals=0: .* at least 1"),
        ({"grid": {"nonterminals": 2}}, "Give a list"),
        ({"grid": {"pseudo_count": ["1e-3", 0.001]}}, "0.001 twice"),
        ({"grid": {"seed": [1, 2]}}, "Give them as seeds"),
        ({"grid": {"restarts": [1, 2]}}, "both in the grid and"),
        ({"grid": {"grammar": ["table", "nueral"]}}, "With grammar=nueral"),
        ({"grid": {"min_length": [1, 50]}}, "length limits"),
        ({"grid": {"device": ["cpu", "abacus"]}}, "abacus"),
        ({"grid": {"report_spans": [100, 0]}}, "no valid_loss to choose by"),
        ({"grid": {"sizes.hiden": [2]}, "grammar": "neural"}, "hiden"),
        ({"seeds": [1, 1]}, "without repeats"),
        ({"seeds": 0}, "above 0"),
        ({"choose_by": "loss"}, "choose_by must be one of"),
        ({"valid": None}, "Give valid"),
        ({"test": "absent.mrg"}, "absent.mrg"),
    ],
)
def test_mistakes_are_found_before_anything_is_trained_or_written(tmp_path, mistake, message):
    with pytest.raises(GrammarTorchError, match=message):
        gt.sweep(CORPUS, out=tmp_path, **SMALL | mistake)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("grid", "what"),
    [
        ({"objective": ["likelihood", "conditional"]}, "objective"),
        ({"max_vocabulary": [2, 9]}, "vocabulary"),
    ],
)
def test_losses_that_measure_different_things_are_warned_of(grid, what):
    with pytest.warns(GrammarTorchWarning, match=f"differ in their {what}"):
        assert "not comparable" in str(gt.sweep(CORPUS, 2, grid=grid, seeds=1, **SMALL))
    result = gt.sweep(CORPUS, 2, grid=grid, seeds=1, choose_by="valid_accuracy", **SMALL)
    assert result.as_dict()["notes"] == []


def test_a_folder_imports_no_code_and_writes_nowhere_else(tmp_path, monkeypatch):
    out, outside = tmp_path / "sweep", tmp_path / "outside"
    (tmp_path / "planted.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    options = SMALL | {"out": out, "nonterminals": 2}
    gt.sweep(CORPUS, seeds=1, **options)
    for name, change in [
        ("settings.yaml", {"callbacks": ["planted.Mine"]}),
        ("sweep.json", {"grid": {"objective": ["planted.loss"]}}),
    ]:
        text = (out / name).read_text()
        dump = json.dumps if name.endswith("json") else yaml.safe_dump
        (out / name).write_text(dump(yaml.safe_load(text) | change))
        with pytest.raises(ConfigError, match="choose the code"):
            gt.sweep(CORPUS, resume=True, **options)
        (out / name).write_text(text)
    assert "planted" not in sys.modules
    outside.mkdir()
    for link in out / "runs/seed-1", out / "results.csv":
        link.unlink(missing_ok=True)
        link.symlink_to(outside)
        with pytest.raises(ConfigError, match="is a link"):
            gt.sweep(CORPUS, resume=True, seeds=2, **options)
        link.unlink()
    assert list(outside.iterdir()) == []


def test_the_command_prints_saves_and_resumes_with_no_other_flag(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gt.write_corpus(CORPUS, "c.jsonl", "jsonl")
    flags = "c.jsonl --valid c.jsonl --test c.jsonl --restarts 1 --iterations 1 --out s --seeds 3,5"
    first = cli("sweep", *flags.split(), "--grid", "pseudo-count=0,1e-1", "--grid=nonterminals=2")
    assert first.status == 0 and "deviation" in first.out
    assert (tmp_path / "s/nonterminals=2,pseudo_count=0.1/seed-5/metrics.csv").exists()
    monkeypatch.chdir("s")
    data = json.loads(cli("sweep", "--out", ".", "--resume", "--json").out)
    assert data == json.loads((tmp_path / "s/results.json").read_text()) and data["test"]
    saved = csv.DictReader((tmp_path / "s/results.csv").read_text().splitlines())
    assert [float(row["mean"]) for row in saved] == [row["mean"] for row in data["rows"]]
    assert all(f"{row['mean']:.4f}" in first.out for row in data["rows"])
    assert cli("sweep", "--out", ".", "--grid", "nonterminals").status == 2


def regularised(distribution, batch, weight):
    return weight * distribution.entropy() - distribution.log_partition


def test_partials_are_listed_by_their_arguments_and_keep_their_runs_as_the_grid_grows(tmp_path):
    options = SMALL | {"out": tmp_path, "seeds": 1, "choose_by": "valid_sentence_f1"}

    def sweep(*weights, **more):
        grid = {"objective": [partial(regularised, weight=each) for each in weights]}
        return gt.sweep(CORPUS, 2, grid=grid, **options, **more)

    sweep(0.5)
    grown = sweep(0.1, 0.5, resume=True, callbacks=[counter := Fault()])
    assert counter.count() == 2
    labels = [row[0] for row in grown.tables()[0].rows]
    assert labels == ["regularised(weight=0.1)", "regularised(weight=0.5)"]
    with pytest.raises(ConfigError, match="Give the grid again"):
        gt.sweep(CORPUS, resume=True, **options)


def test_a_saved_grid_may_name_what_a_saved_config_may(tmp_path):
    options = SMALL | {"out": tmp_path, "seeds": 1}
    first = gt.sweep(CORPUS, 2, grid={"optimizer": [partial(SGD, momentum=0.5)]}, **options)
    assert str(gt.sweep(CORPUS, resume=True, **options)) == str(first)


def test_a_grid_from_numpy_is_saved_as_numbers(tmp_path):
    options = SMALL | {"out": tmp_path, "seeds": 1, "grammar": "neural"}
    first = gt.sweep(CORPUS, 2, grid={"sizes.embedding": np.arange(2, 4)}, **options)
    assert [row["settings"]["sizes.embedding"] for row in first.as_dict()["rows"]] == [2, 3]
    assert str(gt.sweep(CORPUS, resume=True, **options)) == str(first)
