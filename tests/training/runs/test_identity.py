"""A run refuses to resume as another run, and goes on as itself under any other name."""

import copy
import shutil
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
import torch

import grammar_torch as gt
from grammar_torch.errors import ConfigError, GrammarTorchWarning
from tests.promises.store import STORED
from tests.training.reference import assert_same_grammar

CORPUS = gt.toy_treebank(8)
SMALL = {"restarts": 1, "iterations": 1, "progress": False}
RELEASED = STORED / "0.2.0"
VOCABULARY = gt.Vocabulary.build(each.tags for each in CORPUS)


def table(seed=0, vocabulary=VOCABULARY):
    return gt.PCFG.random(vocabulary, 2, seed=seed)


def relabelled(corpus):
    def renamed(bracket):
        return bracket._replace(label=bracket.label.replace("NP", "ZP"))

    return [replace(each, brackets=tuple(map(renamed, each.brackets))) for each in corpus]


def with_extra(value):
    return [replace(each, extras={"image": torch.full((2000,), value)}) for each in CORPUS]


def weighted(weight, calls=None):
    def objective(distribution, batch):
        if calls is not None:
            calls.append(1)
        return -weight * distribution.log_partition.mean()

    return objective


def files(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def assert_refused(folder, complaint, **settings):
    before = files(folder)
    with pytest.raises(ConfigError, match=f"Cannot resume: .*{complaint}"):
        gt.induce(**{"corpus": CORPUS} | settings, out=folder, resume=True)
    assert files(folder) == before


SGD = {"class_path": "torch.optim.SGD", "init_args": {"momentum": 0.5}}
OWN = {"method": "gradient", "nonterminals": 2, "objective": weighted(1)}
CHANGES = {
    "vocabulary": ({"init": table()}, {"init": table(0, gt.Vocabulary(VOCABULARY.tokens[::-1]))}),
    "content of init": ({"init": table()}, {"init": table(1)}),
    "teacher 1": ({"teacher": table()}, {"teacher": table(1)}),
    "teacher 2": ({"teacher": [{}, CORPUS]}, {"teacher": [{}, gt.baseline(CORPUS, "left")]}),
    "number of teachers": ({}, {"teacher": table()}),
    "seed of teacher 1": ({"teacher": {}}, {"teacher": {"seed": 5}}),
    "valid": ({"valid": CORPUS[:3], "patience": 2}, {"valid": CORPUS[3:]}),
    "variable weight of objective": (OWN, {"objective": weighted(2)}),
    "extras": (OWN | {"corpus": with_extra(0.0)}, {"corpus": with_extra(1.0)}),
    "labels": (OWN, {"corpus": relabelled(CORPUS)}),
    "is_full_tree": (OWN, {"corpus": [replace(each, is_full_tree=False) for each in CORPUS]}),
    "argument nesterov of optimizer": (
        {"method": "gradient", "optimizer": SGD},
        {"optimizer": partial(torch.optim.SGD, momentum=0.5, nesterov=True)},
    ),
}


@pytest.mark.parametrize("what", CHANGES)
def test_a_change_is_refused_by_name_and_leaves_every_file(what, tmp_path):
    settings, change = CHANGES[what]
    gt.induce(**{"corpus": CORPUS} | SMALL | settings, out=tmp_path)
    assert_refused(tmp_path, what, **settings | change)


def test_a_run_goes_on_under_other_names_for_the_same_things(tmp_path):
    for name, grammar in {"init": table(), "teacher": table(1)}.items():
        grammar.save(tmp_path / name)
    same = {"method": "gradient", "tolerance": 0, "progress": False}
    by_path = {"init": tmp_path / "init", "teacher": tmp_path / "teacher", "optimizer": SGD}
    objects = {"init": table(), "teacher": table(1)}
    objects["optimizer"] = partial(torch.optim.SGD, momentum=0.5)
    gt.induce(CORPUS, valid=CORPUS[:2], out=tmp_path / "a", iterations=1, **same, **by_path)
    moved = (tmp_path / "a").rename(tmp_path / "b")
    resumed = gt.induce(relabelled(CORPUS), out=moved, resume=True, iterations=2, **objects)
    assert_same_grammar(resumed, gt.induce(CORPUS, iterations=2, **same, **objects))


def test_what_an_objective_counts_is_not_its_identity(tmp_path):
    class Call(gt.GradientModule):
        def training_step(self, *arguments):
            calls.append(1)
            return super().training_step(*arguments)

    calls = []
    settings = SMALL | OWN | {"objective": weighted(1, calls)}
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(gt.training.runs.inputs.MODULES, "gradient", Call)
        gt.induce(CORPUS, out=tmp_path, **settings)
    assert calls
    gt.induce(CORPUS, out=tmp_path, resume=True, **settings)


def test_a_run_that_has_replaced_its_own_init_can_be_extended(tmp_path):
    gt.induce(CORPUS, 2, out=tmp_path, **SMALL)
    unbroken = gt.induce(CORPUS, init=tmp_path, iterations=3)
    gt.induce(CORPUS, init=tmp_path, iterations=1, out=tmp_path, overwrite=True)
    for passes in (2, 3):
        extended = gt.induce(CORPUS, iterations=passes, out=tmp_path, resume=True)
    assert_same_grammar(extended, unbroken)


def test_a_teacher_that_has_taught_stays_as_it_is(tmp_path):
    gt.induce(CORPUS, 2, teacher={}, out=tmp_path, **SMALL)
    teacher = gt.load_grammar(tmp_path / "teacher-1")
    unbroken = gt.induce(CORPUS, 2, teacher=teacher, **SMALL | {"iterations": 3})
    assert_same_grammar(gt.induce(CORPUS, iterations=3, out=tmp_path, resume=True), unbroken)
    with torch.no_grad():
        teacher.root.copy_(teacher.root.flip(0))
    teacher.save(tmp_path / "teacher-1/grammar.safetensors")
    assert_refused(tmp_path, "grammar of teacher 1")


def other_weights(folder):
    from safetensors.torch import load_file, save_file

    path = Path(folder, "model.safetensors")
    save_file({name: x + 1 for name, x in load_file(path).items()}, path, {"format": "pt"})


@pytest.mark.parametrize("fine_tune", [False, True])
def test_an_encoder_may_move_but_not_change(fine_tune, tmp_path):
    pytest.importorskip("transformers")
    first, moved = (shutil.copytree(RELEASED / "tiny-encoder", tmp_path / name) for name in "ab")
    settings = {"grammar": "encoder", "sizes": {"hidden": 2, "depth": 1}, "min_batches": 1}
    gt.induce(CORPUS, encoder=first, fine_tune=fine_tune, out=tmp_path / "run", **SMALL, **settings)
    assert_refused(tmp_path / "run", "labels", corpus=relabelled(CORPUS))
    other_weights(first)
    assert_refused(tmp_path / "run", "encoder")
    gt.induce(CORPUS, encoder=moved, out=tmp_path / "run", resume=True)


def test_a_run_of_an_earlier_release_is_checked_against_its_grammar(tmp_path):
    corpus = gt.read_corpus(RELEASED / "toy.mrg")
    folder = shutil.copytree(RELEASED / "runs/sparse", tmp_path / "run")
    init = gt.treebank_grammar(corpus)
    reordered = copy.deepcopy(init)
    reordered.vocabulary = gt.Vocabulary(init.vocabulary.tokens[::-1])
    assert_refused(folder, "vocabulary", corpus=corpus, init=reordered)
    assert_refused(folder, "labelled", corpus=corpus, init=init, labelled=True)


NOTEBOOK = """
class Mine(gt.GradientModule):
    weight = 1
    def training_step(self, *arguments):
        return self.weight * super().training_step(*arguments)
"""


@pytest.mark.parametrize("edit", [("weight = 1", "weight = 2"), ("weight *", "weight +")])
def test_an_edited_class_resumes_with_a_warning(edit, tmp_path):
    def train(source, **more):
        exec(source, cell := {"__name__": "__main__", "gt": gt})
        gt.induce(CORPUS, 2, module=cell["Mine"], out=tmp_path, **SMALL, **more)

    train(NOTEBOOK)
    with warnings.catch_warnings(action="error", category=GrammarTorchWarning):
        train(f"# A comment.\n{NOTEBOOK}", resume=True)
    with pytest.warns(GrammarTorchWarning, match="constant of module of stage 1 has changed"):
        train(NOTEBOOK.replace(*edit), resume=True)


def test_valid_counts_only_where_it_can_steer_the_run(tmp_path):
    plateau = {"scheduler": partial(torch.optim.lr_scheduler.ReduceLROnPlateau, patience=0)}
    gt.induce(CORPUS, 2, valid=CORPUS[:2], out=tmp_path, **SMALL, **plateau)
    resumed = gt.induce(CORPUS, valid=CORPUS[2:], out=tmp_path, resume=True, iterations=3)
    assert_same_grammar(resumed, gt.induce(CORPUS, 2, **SMALL | {"iterations": 3}, **plateau))


def test_launched_processes_may_differ_in_a_variable_and_spawned_ones_may_not():
    runs = (gt.Run(CORPUS, nonterminals=2, objective=weighted(rank)) for rank in (0, 1))
    first, second = (run._identify() for run in runs)
    assert first.on_every_rank(is_spawned=False) == second.on_every_rank(is_spawned=False)
    assert first.on_every_rank(is_spawned=True) != second.on_every_rank(is_spawned=True)


OPTIONS = {"weight": 1}


def configured(distribution, batch):
    return -OPTIONS["weight"] * distribution.log_partition


def test_an_option_that_a_second_process_would_not_see_is_refused(monkeypatch):
    monkeypatch.setitem(OPTIONS, "weight", 2)
    with pytest.raises(ConfigError, match=r"OPTIONS\['weight'\] .* 2 in the first and 1 .* afresh"):
        gt.induce(CORPUS, 2, objective=configured, devices=2, **SMALL)
