import pytest
import torch
from torch import nn

import grammar_torch as gt
from grammar_torch.errors import GrammarError
from grammar_torch.grammar.file_format import registry
from grammar_torch.testing import check_grammar
from tests.grammar.own_models import CORPUS, VOCABULARY, Small

OURS = {
    "table": lambda _: gt.PCFG.random(VOCABULARY, 3),
    "sparse": lambda _: gt.treebank_grammar(CORPUS),
    "treebank": lambda _: gt.induce(CORPUS, grammar="treebank", split=True, iterations=2).train(),
    "neural": lambda _: gt.NeuralPCFG(VOCABULARY, 2, embedding=4),
    "low-rank": lambda _: gt.LowRankPCFG(VOCABULARY, 2, embedding=4),
    "simple": lambda _: gt.SimplePCFG(VOCABULARY, 2, embedding=4),
    "compound": lambda _: gt.CompoundPCFG(VOCABULARY, 2, embedding=4, latent=2, encoder=4),
    "contextual": lambda _: gt.ContextualGrammar(VOCABULARY, 3, embedding=4, hidden=4),
    "encoder": lambda at: gt.EncoderGrammar.for_corpus(CORPUS, encoder=at, hidden=4),
    "tuned": lambda at: gt.EncoderGrammar.for_corpus(CORPUS, encoder=at, hidden=4, fine_tune=True),
    "ensemble": lambda _: gt.Ensemble([gt.PCFG.random(VOCABULARY, 3)]),
}


@pytest.mark.parametrize("kind", OURS)
def test_every_grammar_of_ours_passes(kind, tiny_encoder):
    kinds = registry.grammar_kinds().items()
    assert {name for name, cls in kinds if cls.__module__.startswith("grammar_torch.")} <= set(OURS)
    grammar, state = OURS[kind](tiny_encoder), torch.get_rng_state()
    check_grammar(grammar, CORPUS)
    assert grammar.training and torch.equal(state, torch.get_rng_state())
    assert all(weights.grad is None for weights in grammar.parameters())


def with_terms(change):
    def forward(self, tokens, lengths):
        terms, rules, root = Small.forward(self, tokens, lengths)
        return change(self, terms), rules, root

    return {"forward": forward}


def with_attribute(make, use):
    def constructor(self, vocabulary):
        Small.__init__(self, vocabulary)
        self.extra = make()

    return {"__init__": constructor, **with_terms(use)}


def ignoring_brackets(self, tokens, lengths, brackets=None, **constraints):
    return Small.distribution(self, tokens, lengths, **constraints)


def ignoring_mask(self, tokens, lengths, brackets=None, **constraints):
    return Small.distribution(self, tokens, lengths, brackets)


def another_model(self, tokens, lengths, brackets=None):
    return Small.log_probability(self, tokens, lengths)


def one():
    return nn.Parameter(torch.ones(()))


FAULTS = {
    "twice": with_terms(lambda _, terms: nn.functional.dropout(terms)),
    "padded batch": with_terms(lambda _, terms: terms + terms.mean(1, keepdim=True)),
    "in a padded batch": with_terms(lambda _, terms: terms - terms.mean(0)),
    "ignores its brackets": {"distribution": ignoring_brackets},
    "ignores its mask": {"distribution": ignoring_mask},
    "one way in log_probability": {"log_probability": another_model},
    "brackets in log_probability": {"log_probability": another_model, "likelihood_is_bound": True},
    "after precomputed": {"precomputed": lambda self, **_: Small(self.vocabulary)},
    "one model in training mode": with_terms(lambda self, terms: terms - int(self.training)),
    "no gradient for the parameter emit": with_terms(lambda _, terms: terms.detach()),
    "no gradient for the parameter extra": with_attribute(one, lambda _, terms: terms),
    "gradient of NaN": with_attribute(one, lambda self, terms: terms + (0 * self.extra).sqrt()),
    "would load as another model": with_attribute(
        lambda: torch.rand(2), lambda self, t: t + self.extra
    ),
    "NaN": with_terms(lambda _, terms: terms * torch.nan),
}


@pytest.fixture
def make(monkeypatch):
    monkeypatch.setattr(registry, "_KINDS", dict(registry._KINDS))
    return lambda methods: gt.register_grammar(
        type("Mine", (Small,), {"kind": "mine", "__module__": __name__, **methods})
    )(VOCABULARY)


@pytest.mark.parametrize("reason", FAULTS)
def test_a_fault_is_named(reason, make):
    with pytest.raises(GrammarError, match=reason):
        check_grammar(make(FAULTS[reason]), CORPUS)


def test_padding_is_tried_even_if_the_sentences_have_one_length(make):
    with pytest.raises(GrammarError, match="padded batch"):
        check_grammar(make(FAULTS["padded batch"]), [CORPUS[0]])


def test_dropout_and_a_parameter_of_the_objective_are_sound(make):
    noisy = with_attribute(one, lambda self, t: nn.functional.dropout(t, 0.1, self.training))
    check_grammar(
        make(noisy), CORPUS, lambda trees, batch: batch.grammar.extra - trees.log_partition
    )


def test_a_model_that_cannot_be_saved_fails():
    with pytest.raises(GrammarError, match="register_grammar"):
        check_grammar(Small(VOCABULARY), CORPUS)
