"""EM for a user's model, and variational Bayes."""

import itertools
import math

import pytest
import torch
from torch.distributions import Dirichlet, kl_divergence

import grammar_torch as gt
from grammar_torch.errors import ConfigError
from grammar_torch.grammar.cfg.estimation import Multinomials, variational_weights
from grammar_torch.training.data.loader import Batch
from grammar_torch.training.modules.estimation import expected_counts
from tests.grammar import own_models as own
from tests.grammar.own_models import CORPUS, VOCABULARY

QUIET = {"progress": False, "tolerance": 0}


class Counting(gt.Grammar):
    """Low-rank rules that are no table of ours, with the M step written out."""

    def __init__(self, vocabulary):
        super().__init__(vocabulary, ["A", "B", "T0", "T1"])
        shapes = {"left": (4, 2), "right": (4, 2), "emit": (len(vocabulary), 2), "root": (4,)}
        self.tables = torch.nn.ParameterDict(
            {name: torch.randn(shape).log_softmax(0) for name, shape in shapes.items()}
        )

    def forward(self, tokens, lengths):
        own = self.tables
        return own["emit"][tokens], gt.LowRankRules(None, own["left"], own["right"]), own["root"]

    def reestimate(self, rules, emissions, root):
        counts = {"left": rules.left, "right": rules.right, "emit": emissions, "root": root}
        for name, part in counts.items():
            self.tables[name].copy_((part / part.sum(0)).log())


def losses(run):
    run.fit()
    return [row["loss"] for row in run.history]


def never_rises(values):
    return all(b <= a + 1e-5 for a, b in itertools.pairwise(values)) and values[-1] < values[0]


@pytest.mark.parametrize("method", [None, "stepwise"])
def test_a_model_with_its_own_m_step_trains_by_em(method):
    run = gt.Run(CORPUS, grammar=Counting, method=method, restarts=1, iterations=6, **QUIET)
    assert never_rises(losses(run)) and run.inputs.stages[0].method == (method or "em")
    if method is None:
        report = gt.evaluate(run.grammar, CORPUS)
        assert run.result["loss"] == pytest.approx(report.bracketed_cross_entropy, rel=1e-5)


@pytest.mark.parametrize("parent", [gt.PCFG, gt.SparsePCFG])
def test_the_counts_of_a_changed_table_are_those_of_its_own_distribution(parent):
    grammar, examples = own.changed(own.InForward, parent), gt.CorpusDataModule(CORPUS).examples
    scores, counts = expected_counts(grammar, Batch(examples))
    leaves = [table.detach().requires_grad_() for table in grammar.tables()]
    tokens, lengths = grammar.pad([example.token_ids for example in examples])
    wanted = gt.ParseDistribution(
        *(leaves[0][tokens], grammar.chart_rules(leaves[1]), leaves[2], lengths),
        brackets=[sentence.spans for sentence in CORPUS],
        span_scores=own.by_width(grammar.own, tokens),
    ).log_partition
    torch.testing.assert_close(scores, wanted)
    torch.testing.assert_close(tuple(counts), torch.autograd.grad(wanted.sum(), leaves))


def test_an_inherited_m_step_is_used_only_when_asked_and_only_if_it_trains_everything():
    grammar = own.changed(own.InForward, gt.PCFG)
    assert gt.Run(CORPUS, init=grammar).inputs.stages[0].method == "gradient"
    with pytest.raises(ConfigError, match="never train the parameter own"):
        gt.induce(CORPUS, init=grammar, method="em")
    grammar.own.requires_grad_(False)
    assert never_rises(losses(gt.Run(CORPUS, init=grammar, method="em", iterations=4, **QUIET)))


def test_variational_weights_are_those_of_the_dirichlet_posterior():
    counts = torch.tensor([3.0, 0.0, 7.0, 1.5, 0.5, 2.0], dtype=torch.float64)
    present = torch.tensor([0.0, 0, -math.inf, 0, 0, 0])
    rules = Multinomials(
        present, counts, lambda c: (c.view(2, 3).T / c.view(2, 3).sum(1)).T.flatten(), print
    )
    log_weights, kl = variational_weights(rules, 0.4, 0.0)
    posteriors = [Dirichlet(counts[:2] + 0.4), Dirichlet(counts[3:] + 0.4)]
    priors = [Dirichlet(torch.full((n,), 0.4, dtype=torch.float64)) for n in (2, 3)]
    assert kl == pytest.approx(float(sum(map(kl_divergence, posteriors, priors))))
    torch.manual_seed(0)
    sampled = torch.cat([q.sample((100_000,)).log().mean(0) for q in posteriors])
    torch.testing.assert_close(log_weights[present == 0], sampled, atol=0.03, rtol=0)
    assert log_weights[2] == -math.inf


def test_with_one_tree_for_each_sentence_the_bound_is_the_evidence():
    grammar = gt.from_nltk("S -> A A [1.0]\nA -> 'a' [0.5] | 'b' [0.5]")
    corpus = gt.Corpus.from_tokens([["a", "a"], ["a", "b"]])
    run = gt.Run(corpus, init=grammar, variational=True, pseudo_count=1, iterations=2, **QUIET)
    evidence = math.factorial(3) / math.factorial(5)  # The integral of p³ (1 - p).
    assert losses(run)[-1] == pytest.approx(-math.log2(evidence) / 4)
    assert "cross_entropy" not in run.result
    assert run.grammar.log_probabilities([["a", "a"]]).exp().item() == pytest.approx((4 / 6) ** 2)


def test_the_bound_never_falls_and_resumes_exactly(tmp_path, no_curves):
    settings = dict(nonterminals=3, restarts=1, variational=True, pseudo_count=0.05, **QUIET)
    whole = gt.Run(CORPUS, iterations=8, **settings)
    assert never_rises(losses(whole))
    gt.induce(CORPUS, iterations=3, out=tmp_path, **settings)
    resumed = gt.induce(CORPUS, iterations=8, out=tmp_path, resume=True)
    assert torch.equal(resumed.rules, whole.grammar.rules)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "Give pseudo_count"),
        ({"pseudo_count": 1, "method": "gradient"}, "needs the method em"),
        ({"pseudo_count": 1, "init": Counting(VOCABULARY)}, "plain table"),
    ],
)
def test_variational_bayes_is_refused_where_it_would_do_nothing(settings, message):
    with pytest.raises(ConfigError, match=message):
        gt.induce(CORPUS, variational=True, **settings)


def test_em_serves_a_neural_grammar_and_tables_in_buffers():
    given = []

    class Noting(gt.NeuralPCFG):
        def reestimate(self, rules, emissions, root):
            given.append(float(root.sum()))

    class InBuffers(Counting):
        def __init__(self, vocabulary):
            super().__init__(vocabulary)
            tables = {name: part.detach() for name, part in self.tables.items()}
            del self.tables
            self.tables = tables

    gt.induce(CORPUS, 2, grammar=Noting, sizes={"embedding": 4}, restarts=1, iterations=1)
    assert given == [pytest.approx(len(CORPUS))]
    assert never_rises(losses(gt.Run(CORPUS, grammar=InBuffers, restarts=1, iterations=3, **QUIET)))
