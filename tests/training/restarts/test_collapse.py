import random
import warnings

import pytest

import grammar_torch as gt
from grammar_torch.grammar.parsing.encoding import encode_all
from grammar_torch.training import Run
from grammar_torch.training.restarts.collapse import CollapseCheck
from grammar_torch.training.runs.inputs import RunInputs

WORDS = "\nW -> 'a' [0.5] | 'b' [0.5]"
CHANCE = random.Random(0)
TEXT = [gt.Sentence(tuple(CHANCE.choices("ab", k=10))) for _ in range(12)]
RULES = {
    "right": "S -> W S [0.9] | W W [0.1]",
    "left": "S -> S W [0.9] | W W [0.1]",
    "pairs": "S -> P S [0.1] | P P [0.9]\nP -> W W [1.0]",
}
GRAMMARS = {name: gt.from_nltk(rules + WORDS) for name, rules in RULES.items()}


def side(grammar, sentences=TEXT):
    return CollapseCheck(encode_all(grammar, sentences)).side(grammar)


def test_only_one_sided_grammars_have_collapsed():
    assert [side(grammar) for grammar in GRAMMARS.values()] == ["right", "left", None]
    assert side(GRAMMARS["right"], TEXT[:3]) is None


def test_a_full_stop_that_is_attached_high_hides_nothing():
    grammar = gt.from_nltk(f"T -> S '.' [1.0]\n{RULES['right']}{WORDS}")
    assert side(grammar, [gt.Sentence((*each.words, ".")) for each in TEXT]) == "right"


def test_it_is_reported_unless_brackets_or_the_user_ask_for_it():
    settings = {"init": GRAMMARS["left"], "iterations": 1}
    with pytest.warns(gt.GrammarTorchWarning, match="purely left-branching"):
        gt.induce(TEXT, **settings)
    with warnings.catch_warnings(action="error", category=gt.GrammarTorchWarning):
        gt.induce(TEXT, allow_collapse=True, **settings)
        gt.induce(gt.baseline(TEXT, "left"), **settings)


@pytest.mark.parametrize(("allowed", "winner"), [(False, 1), (True, 0)])
def test_it_loses_to_a_less_likely_restart(allowed, winner, monkeypatch):
    starts = [GRAMMARS["right"], GRAMMARS["pairs"]]
    monkeypatch.setattr(RunInputs, "start", lambda _, at: gt.from_nltk(starts[at].to_nltk()))
    run = Run(
        TEXT,
        restarts=2,
        iterations=1,
        method="gradient",
        learning_rate=1e-9,
        allow_collapse=allowed,
    )
    run.inputs.vocabulary = starts[0].vocabulary
    run.fit()
    losses = {row["restart"]: row["loss"] for row in run.history}
    assert losses[0] < losses[1]
    assert run.result["restart"] == winner
