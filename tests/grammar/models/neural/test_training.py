import json
import math
from pathlib import Path

import nltk
import pytest
import torch
from pytorch_lightning import Trainer

from grammar_torch.corpus import Preprocessing, Vocabulary, read_corpus
from grammar_torch.grammar import evaluate, load_grammar
from grammar_torch.training import CorpusDataModule, GradientModule, Settings, induce
from grammar_torch.training.restarts.starts import random_grammar
from tests.grammar.models.neural.small import CLASSES, sizes, small

CONFIGS = Path(__file__).parents[4] / "configs"
SHAPES = {
    "left": "(S (NP (D the) (N {})) (V {}))",
    "right": "(S (D the) (VP (N {}) (V {})))",
}


def treebank(folder, shape="left"):
    path = folder / f"{shape}.mrg"
    trees = [SHAPES[shape].format(n, v) for n in ("cat", "dog") for v in ("ran", "sat")]
    path.write_text("\n".join(trees * 2))
    return path


@pytest.mark.filterwarnings("ignore:::pytorch_lightning")
@pytest.mark.parametrize("kind", CLASSES)
def test_a_default_trainer_fits_validates_tests_and_predicts(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    corpus = read_corpus(treebank(tmp_path), terminals="words")
    data = CorpusDataModule(corpus, corpus, batch_size=2)
    grammar = small(kind, data.vocabulary)
    before = evaluate(grammar, corpus).cross_entropy
    module, trainer = GradientModule(grammar, learning_rate=0.02), Trainer(max_epochs=3)
    trainer.fit(module, datamodule=data)
    report = evaluate(grammar, corpus)
    assert report.cross_entropy < before
    (valid,) = trainer.validate(module, datamodule=data)
    (test,) = trainer.test(module, datamodule=data)
    assert valid["valid_cross_entropy"] == pytest.approx(report.cross_entropy, rel=1e-5)
    assert test["test_accuracy"] == pytest.approx(report.bracketing_accuracy)
    predicted = [tree for batch in trainer.predict(module, datamodule=data) for tree in batch]
    assert predicted == [parse.sentence for parse in grammar.parse_all(corpus)]


@pytest.mark.parametrize("kind", CLASSES)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("objective", ["likelihood", "conditional"])
def test_the_brackets_decide_which_trees_the_same_text_gets(kind, shape, objective, tmp_path):
    corpus = read_corpus(treebank(tmp_path, shape), terminals="words")
    options = {"objective": objective, "iterations": 6, "batch_size": 2, "learning_rate": 0.03}
    grammar = induce(corpus, 3, grammar=kind, sizes=sizes(kind), report_spans=0, **options)
    report = evaluate(grammar, corpus)
    assert report.sentence_f1 == 100
    assert (report.cross_entropy is None) == (objective == "conditional")


@pytest.mark.parametrize("kind", CLASSES)
@pytest.mark.usefixtures("no_curves")
def test_every_command_takes_a_grammar_trained_from_its_config(kind, cli, tmp_path):
    trees, out = treebank(tmp_path), tmp_path / "run"

    def printed(*words):
        status, text, errors = cli(*words)
        assert status == 0, errors
        return text

    printed(
        *("train", trees, "--valid", trees, "--config", CONFIGS / f"{kind}-pcfg.yaml"),
        *("--nonterminals", 2, "--sizes", json.dumps(sizes(kind)), "--iterations", 1, "--out", out),
    )
    grammar = load_grammar(out)
    assert type(grammar) is CLASSES[kind] and grammar.sizes == {"nonterminals": 2} | sizes(kind)

    text = tmp_path / "text.txt"
    text.write_text("The cat sat .\ncat\nthe 2 zebras ran\n")
    for decoder in ("mbr", "viterbi"):
        lines = printed("parse", out, text, "--decode", decoder).splitlines()
        leaves = [" ".join(nltk.Tree.fromstring(line).leaves()) for line in lines]
        assert leaves == text.read_text().splitlines() and "NOPARSE" not in "".join(lines)

    scores = json.loads(printed("evaluate", out, trees, "--json"))
    nats = -float(grammar.log_probabilities(read_corpus(trees)).sum())
    assert scores["perplexity_with_end"] == pytest.approx(math.exp(nats / (8 * 4)), rel=1e-5)
    assert scores["likelihood_is_bound"] == (kind == "compound")
    assert json.loads(printed("show", out, "--json"))["symbols"].keys() == {*grammar.symbols}
    assert len(printed("generate", out, "--count", 3).splitlines()) == 3
    printed("prune", out, "--top-lexical", 2, "--out", tmp_path / "pruned.safetensors")


@pytest.mark.parametrize("kind", CLASSES)
def test_the_configs_build_and_the_published_sizes_are_the_defaults(kind):
    vocabulary = Vocabulary(["a"])
    with torch.device("meta"):
        published, craft = (
            random_grammar(Settings.create(CONFIGS / name), vocabulary, Preprocessing(), 0)
            for name in (f"{kind}-pcfg.yaml", f"craft-{kind}.yaml")
        )
        assert repr(published) == repr(CLASSES[kind](vocabulary))
    assert craft.kind == kind


@pytest.mark.parametrize("kind", CLASSES)
def test_a_large_penalty_trains_as_hard_brackets_do(kind, tmp_path):
    corpus = read_corpus(treebank(tmp_path), terminals="words")
    options = {"grammar": kind, "sizes": sizes(kind), "iterations": 2, "precision": "64-true"}
    hard, soft = (induce(corpus, 2, bracket_penalty=nats, **options) for nats in (None, 50.0))
    torch.testing.assert_close(soft.log_probabilities(corpus), hard.log_probabilities(corpus))
