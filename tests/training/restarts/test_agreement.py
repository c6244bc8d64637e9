import pytest

import grammar_torch as gt
from grammar_torch.errors import ConfigError, GrammarTorchWarning
from grammar_torch.training import CorpusDataModule, Run
from grammar_torch.training.restarts.agreement import Agreement
from tests.grammar.examples import text

TREES = gt.toy_treebank(40)
WORDS = [gt.Sentence(each.words) for each in TREES]
QUICK = {"nonterminals": 3, "progress": False, "tolerance": 0, "monitor": "agreement"}


def test_it_is_the_mean_f1_against_the_teachers_trees():
    lines = text("a b b a", "b a a b a", "a a b b a b")
    left = gt.from_nltk("S -> S W [0.5] | W W [0.5]\nW -> 'a' [0.5] | 'b' [0.5]")
    teachers = [gt.baseline(lines, side) for side in ("left", "right", "right")]
    data = CorpusDataModule(lines, teachers=teachers, focus=2, vocabulary=left.vocabulary)
    assert Agreement(data.examples, 2).of(left) == pytest.approx(100 / 3)
    other = gt.PCFG.random(left.vocabulary, 3, seed=1)
    own = [parse.sentence for parse in other.parse_all(lines, decode="mbr")]
    expected = sum(gt.unlabelled_f1(trees, own).sentence_f1 for trees in teachers) / 3
    assert Agreement(data.examples, 2).of(other) == pytest.approx(expected, abs=1e-4)


def test_a_run_keeps_the_start_and_the_pass_that_agree_best(tmp_path):
    settings = QUICK | {"teacher": [TREES], "focus": 0.1, "restarts": 3, "iterations": 6}
    run = Run(WORDS, out=tmp_path, merged_starts=0, allow_collapse=True, **settings)
    grammar = run.fit()
    best = max(run.history, key=lambda row: row["agreement"])
    assert best["loss"] > min(row["loss"] for row in run.history)
    assert run.result == best
    examples = run.inputs.data(run.inputs.stages[0]).examples
    assert Agreement(examples, 0.1).of(grammar) == pytest.approx(best["agreement"])
    assert "agreement" in (tmp_path / "metrics.csv").read_text()


def test_a_sweep_chooses_by_it_without_held_out_sentences():
    settings = QUICK | {"prior": True, "restarts": 1, "iterations": 20, "nonterminals": None}
    result = gt.sweep(WORDS, seeds=2, grid={"nonterminals": [1, 8]}, **settings)
    assert result.best_settings == {"nonterminals": 8}
    with pytest.warns(GrammarTorchWarning, match="focus"):  # A higher one would always win.
        gt.sweep(WORDS, seeds=1, grid={"focus": [1, 2]}, **settings)


def test_without_a_teacher_the_loss_chooses():
    with pytest.warns(GrammarTorchWarning, match="no teacher to agree with"):
        run = Run(WORDS, restarts=1, iterations=1, allow_collapse=True, **QUICK)
    run.fit()
    assert "agreement" not in run.result
    with pytest.raises(ConfigError, match="Give it as monitor"):
        gt.sweep(WORDS, choose_by="agreement", prior=True)


def test_it_is_measured_on_long_sentences_if_there_are_no_others():
    lines = text("a b " * 21)
    left = gt.from_nltk("S -> S W [0.5] | W W [0.5]\nW -> 'a' [0.5] | 'b' [0.5]")
    teachers = [gt.baseline(lines, "left")]
    data = CorpusDataModule(lines, teachers=teachers, focus=2, vocabulary=left.vocabulary)
    assert Agreement(data.examples, 2).of(left) == pytest.approx(100)


@pytest.mark.parametrize(
    ("lines", "focus", "reason"),
    [(text("a b .", "b a ."), 1, "only one tree"), (WORDS, 0, "Raise focus")],
)
def test_with_nothing_to_agree_on_the_warning_says_why(lines, focus, reason):
    with pytest.warns(GrammarTorchWarning, match=reason):
        run = Run(lines, prior=True, focus=focus, **QUICK)
    assert run.inputs.stages[0].monitor == "valid_loss"


def test_a_sweep_warns_that_other_tokens_give_another_agreement():
    settings = QUICK | {"prior": True, "restarts": 1, "iterations": 1, "allow_collapse": True}
    with pytest.warns(GrammarTorchWarning, match="differ in their protocol"):
        gt.sweep(WORDS, seeds=1, grid={"protocol": ["none", "kim-2019"]}, **settings)
