import json
from dataclasses import replace

import nltk
import numpy as np
import pytest
from scipy.optimize import minimize

from grammar_torch.chunking import candidates, load_chunker, train_chunker
from grammar_torch.chunking.ranking import _logistic_regression
from grammar_torch.corpus import Bracket, Corpus, Sentence, read_corpus
from grammar_torch.errors import (
    ConfigError,
    CorpusError,
    GrammarTorchWarning,
    LimitError,
    ModelFileError,
)
from grammar_torch.files.storage import load_model, save_model
from tests.chunking.reference import corpus, sentence

OPTIONS = [
    {},
    {"frequent_words": 9},
    {"learn_weights": True},
    {"learn_weights": True, "frequent_words": 9},
]


def test_a_new_pattern_is_pieced_together_from_two_old_ones():
    chunker = train_chunker(corpus("v [ d j j n n ] v", "v [ d j n s ] v"), context=1)
    explanation = chunker.explain(["v", "d", "j", "j", "n", "s", "v"], 1, 6)
    assert explanation.verdict == "chosen"
    assert [tile.text for tile in explanation.best_cover] == ["v [ d j j n", "j n s ] v"]
    assert chunker.count("v [ d j") == (2, 2)
    assert chunker.count("n ]") == (1, 3)


def test_explanations_give_the_reason_for_a_refusal():
    chunker = train_chunker(corpus("[ <b> c ] d", "[ <b> c ] d", "[ <b> ] e"), threshold=0.3)
    tokens = ["<b>", "c", "d"]
    lost = chunker.explain(tokens, 0, 1)
    assert lost.rivals == (Bracket(0, 2),)
    assert "lost to span (0, 2)" in str(lost)
    assert "<b>" not in lost._repr_html_()
    assert "no cover" in chunker.explain(tokens, 1, 3).verdict
    with pytest.raises(ConfigError, match="does not fit 3 tokens"):
        chunker.explain(tokens, 2, 4)
    with pytest.raises(ConfigError, match="this chunker's"):
        chunker.explain(tokens, 0, 1, "VP")


@pytest.mark.parametrize("options", OPTIONS)
def test_explanations_agree_with_decisions(toy, toy_test, options):
    chunker = train_chunker(toy, **options)
    for span in chunker.chunk(toy_test[0]).brackets:
        explanation = chunker.explain(toy_test[0], span.start, span.end)
        assert explanation.span == span and explanation.chosen and explanation.best_cover
        assert (explanation.probability or 1) > chunker.settings.threshold
        json.dumps(explanation.as_dict(), allow_nan=False)


@pytest.mark.parametrize("learn_weights", [False, True])
def test_words_tell_apart_what_tags_cannot(toy, toy_test, learn_weights):
    by_tags = train_chunker(toy, learn_weights=learn_weights).evaluate(toy_test)
    by_words = train_chunker(toy, learn_weights=learn_weights, frequent_words=9).evaluate(toy_test)
    assert by_tags.by_label["NP"].f1 == 100
    assert by_tags.by_label["SBAR"].f1 < 80
    assert by_words.by_label["SBAR"].f1 > 90


def test_logistic_regression_finds_the_optimum():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(4, 300))
    truth = rng.normal(size=4) @ inputs + rng.logistic(size=300) > 0

    def loss(weights):
        return np.logaddexp(0, (1 - 2 * truth) * (weights @ inputs)).sum() + weights @ weights / 2

    fitted = _logistic_regression([(inputs[:, :99], truth[:99]), (inputs[:, 99:], truth[99:])])
    assert fitted == pytest.approx(minimize(loss, np.zeros(4)).x, abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"learn_weights": True}])
def test_settings_change_without_retraining(toy, toy_test, options):
    changed = train_chunker(toy, context=1, **options).with_settings(context=4, threshold=0.45)
    fresh = train_chunker(toy, context=4, threshold=0.45, **options)
    assert changed.chunk_corpus(toy_test) == fresh.chunk_corpus(toy_test)
    assert changed.explain(toy_test[0], 0, 1) == fresh.explain(toy_test[0], 0, 1)


def test_batches_do_not_change_the_result(toy, toy_test, monkeypatch):
    chunker = train_chunker(toy, threshold=0.4)
    together = chunker.chunk_corpus(toy_test)
    monkeypatch.setattr(candidates, "_BATCH_CELLS", 500)
    assert chunker.chunk_corpus(toy_test) == together
    assert len(chunker.chunk_corpus([])) == 0
    with pytest.raises(LimitError, match="Split it"):
        chunker.chunk(["NN"] * 2_000_000)


def test_unseen_tags_and_single_tokens(toy):
    chunker = train_chunker(toy)
    with pytest.warns(GrammarTorchWarning, match="1 of 4 tokens.*'QQ'"):
        assert chunker.chunk(["DT", "NN", "QQ", "NN"]).spans == [(0, 2)]
    assert chunker.chunk(["NN"]).brackets == (Bracket(0, 1, "NP"),)
    assert chunker.chunk(["CC"]).brackets == ()
    with pytest.raises(CorpusError, match="Give a list"):
        chunker.chunk("DT NN")


@pytest.mark.parametrize(("length", "expected"), [(1, 500), (500, 1)])
def test_a_run_of_equal_tags(length, expected):
    spans = [(start, start + length) for start in range(0, 500, length)]
    chunker = train_chunker(Corpus.from_tokens([["NN"] * 500], [spans]))
    found = chunker.chunk(["NN"] * 500).brackets
    assert len(found) == expected and [bracket[:2] for bracket in found] == spans


@pytest.mark.parametrize(
    ("brackets", "message"),
    [
        ([(0, 3), (1, 2)], r"a.txt:7: .*\(0, 3\) and .*\(1, 2\) are nested.*--pattern"),
        ([(0, 2), (0, 2)], "are nested"),
        ([(0, 2), (1, 3)], r"a.txt:7: .*\(0, 2\) and .*\(1, 3\) overlap"),
        ([(2, 4)], "does not fit"),
        ([], "no brackets"),
    ],
)
def test_bad_patterns_are_named(brackets, message):
    bad = Sentence(("a", "b", "c"), None, tuple(Bracket(*span) for span in brackets), "a.txt:7")
    with pytest.raises(CorpusError, match=message):
        train_chunker([bad])


@pytest.mark.parametrize(
    "options",
    [
        {"context": -1},
        {"context": 99},
        {"context": 1.5},
        {"threshold": 1},
        {"threshold": float("nan")},
        {"frequent_words": -1},
        {"frequent_words": 5},
        {"pattern": "np"},
        {"learn_weights": True},
    ],
)
def test_bad_settings(options):
    with pytest.raises(ConfigError):
        train_chunker(corpus("[ a ] b"), **options)


def test_labels_choose_what_is_learned_and_scored(toy, toy_test):
    assert list(train_chunker(toy, labels="NP").evaluate(toy_test).by_label) == ["NP"]
    assert list(train_chunker(toy).evaluate(toy_test, ["VP"]).by_label) == ["VP"]
    with pytest.raises(CorpusError, match="labels are NP, PP, SBAR, VP"):
        train_chunker(toy, labels=["np"])


def test_spans_alone_are_scored_if_one_side_has_no_labels():
    labelled, unlabelled = corpus("[NP a b ] c"), corpus("[ a b ] c")
    assert train_chunker(labelled, labels=["NP"]).evaluate(unlabelled).f1 == 100
    assert train_chunker(unlabelled).evaluate(labelled).f1 == 100


def test_the_root_of_an_nltk_chunk_tree_is_no_pattern():
    tree = nltk.chunk.tagstr2tree("[ the/DT dog/NN ] ran/VB")
    chunker = train_chunker(Corpus.from_trees([tree]))
    assert chunker.chunk(sentence("a/DT cat/NN sat/VB")).brackets == (Bracket(0, 2, "NP"),)


@pytest.mark.parametrize("options", OPTIONS)
def test_a_saved_chunker_decides_alike(toy, toy_test, tmp_path, options):
    chunker = train_chunker(toy, context=np.int64(2), labels=["NP", "PP"], **options)
    chunker.save(tmp_path / "c")
    loaded = load_chunker(tmp_path / "c")
    assert repr(loaded) == repr(chunker) and "context" in loaded._repr_html_()
    assert loaded.chunk_corpus(toy_test) == chunker.chunk_corpus(toy_test)
    assert loaded.explain(toy_test[0], 0, 1) == chunker.explain(toy_test[0], 0, 1)


@pytest.mark.parametrize("name", ["sizes", "patterns", "tokens", "words", "weights", "biases"])
def test_a_damaged_file_is_refused(toy, tmp_path, name):
    train_chunker(toy[:30], learn_weights=True, frequent_words=9).save(tmp_path / "c")
    arrays, metadata, version = load_model(tmp_path / "c", "chunker", 1)
    save_model(tmp_path / "c", "chunker", version, {**arrays, name: arrays[name][1:]}, metadata)
    with pytest.raises(ModelFileError, match="damaged"):
        load_chunker(tmp_path / "c")


def test_missing_words_are_noticed(toy):
    with pytest.warns(GrammarTorchWarning, match="words beside tags"):
        train_chunker(toy, frequent_words=9).chunk(replace(toy[0], words=toy[0].tags, tags=None))


@pytest.fixture(scope="module")
def base_np(data):
    return [read_corpus(data / f"base-np/{part}.txt") for part in ("train", "test")]


@pytest.mark.parametrize(
    ("options", "least"), [({}, 91.3), ({"learn_weights": True, "frequent_words": 500}, 92.5)]
)
def test_base_noun_phrases(base_np, options, least):
    train, test = base_np
    scores = train_chunker(train, **options).evaluate(test)
    assert scores.overall.gold == 12_335
    assert scores.f1 >= least


def test_patterns_learned_from_lines_of_tags_are_found_in_tagged_text():
    chunker = train_chunker(Corpus.from_tokens([["DT", "NN", "VBZ"]], [[(0, 2)]]))
    assert chunker.chunk(Sentence(("a", "bell", "rings"), ("DT", "NN", "VBZ"))).spans == [(0, 2)]
