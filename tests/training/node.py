"""What each torchrun node runs: the command, and then more work in the same script."""

import sys

import pytest
from pytorch_lightning import Trainer

from grammar_torch.cli.main import main
from grammar_torch.grammar import PCFG
from grammar_torch.training import CorpusDataModule, EMModule, GradientModule, Run
from tests.training.reference import QUIET, assert_same_grammar, toy_corpus

assert main(sys.argv[1:]) == 0

corpus = toy_corpus(9)
sizes = {"nonterminals": 3, "embedding": 4, "hidden": 4}
settings = {"objective": "conditional", "batch_size": 4, "iterations": 2}
second = Run(corpus, valid=corpus, grammar="contextual", sizes=sizes, **settings)
second.fit()

data = CorpusDataModule(corpus)
together, alone = (EMModule(PCFG.random(data.vocabulary, 3), pseudo_count=1) for _ in range(2))
Trainer(max_epochs=1, accelerator="cpu", strategy="ddp", num_nodes=2, **QUIET).fit(together, data)

if second.processes.leads:
    # The group still stands, but this Trainer works alone, on every sentence.
    trainer = Trainer(max_epochs=1, accelerator="cpu", **QUIET)
    trainer.fit(alone, data)
    assert_same_grammar(together.grammar, alone.grammar, 1e-6)

    # Each process has its own running statistics, and the score is that of the kept ones.
    kept = GradientModule(second.grammar, objective="conditional")
    (scores,) = trainer.validate(kept, data, verbose=False)
    assert scores["valid_loss"] == pytest.approx(second.result["valid_loss"], abs=1e-6)
