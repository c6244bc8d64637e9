import json
from pathlib import Path

import pytest
import torch
from pytorch_lightning import Trainer

import grammar_torch as gt
from grammar_torch.corpus.palindromes import palindromes
from grammar_torch.grammar.models.neural.contextual import ContextualGrammar
from grammar_torch.training import CorpusDataModule, GradientModule

CONFIG = Path(__file__).parents[4] / "configs" / "wsj-best.yaml"
SIZES = {"embedding": 8, "hidden": 8}


def test_a_sentence_is_scored_alike_alone_and_in_a_padded_batch():
    grammar = ContextualGrammar(gt.Vocabulary(list("abc")), 3, **SIZES).eval()
    sentences = ["abcabca", "c", "bca"]
    together = grammar.distribution(*grammar.encode(sentences)).log_partition
    alone = [grammar.distribution(*grammar.encode([each])).log_partition for each in sentences]
    torch.testing.assert_close(together, torch.cat(alone))


def test_it_learns_brackets_that_depend_on_a_distant_token(cli, tmp_path):
    trees, out = tmp_path / "trees.mrg", tmp_path / "run"
    left = "(S (X (X (X (A _) (A _)) (A _)) (A _)) (L _))"
    right = "(S (A _) (X (A _) (X (A _) (X (A _) (R _)))))"
    trees.write_text("\n".join([left, right, "(S (A _))"] * 8))
    small = "--sizes", json.dumps(SIZES), "--batch-size", 4, "--learning-rate", 0.02
    assert cli("train", trees, "--config", CONFIG, *small, "--out", out).status == 0
    scores = json.loads(cli("evaluate", out, trees, "--json").out)
    assert scores["bracketing_accuracy"] == 100 and scores["cross_entropy"] is None
    assert "trained conditionally" in cli("generate", out).err


@pytest.mark.filterwarnings("ignore:::pytorch_lightning")
def test_a_default_trainer_runs_every_phase(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    corpus = palindromes(20, seed=0).filter_length(max_length=8)
    data = CorpusDataModule(corpus, corpus, batch_size=4)
    grammar = ContextualGrammar(data.vocabulary, 3, **SIZES)
    module, trainer = GradientModule(grammar, objective="conditional"), Trainer(max_epochs=1)
    trainer.fit(module, data)
    (valid,), (test,) = trainer.validate(module, data), trainer.test(module, data)
    expected = pytest.approx(gt.evaluate(grammar, corpus).bracketing_accuracy)
    assert valid["valid_accuracy"] == expected and test["test_accuracy"] == expected
    assert sum(map(len, trainer.predict(module, data))) == len(corpus)


def test_it_refuses_to_model_text():
    with pytest.raises(gt.GrammarTorchError, match="Set objective to conditional"):
        gt.induce(palindromes(5, seed=0), grammar="contextual")
