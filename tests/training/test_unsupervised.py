from dataclasses import replace

import pytest
import torch

import grammar_torch as gt
from grammar_torch.errors import ConfigError, CorpusError, GrammarError, GrammarTorchWarning
from grammar_torch.grammar.prior.cues import ROUND_WEIGHTS
from grammar_torch.training import Run, Settings
from tests.grammar.examples import text

# One full stop is tagged as a noun, so that a run which read the tags would keep it.
ODD = gt.Sentence(("dogs", ".", "ran"), ("NNS", "NN", "VBD"), (gt.Bracket(0, 3, "S"),))
TREES = [*gt.toy_treebank(30), ODD]
WORDS = [gt.Sentence(each.words) for each in TREES]
QUICK = {"iterations": 1, "min_batches": 3, "progress": False, "allow_collapse": True}
SMALL = QUICK | {"nonterminals": 3, "sizes": {"preterminals": 4, "embedding": 8}}


def test_trees_and_their_words_give_the_same_weights(tmp_path):
    gt.write_corpus(TREES, tmp_path / "trees.mrg", "penn")
    gt.write_corpus(WORDS, tmp_path / "words.txt", "text")
    first, second = (
        gt.induce(tmp_path / name, config="unsupervised", **SMALL)
        for name in ("trees.mrg", "words.txt")
    )
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)
    assert first.prior.as_json() == second.prior.as_json()
    assert first.prior.weights == ROUND_WEIGHTS


def test_grammars_and_parsers_teach_each_other_in_turn():
    runs = [Settings.create("unsupervised-encoder", encoder="another/encoder")]
    while teachers := runs[-1].teachers_to_train():
        runs += teachers.values()
    assert [run.grammar for run in runs] == ["encoder", "neural"] * 2
    assert (runs[-1].prior, runs[-1].teacher) == (False, ("prior",))
    assert replace(runs[-1], seed=0, prior=True, teacher=()) == Settings.create("unsupervised")
    parsers = [replace(run, seed=0, prior=True, teacher=()) for run in runs[::2]]
    assert parsers == [parsers[0]] * 2
    assert parsers[0].encoder == "another/encoder"


def test_the_encoder_reads_the_marks_that_its_chart_drops(tiny_encoder, tmp_path):
    grammar = Settings.create("unsupervised-encoder").teacher[0] | SMALL
    parser = grammar["teacher"][0] | QUICK | {"teacher": [grammar | {"teacher": ["prior"]}]}
    teacher = grammar | {"teacher": [parser]}
    settings = QUICK | {"encoder": tiny_encoder, "teacher": [teacher], "sizes": {"hidden": 8}}
    trained = gt.induce(TREES, config="unsupervised-encoder", out=tmp_path, **settings)
    assert not (trained.tags or trained.labels.names)
    lines = text("the dog , saw the cat .", "the dog saw the , cat .")
    loaded = gt.load_grammar(tmp_path)
    early, late = ([b.probability for b in each.brackets] for each in loaded.confidences(lines))
    assert len(early) == len(late) == 4
    assert early != pytest.approx(late)
    assert loaded.parse_all(lines) == trained.parse_all(lines)
    assert loaded.parse(lines[0].words).leaves() == [*lines[0].words]
    assert loaded.prior.weights["is a chunk"] == [5]
    with pytest.raises(ConfigError, match="with labels stores no prior"):
        Run(TREES, grammar="encoder", encoder=tiny_encoder, prior=True)


def test_one_flag_fits_the_prior_to_a_few_trees(cli, tmp_path):
    words, trees, out = tmp_path / "words.txt", tmp_path / "few.mrg", tmp_path / "run"
    gt.write_corpus(WORDS, words, "text")
    gt.write_corpus(TREES[:10], trees, "penn")
    train = "train", words, "--prior", "--iterations", 1, "--restarts", 1, "--out", out
    assert cli(*train, "--prior-trees", trees).status == 0
    plain = gt.TextPrior.from_text(WORDS)
    assert gt.load_grammar(out).prior.weights == plain.fitted_to(TREES[:10]).weights
    gt.write_corpus(TREES[10:20], trees, "penn")
    assert "prior_trees" in cli("train", "--resume", "--out", out).err
    assert "no trees" in cli(*train, "--overwrite", "--prior-trees", words).err
    with pytest.warns(GrammarTorchWarning, match="prior_trees goes unused"):
        Run(WORDS, prior_trees=trees)


@pytest.mark.filterwarnings("ignore:There is no teacher")
@pytest.mark.parametrize("config", ["raw-text", "unsupervised"])
def test_punctuation_is_dropped_without_the_prior_too(config):
    grammar = gt.induce(WORDS, config=config, prior=False, **SMALL)
    assert grammar.prior is None
    assert "." not in grammar.vocabulary


def test_words_only_refuses_a_run_that_needs_what_it_discards():
    for needs in ({"terminals": "tags"}, {"labelled": True}):
        with pytest.raises(ConfigError, match="words_only discards"):
            Run(TREES, words_only=True, **needs)
    only_tags = [replace(tree, words=("_",) * len(tree)) for tree in TREES]
    with pytest.raises(CorpusError, match="Every word of the corpus is '_'"):
        Run(only_tags, config="unsupervised")


def test_a_run_says_what_it_discards_and_what_it_chooses_by(cli, tmp_path):
    gt.write_corpus(TREES, trees := tmp_path / "trees.mrg", "penn")
    flags = "--words-only", "--prior", "--monitor", "agreement", "--iterations", 1, "--restarts", 1
    said = cli("train", trees, *flags, "--out", tmp_path / "run").err
    assert "discards the corpus's brackets" in said
    assert "agrees most with its teachers" in said


def test_a_run_with_a_prior_resumes_under_a_config_that_spells_out_drop_punctuation(tmp_path):
    settings = SMALL | {"config": "raw-text", "restarts": 1, "out": tmp_path}
    Run(WORDS, drop_punctuation=False, **settings).fit()
    run = Run(WORDS, resume=True, **settings | {"iterations": 2})
    run.fit()
    assert [row["iteration"] for row in run.history] == [1, 2]


def test_an_encoder_that_learned_from_words_takes_a_labeller(cli, tiny_encoder, tmp_path):
    words, trees, labelled = (tmp_path / name for name in ("w.txt", "t.mrg", "l.safetensors"))
    gt.write_corpus(WORDS, words, "text")
    gt.write_corpus(TREES[:30], trees, "penn")
    flags = "--grammar", "encoder", "--encoder", tiny_encoder, "--prior", "--min-batches", 1
    trained = cli("train", words, *flags, "--iterations", 1, "--out", tmp_path / "run")
    assert trained.status == 0
    assert "partly bracketed" not in trained.err
    assert cli("label", tmp_path / "run", trees, "--out", labelled).status == 0
    parse, lone = gt.load_grammar(labelled).parse_all([WORDS[0], gt.Sentence(("Ada",))])
    assert parse.sentence.tags[:-1] == TREES[0].tags[:-1]
    assert lone.sentence.words == ("Ada",)
    assert lone.sentence.brackets[0].label in {b.label for tree in TREES for b in tree.brackets}


def test_reads_punctuation_is_true_or_false(tiny_encoder):
    with pytest.raises(GrammarError, match="reads_punctuation is 'no'"):
        gt.EncoderGrammar(tiny_encoder, reads_punctuation="no")
