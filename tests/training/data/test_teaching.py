import math
import shutil
from pathlib import Path

import pytest
import torch

import grammar_torch as gt
from grammar_torch.training import CorpusDataModule, Run
from grammar_torch.training.data.loader import TEACHER, Batch
from grammar_torch.training.modules.likelihoods import log_likelihoods
from tests.grammar.examples import RAW, all_trees, text

LINES = text("a b b a", "b a a b a", "a a b b")
LEFT = gt.from_nltk("S -> S W [0.5] | W W [0.5]\nW -> 'a' [0.5] | 'b' [0.5]")
RIGHT_TREES = gt.baseline(LINES, "right")
SMALL = {"nonterminals": 2, "restarts": 1, "iterations": 2, "min_count": 1, "progress": False}
NEURAL = {"sizes": {"embedding": 8}, "learning_rate": 0.05}


def teacher_scores(example):
    return getattr(example.seen.extras.get(TEACHER), "values", None)


@pytest.mark.parametrize("brackets", [(), (gt.Bracket(1, 3),)])
@pytest.mark.parametrize("conditional", [False, True])
def test_the_objective_is_that_of_enumeration(brackets, conditional):
    sentence = gt.Sentence(LINES[0].words, None, brackets)
    data = CorpusDataModule([sentence], teachers=[LEFT, RIGHT_TREES], focus=2)
    grammar = gt.PCFG.random(data.vocabulary, 2, seed=0)
    mean = {(0, 4): 1, (0, 3): 0.5, (0, 2): 0.5, (1, 4): 0.5, (2, 4): 0.5, (1, 3): 0}
    trees = all_trees(grammar.productions(), sentence.words)
    total = sum(
        weight * math.exp(sum(2 * (mean[span] - 1) for span in set(own) & mean.keys()))
        for weight, _, own in trees
        if not brackets or (1, 3) in own
    )
    expected = math.log(total / (sum(tree[0] for tree in trees) if conditional else 1))
    found = log_likelihoods(grammar, Batch(data.examples), conditional=conditional)
    assert found.item() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "kind",
    [
        {"grammar": "table"},
        {"grammar": "table", "method": "stepwise", "iterations": 50},
        {"grammar": "neural", **NEURAL},
        {"grammar": "low-rank", **NEURAL},
        {"grammar": "simple", **NEURAL},
        {"grammar": "compound", **NEURAL, "sizes": {"embedding": 8, "latent": 2, "encoder": 2}},
        {"grammar": "contextual", "objective": "conditional", "learning_rate": 0.05},
        {"grammar": "encoder", "nonterminals": None, "learning_rate": 0.01, "min_batches": 2},
    ],
    ids=lambda kind: kind["grammar"],
)
def test_every_kind_follows_its_teacher(kind, request):
    settings = SMALL | {"iterations": 15, "focus": 8, "report_spans": 0} | kind
    if kind["grammar"] == "encoder":
        settings["encoder"] = request.getfixturevalue("tiny_encoder")
        settings["sizes"] = {"hidden": 16, "depth": 1}
    # The two teachers share no phrase but the whole sentence, which F1 leaves out.
    for teacher, wanted in [(RIGHT_TREES, RIGHT_TREES), (LEFT, gt.baseline(LINES, "left"))]:
        parses = gt.induce(LINES, teacher=[teacher], **settings).parse_all(LINES, decode="mbr")
        assert gt.unlabelled_f1(wanted, [parse.sentence for parse in parses]).corpus_f1 > 66


def test_the_text_is_scored_without_the_teacher():
    run = Run(LINES, teacher=LEFT, **SMALL)
    bits = -run.fit().log_probabilities(LINES).sum().item() / 13 / math.log(2)
    assert run.result["text_cross_entropy"] == pytest.approx(bits, abs=1e-4)
    assert run.result["loss"] > bits


def test_trees_are_matched_by_their_words_whatever_their_order_and_punctuation():
    trees = [
        gt.Sentence(("c", "-LRB-", "d", "e"), tuple("WXYZ"), (gt.Bracket(0, 3),)),
        gt.Sentence(("a", "b", "c"), None, (gt.Bracket(1, 3),)),
    ]
    with pytest.warns(gt.GrammarTorchWarning, match="1 of the 3 training .* being 'f f'"):
        data = CorpusDataModule(text("a , b c .", "c ( d e", "f f"), teachers=[trees], focus=1)
    first, second, third = map(teacher_scores, data.examples)
    assert (first[2, 4], first[0, 3], second[0, 3], second[2, 4], third) == (0, -1, 0, -1, None)


def test_files_of_trees_and_of_grammars_teach_as_the_objects_do(cli, tmp_path):
    gt.write_corpus(LINES, tmp_path / "text.txt", "text")
    gt.write_corpus(RIGHT_TREES, tmp_path / "trees", "penn")
    LEFT.save(tmp_path / "left")
    outcome = cli(
        *("train", tmp_path / "text.txt", "--out", tmp_path / "run", "--nonterminals", 2),
        *("--teacher", tmp_path / "trees", "--teacher", tmp_path / "left", "--teacher", "prior"),
        *("--restarts", 1, "--iterations", 2, "--min-count", 1),
    )
    assert outcome.status == 0
    assert "It follows 3 teachers" in outcome.err
    found = gt.load_grammar(tmp_path / "run")
    expected = gt.induce(LINES, teacher=[RIGHT_TREES, LEFT, gt.TextPrior.from_text(LINES)], **SMALL)
    torch.testing.assert_close(found.state_dict(), expected.state_dict())
    assert found.prior is None


def test_a_prior_teaches_is_kept_and_sees_no_brackets():
    grammar = gt.induce(RAW, prior=True, heads="final", **SMALL)
    assert (grammar.prior.heads, grammar.decoder) == ("final", "mbr")
    assert "," not in grammar.vocabulary
    taught = gt.induce(RAW, teacher=grammar.prior, **SMALL)
    blind = gt.induce(gt.baseline(RAW, "left"), prior=True, heads="final", brackets="none", **SMALL)
    untaught = gt.induce(RAW, prior=True, focus=0, **SMALL)
    torch.testing.assert_close(grammar.state_dict(), taught.state_dict())
    torch.testing.assert_close(grammar.state_dict(), blind.state_dict())
    assert not torch.allclose(grammar.rules, untaught.rules)


def test_a_run_trains_its_teachers_first_and_resumes(tmp_path):
    settings = SMALL | {"prior": True, "teacher": [{}, {"grammar": "neural", **NEURAL}]}
    grammar = gt.induce(RAW, out=tmp_path, **settings)
    teachers = [gt.load_grammar(tmp_path / f"teacher-{number}") for number in (1, 2)]
    assert [each.kind for each in teachers] == ["table", "neural"]
    first = gt.induce(RAW, seed=1000, prior=True, **SMALL)
    torch.testing.assert_close(teachers[0].state_dict(), first.state_dict())
    student = gt.induce(RAW, **settings | {"teacher": gt.Ensemble(teachers)})
    torch.testing.assert_close(grammar.state_dict(), student.state_dict(), atol=1e-4, rtol=0)

    shutil.rmtree(tmp_path / "teacher-2")  # As if it had been stopped after the first teacher.
    for name in ("grammar", "checkpoint"):
        (tmp_path / f"{name}.safetensors").unlink()
    resumed = gt.induce(RAW, out=tmp_path, resume=True)
    torch.testing.assert_close(resumed.state_dict(), grammar.state_dict())


@pytest.mark.parametrize(
    ("teacher", "complaint"),
    [
        ([{"nonterminal": 3}], "teacher 1: There is no setting 'nonterminal'"),
        (["prior", {"grammar": "nueral"}], "teacher 2: .* Did you mean 'neural'"),
        ([{"corpus": "other.txt"}], "teacher 1: corpus holds for the whole run"),
        ([{"tokenise": True}], "teacher 1: tokenise holds for the whole run"),
        ([{"max_length": 1}], "teacher 1: No sentence is within"),
        ("", "A teacher is blank"),
        ([3], "of type int. Give a grammar"),
        ([LINES], "no brackets to teach"),
        ([gt.baseline(RAW, "left")], "no tree with the words of 3 of the 3"),
        ("priors", "priors: no such file.*\nA teacher is `prior`"),
        (["prior", RIGHT_TREES[0]], "one Sentence. Give .* one Corpus"),
    ],
)
def test_a_bad_teacher_is_refused(teacher, complaint):
    with pytest.raises(gt.GrammarTorchError, match=complaint):
        gt.induce(LINES, teacher=teacher, **SMALL)


def test_a_parsers_file_is_read_with_its_failures_and_as_the_corpus_is(tmp_path, recwarn):
    trees = "(())\n(S (NP (N я) (N b)) (-NONE- *) (V c))\n(NOPARSE)\n(UH d)\n(S (N a)\n"
    (tmp_path / "trees").write_bytes(trees.encode("koi8-r"))
    reading = {"teacher": tmp_path / "trees", "encoding": "koi8-r", "skip_bad": True}
    inputs = Run(text("я b c", "d"), **reading, **SMALL).inputs
    recwarn.clear()
    scores = teacher_scores(inputs.data(inputs.stages[0]).examples[0])
    assert (scores[0, 2], scores[1, 3], len(recwarn)) == (0, -3, 0)


def test_an_encoder_and_another_kind_teach_each_other(tiny_encoder):
    encoder = {"grammar": "encoder", "encoder": tiny_encoder}
    (teacher,) = Run(RAW, prior=True, teacher=encoder, **SMALL).teacher_runs.values()
    assert [*teacher.inputs.teachers.values()] == [teacher.inputs.prior]
    (teacher,) = Run(RAW, teacher={"grammar": "table"}, **encoder).teacher_runs.values()
    assert teacher.inputs.stages[0].method == "em"


def test_a_saved_config_finds_its_teachers_and_can_drop_its_prior(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LEFT.save("left")
    Run(LINES, teacher={"teacher": Path("left")}, **SMALL).settings.save("nested.yaml")
    Run(LINES, prior=True, **SMALL).settings.save("prior.yaml")
    monkeypatch.chdir(tmp_path.parent)
    teacher = Run(LINES, config=tmp_path / "nested.yaml").teacher_runs[1]
    assert teacher.inputs.teachers[1].productions() == LEFT.productions()
    assert not Run(LINES, config=tmp_path / "prior.yaml", prior=False).inputs.teachers


def test_brackets_do_not_make_a_very_long_sentence_cheap_to_teach():
    trees = gt.baseline(text("a b " * 300), "right")
    Run(trees, prior=True, focus=0, **SMALL)
    with pytest.raises(gt.GrammarTorchError, match="has 600 tokens"):
        Run(trees, prior=True, **SMALL)


def test_an_overwrite_that_is_stopped_among_the_teachers_resumes_as_itself(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    settings = SMALL | {"teacher": [{}, {}]}
    earlier = gt.induce(LINES, out=tmp_path, **settings)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Run, "_run_stages", interrupt)
        gt.induce(LINES, seed=1, out=tmp_path, overwrite=True, **settings)
    torch.testing.assert_close(gt.load_grammar(tmp_path).state_dict(), earlier.state_dict())
    resumed = gt.induce(LINES, out=tmp_path, resume=True)
    expected = gt.induce(LINES, seed=1, **settings)
    torch.testing.assert_close(resumed.state_dict(), expected.state_dict())
