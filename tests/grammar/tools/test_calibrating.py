import json
import random
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import expit

import grammar_torch as gt
from grammar_torch.errors import ModelFileError
from grammar_torch.files.storage import load_model, save_model
from grammar_torch.grammar.calibration import Claim, probabilities
from grammar_torch.grammar.tools.calibrating import Judged, fit_calibration

TREES = gt.toy_treebank(150, seed=3)


def simulated(coverage, count, chance):
    """Claims whose logit is three times too large, each judged as `coverage` would judge it."""
    for _ in range(count):
        logit = chance.uniform(-1, 11)
        claim = Claim(0, chance.randint(2, 9), None, expit(logit), 20)
        is_right = chance.random() < float(expit(logit / 3 - 1))
        if coverage == "some":
            is_known = chance.random() < (0.6 if is_right else 0.2)
            yield Judged(claim, is_right if is_known else None, coverage)
        elif coverage == "asked":  # The asker doubts low posteriors, and can also smell an error.
            is_known = chance.random() < expit(3 - logit) * (0.5 if is_right else 1)
            yield Judged(claim, is_right if is_known else None, coverage)
        else:
            yield Judged(claim, is_right, coverage)


def gap(judged):
    """The mean gap between the fitted and the true probabilities."""
    logits = np.linspace(-1, 11, 25)
    claims = [Claim(0, 4, None, posterior, 20) for posterior in expit(logits)]
    fitted = fit_calibration(gt.PCFG.random(gt.Vocabulary("a"), 1), judged)
    return np.abs(probabilities(claims, fitted) - expit(logits / 3 - 1)).mean()


@pytest.mark.parametrize("counts", [{"some": 20_000}, {"full": 2000, "asked": 20_000}])
def test_partial_annotation_recovers_the_map_that_counting_known_brackets_misses(counts):
    chance = random.Random(0)
    judged = [each for kind, count in counts.items() for each in simulated(kind, count, chance)]
    naive = [each._replace(coverage="full") for each in judged if each.is_right is not None]
    assert gap(judged) < 0.025 and gap(naive) > 0.05


@pytest.fixture(scope="module")
def trained():
    settings = {"restarts": 1, "iterations": 8, "progress": False}
    return gt.induce(gt.toy_treebank(60), 6, valid=gt.toy_treebank(120, seed=1), **settings)


@pytest.fixture
def grammar(trained, tmp_path):
    trained.save(tmp_path / "g.safetensors")
    return gt.load_grammar(tmp_path / "g.safetensors")


def test_the_trees_stay_and_the_probabilities_come_true(grammar):
    found, raw = (grammar.confidences(TREES, calibrate=flag) for flag in (True, False))
    assert [each.parse for each in found] == [each.parse for each in raw]
    assert found[0].calibrated and not raw[0].calibrated
    assert {each.brackets[0].probability for each in found} == {1.0}

    def brier(results):
        pairs = zip(results, TREES, strict=True)
        return np.mean(
            [(b.probability - (b[:2] in s.spans)) ** 2 for r, s in pairs for b in r.brackets[1:]]
        )

    report = gt.evaluate(grammar, TREES)
    assert report.brier == pytest.approx(brier(found)) and report.calibrated
    assert report.brier < min(brier(raw), report.reliability.constant_brier)


def test_given_brackets_stay_certain(grammar):
    given = [replace(each, brackets=each.brackets[1:2]) for each in TREES[:20]]
    for sentence, found in zip(
        given, grammar.confidences(given, respect_brackets=True), strict=True
    ):
        assert {b.probability for b in found.brackets if b[:2] == sentence.brackets[0][:2]} == {1.0}


def test_a_stale_calibration_is_neither_used_nor_saved(grammar, tmp_path):
    assert ", calibrated" in repr(grammar) and gt.summarise(grammar).as_dict()["calibrated"]
    assert load_model(tmp_path / "g.safetensors", "grammar", 6).version == 6
    assert grammar.double().is_calibrated
    assert not grammar.confidences(TREES[:1], decode="mbr")[0].calibrated
    assert not gt.prune(grammar, threshold=0.001).is_calibrated
    assert not gt.induce(TREES, init=grammar, iterations=1, progress=False).is_calibrated
    grammar.labeller = gt.train_labeller(grammar, TREES)
    assert not grammar.is_calibrated
    grammar.labeller = None
    with torch.no_grad():
        grammar.rules.mul_(1.001)
    assert "uncalibrated" in repr(grammar) and "uncalibrated" in str(gt.summarise(grammar))
    grammar.save(tmp_path / "g.safetensors")
    assert load_model(tmp_path / "g.safetensors", "grammar", 6).version == 1


@pytest.mark.parametrize("damage", [{"weights": [1.0]}, {"labels": {"NP": "nan"}}, {"labels": 3}])
def test_a_damaged_calibration_is_refused(grammar, tmp_path, damage):
    arrays, metadata, version = load_model(path := tmp_path / "g.safetensors", "grammar", 6)
    metadata["calibration"] |= damage
    save_model(path, "grammar", version, arrays, metadata)
    with pytest.raises(ModelFileError, match="damaged"):
        gt.load_grammar(path)


def test_evaluate_leaves_unknown_brackets_out(grammar):
    full = gt.evaluate(grammar, TREES).reliability
    thinned = [replace(each, is_full_tree=False) for each in TREES.drop_brackets(0.5)]
    partial = gt.evaluate(grammar, thinned).reliability
    assert full.unknown == 0 < partial.unknown == full.brackets - partial.brackets
    assert gt.evaluate(grammar, TREES, reliability=False).brier is None


def test_the_commands_report_and_draw(grammar, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gt.write_corpus(TREES[:30], "gold.mrg", format="penn")
    (tmp_path / "text.txt").write_text("DT NN VBD DT NN .\n")
    assert "Brier score" in cli("evaluate", "g.safetensors", "gold.mrg", "--plot", "curve.svg").out
    assert (tmp_path / "curve.svg").stat().st_size
    assert json.loads(cli("parse", "g.safetensors", "text.txt", "--json").out)["calibrated"] is True
    printed = cli("evaluate", "g.safetensors", "text.txt").out
    assert "H(W)" in printed
    assert not any(name in printed for name in ("accuracy", "F1", "branching", "H(C)", "Brier"))
    figures = json.loads(cli("evaluate", "g.safetensors", "text.txt", "--json").out)
    assert figures["bracketing_accuracy"] is None and not figures["baselines"]
    assert figures["sentences"] == 1 and figures["cross_entropy"] > 0


def test_partial_gold_gives_no_labelled_f1():
    trees = list(gt.toy_treebank(20))
    grammar = gt.treebank_grammar(trees)
    assert gt.evaluate(grammar, trees).labelled_f1 > 80
    answers = [replace(each, brackets=each.brackets[1:2], is_full_tree=False) for each in trees]
    with pytest.warns(UserWarning, match="20 of the 20 sentences are only partly bracketed"):
        assert gt.evaluate(grammar, answers).labelled_f1 is None
