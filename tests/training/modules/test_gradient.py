import math

import pytest
import torch
from pytorch_lightning import Callback, Trainer

from grammar_torch.chart import ParseDistribution
from grammar_torch.corpus import Corpus
from grammar_torch.corpus.palindromes import palindromes
from grammar_torch.errors import CorpusError, GrammarError, GrammarTorchWarning, TrainingError
from grammar_torch.grammar import evaluate, load_grammar
from grammar_torch.grammar.tools.toy_treebank import toy_treebank
from grammar_torch.training import CorpusDataModule, GradientModule, Run, induce
from tests.training.reference import QUIET, OwnGrammar, assert_same_grammar, toy_corpus

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")


class Penalised(OwnGrammar):
    def forward(self, tokens, lengths):
        return *super().forward(tokens, lengths), 0.5 * lengths


@pytest.mark.parametrize(
    ("kind", "objective"),
    [(OwnGrammar, "likelihood"), (OwnGrammar, "conditional"), (Penalised, "likelihood")],
)
def test_the_loss_is_the_objective_in_bits_per_token(kind, objective):
    corpus = toy_corpus(12).filter_length(2)
    data, grammar = CorpusDataModule(corpus), kind(4)
    nats = 0.5 * corpus.token_count if kind is Penalised else 0.0
    for sentence in corpus:
        tokens = torch.tensor([data.vocabulary.encode(sentence.words)])
        potentials = [part.detach() for part in OwnGrammar.forward(grammar, tokens, None)]
        nats -= ParseDistribution(*potentials, brackets=[sentence.spans]).log_partition.item()
        if objective == "conditional":
            nats += ParseDistribution(*potentials).log_partition.item()
    trainer = Trainer(max_epochs=1, **QUIET)
    trainer.fit(GradientModule(grammar, objective=objective), data)
    logged = trainer.callback_metrics
    assert logged["loss"] == pytest.approx(nats / corpus.token_count / math.log(2), rel=1e-5)
    assert ("cross_entropy" in logged) == (objective == "likelihood")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda given: given[:2], "must return"),
        (lambda given: (*given, torch.tensor(1.0)), "each sentence its own"),
        (lambda given: (*given, given[0][:, :1, 0]), "each sentence its own"),
    ],
)
def test_a_module_that_returns_something_else_is_refused(spoil, message):
    grammar = OwnGrammar(4)
    grammar.register_forward_hook(lambda _module, _arguments, given: spoil(given))
    with pytest.raises(GrammarError, match=message):
        Trainer(**QUIET).fit(GradientModule(grammar), CorpusDataModule(toy_corpus(5)))


def test_a_frozen_grammar_is_refused():
    module = GradientModule(OwnGrammar(4).requires_grad_(False))
    with pytest.raises(GrammarError, match="no weights to train"):
        Trainer(**QUIET).fit(module, CorpusDataModule(toy_corpus(5)))


def test_a_mixed_precision_trainer_may_clip_the_gradients():
    module = GradientModule(OwnGrammar(4))
    trainer = Trainer(max_epochs=1, precision="bf16-mixed", gradient_clip_val=1e-3, **QUIET)
    trainer.fit(module, CorpusDataModule(toy_corpus(5).filter_length(2)))
    assert module.progress.updates == 1


def test_gradients_reach_the_likelihood_of_em_on_the_palindromes():
    corpus = palindromes(60).filter_length(max_length=8)
    em = Run(corpus, nonterminals=5, restarts=12, iterations=30)
    em.fit()
    start = em.inputs.start(em.result["restart"])
    gradient = Run(corpus, init=start, method="gradient", iterations=120, report_every=120)
    gradient.fit()
    assert gradient.result["loss"] == pytest.approx(em.result["loss"], abs=0.05)


def test_conditional_training_after_em_gives_no_language_model(tmp_path):
    corpus = toy_corpus(30)
    stages = [{"iterations": 3}, {"objective": "conditional", "iterations": 6}]
    run = Run(corpus, nonterminals=3, restarts=2, stages=stages, out=tmp_path)
    run.fit()
    first, second = ([row for row in run.history if row["stage"] == n] for n in (1, 2))
    assert second[-1]["loss"] < second[0]["loss"] < first[-1]["loss"]
    assert not any("cross_entropy" in name for row in second for name in row)
    before = evaluate(load_grammar(tmp_path / "stage-1.safetensors"), corpus)
    gap = before.bracketed_cross_entropy - before.cross_entropy
    assert second[0]["loss"] == pytest.approx(gap, abs=1e-5)
    assert evaluate(load_grammar(tmp_path / "grammar.safetensors"), corpus).cross_entropy is None
    with pytest.raises(CorpusError, match="learns from brackets"):
        Run(corpus.with_brackets("none"), stages=stages)


def test_early_stopping_keeps_the_best_validated_weights():
    corpus, valid = toy_corpus(8), toy_corpus(20, seed=5)
    settings = {"nonterminals": 4, "method": "gradient", "learning_rate": 0.3}
    run = Run(corpus, valid=valid, patience=2, iterations=60, **settings)
    run.fit()
    best = min(run.history, key=lambda row: row["valid_loss"])
    assert run.result is best
    assert len(run.history) == best["iteration"] + 2
    assert_same_grammar(run.grammar, induce(corpus, iterations=best["iteration"], **settings))


@pytest.mark.parametrize("value", [math.nan, -math.inf])
def test_a_loss_that_is_not_finite_stops_the_run_and_names_the_batch(tmp_path, value):
    class Poison(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            if module.position() == (1, 2):
                module.grammar.emissions.data.fill_(value)

    settings = {"nonterminals": 3, "method": "gradient", "batch_size": 4, "iterations": 2}
    with pytest.raises(TrainingError, match=r"batch 3 of iteration 2, <Batch of sentence \d"):
        induce(toy_corpus(20), callbacks=[Poison()], out=tmp_path, checkpoint_seconds=0, **settings)
    assert load_grammar(tmp_path / "grammar.safetensors").emissions.isfinite().all()
    resumed = induce(toy_corpus(20), out=tmp_path, resume=True)
    assert_same_grammar(resumed, induce(toy_corpus(20), **settings))


def test_a_sentence_that_the_rules_never_allowed_is_counted_and_left_out():
    data = CorpusDataModule(Corpus.from_tokens([["a"], ["a", "a"], ["a"]]), batch_size=1)
    module = GradientModule(OwnGrammar(2))
    with pytest.warns(GrammarTorchWarning, match="2 sentence.* no derivation"):
        Trainer(max_epochs=2, **QUIET).fit(module, data)
    assert all(parameter.isfinite().all() for parameter in module.parameters())


@pytest.mark.usefixtures("no_curves")
@pytest.mark.parametrize(
    ("kind", "objective"), [("simple", "likelihood"), ("neural", "conditional")]
)
def test_a_run_whose_scores_explode_stops_and_saves_its_grammar(kind, objective, tmp_path):
    settings = {"restarts": 1, "iterations": 4, "learning_rate": 1e3, "objective": objective}
    with pytest.raises(TrainingError, match=r"(?i)lower the learning rate"):
        induce(toy_treebank(30), 4, grammar=kind, out=tmp_path / "run", **settings)
    assert (tmp_path / "run/grammar.safetensors").exists()
