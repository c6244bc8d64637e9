import math

import pytest
import torch

from grammar_torch.corpus import Vocabulary
from grammar_torch.errors import GrammarError, LimitError
from grammar_torch.grammar import PCFG, from_nltk, generate, to_nltk_text
from grammar_torch.grammar.cfg.productions import by_parent
from tests.grammar.examples import all_trees

AB = Vocabulary("ab")


def totals(grammar):
    groups = by_parent(grammar.productions()).values()
    return [sum(rule.probability for rule in group) for group in groups]


def test_a_random_grammar_is_seeded_normalised_and_half_lexical():
    grammar = PCFG.random(AB, 4, seed=3)
    assert grammar.rules.equal(PCFG.random(AB, 4, seed=3).rules)
    assert not grammar.rules.equal(PCFG.random(AB, 4, seed=4).rules)
    assert grammar.rules.exp().sum((1, 2)).tolist() == pytest.approx([0.5] * 4)
    assert grammar.emissions.exp().sum(0).tolist() == pytest.approx([0.5] * 4)
    assert grammar.root.exp().tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize(
    "grammar",
    [PCFG.random(AB, 2), PCFG.random(AB, 2, any_start=True), PCFG.with_preterminals(AB, 2)],
)
def test_probabilities_are_sums_over_all_trees(grammar):
    sentences = [list("abba"), list("b"), list("ab")]
    expected = [sum(t[0] for t in all_trees(grammar.productions(), s)) for s in sentences]
    assert min(expected) > 0
    assert grammar.log_probabilities(sentences).exp().tolist() == pytest.approx(expected, rel=1e-4)


def test_the_second_start_gives_each_terminal_one_preterminal():
    lexical = [str(r) for r in PCFG.with_preterminals(AB, 3).productions() if r.is_lexical]
    assert lexical == ["X3 -> 'a'", "X4 -> 'b'"]


def test_reestimation_divides_counts_by_their_parents_total():
    grammar = PCFG.random(AB, 2)
    unused = grammar.rules[1].clone()
    with torch.no_grad():
        grammar.rules[0, 1, 1] = -math.inf
    rules, emissions = torch.zeros(2, 2, 2), torch.tensor([[3.0, 0], [0, 0]])
    rules[0, 0, 1] = 1
    grammar.reestimate(rules, emissions, torch.tensor([4.0, 0]), floor=1e-9)
    assert grammar.rules[0].exp().flatten().tolist() == pytest.approx(
        [1e-9, 0.25, 1e-9, 0], 1e-5, 0
    )
    assert grammar.emissions[:, 0].exp().tolist() == pytest.approx([0.75, 1e-9], 1e-5, 0)
    assert torch.allclose(grammar.rules[1], unused, atol=1e-6)
    grammar.reestimate(rules, emissions, torch.zeros(2), pseudo_count=1)
    assert (9 * grammar.rules[0].exp()).flatten().tolist() == pytest.approx([1, 2, 1, 0])
    assert grammar.root.exp().tolist() == [1, 0]


def test_gradient_steps_leave_a_pcfg():
    grammar = PCFG.with_preterminals(AB, 2)
    optimiser = torch.optim.SGD(grammar.parameters(), lr=1)
    (-grammar.log_probability(*grammar.encode(["aab", "b"])).sum()).backward()
    assert all(parameter.grad.isfinite().all() for parameter in grammar.parameters())
    optimiser.step()
    assert totals(grammar) == pytest.approx([1] * 5, abs=1e-5)


def test_free_weights_export_as_a_pcfg_with_the_same_odds_between_trees():
    grammar = PCFG.random(AB, 3, any_start=True)
    grammar.is_language_model = False
    with torch.no_grad():
        grammar.rules += 2 + torch.randn(3, 3, 3, generator=torch.Generator().manual_seed(0))
    assert totals(grammar) == pytest.approx([1] * 4)
    exported = from_nltk(to_nltk_text(grammar))
    ours, theirs = (
        g.distribution(*g.encode(["abbab"])).span_marginals for g in (grammar, exported)
    )
    assert torch.allclose(ours, theirs.float(), atol=1e-5)
    for refused in (lambda: generate(exported), lambda: grammar.log_probabilities([["a"]])):
        with pytest.raises(GrammarError, match="trained conditionally"):
            refused()


def test_bad_sizes_are_refused():
    with pytest.raises(GrammarError, match="at least 1"):
        PCFG.random(AB, 0)
    with pytest.raises(LimitError, match="fewer symbols"):
        PCFG.random(AB, 5000)
    with pytest.raises(GrammarError, match=r"emissions \[2, T\]"):
        PCFG(AB, torch.zeros(2, 2, 2), torch.zeros(3, 2), torch.zeros(2))


@pytest.mark.parametrize("floor", [0.0, 1e-3])
def test_unused_and_empty_symbols_survive_reestimation_and_normalising(floor):
    grammar = PCFG.with_preterminals(Vocabulary("ab"), 3)
    with torch.no_grad():
        grammar.rules[2] = -math.inf
    before = grammar.rules.detach().clone()
    counts = [torch.ones_like(table) for table in (grammar.rules, grammar.emissions, grammar.root)]
    counts[0][1] = 0
    grammar.reestimate(*counts, floor=floor)
    assert torch.allclose(grammar.rules[0].exp(), torch.tensor(1 / 25))
    assert torch.allclose(grammar.rules[1:], before[1:], atol=1e-5)
    assert torch.equal(grammar.emissions.exp(), torch.eye(2))

    with torch.no_grad():
        grammar.rules[1] += 200  # Past what float32 can exponentiate.
    rules = grammar.weights().rules
    assert torch.allclose(rules[1:], before[1:], atol=1e-4)
    rules[0, 0, 0].backward()
    assert grammar.rules.grad.isfinite().all()
