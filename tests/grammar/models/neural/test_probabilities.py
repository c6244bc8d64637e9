import math

import numpy as np
import pytest
import torch

from grammar_torch.chart import ParseDistribution
from grammar_torch.corpus import Vocabulary
from grammar_torch.errors import GrammarError, LimitError
from grammar_torch.grammar import NeuralPCFG, load_grammar
from grammar_torch.grammar.models.neural import compound
from tests.grammar.models.neural.small import CLASSES, SHARED_RULES, small

SENTENCES = [list("abca"), ["b"], list("ca"), list("bbacb")]
BRACKETS = [[(1, 3)], [], [], [(0, 2), (2, 5)]]


def dense(rules):
    """Probabilities `[N, S, S]`, by the papers' formulas."""
    if isinstance(rules, torch.Tensor):
        return rules.exp()
    if rules.head is None:
        return torch.einsum("ba,ca->abc", rules.left.exp(), rules.right.exp())
    return torch.einsum("ar,br,cr->abc", rules.head.exp(), rules.left.exp(), rules.right.exp())


def by_listing_trees(grammar, sentence, brackets=()):
    """log P(sentence), as a sum over each of its trees in turn."""
    terms, rules, root = grammar(*grammar.encode([sentence]))
    rules = dense(rules).reshape(2, 5, 5)

    def trees(i, j):
        if j - i == 1:
            yield torch.cat([torch.zeros(2), terms[0, i].exp()])
        elif not any(i < k < j < m or k < i < m < j for k, m in brackets):
            for split in range(i + 1, j):
                for left in trees(i, split):
                    for right in trees(split, j):
                        yield torch.cat([rules @ right @ left, torch.zeros(3)])

    return sum(root.exp().flatten() @ tree for tree in trees(0, len(sentence))).log()


@pytest.mark.parametrize("kind", CLASSES)
@pytest.mark.parametrize("mixed", [False, True])
def test_each_symbols_rules_sum_to_one(kind, mixed):
    grammar = small(kind)
    with torch.autocast("cpu", enabled=mixed):
        terms, rules, root = grammar(*grammar.encode(["abc", "cab"]))
    for total in (terms.exp().sum(1), dense(rules).sum((-2, -1)), root.exp().sum(-1)):
        torch.testing.assert_close(total, torch.ones_like(total))


@pytest.mark.parametrize("kind", CLASSES)
@pytest.mark.parametrize("brackets", [None, BRACKETS])
def test_a_padded_batch_and_its_gradients_match_listing_the_trees(kind, brackets):
    grammar = small(kind).double()
    found = grammar.distribution(*grammar.encode(SENTENCES), brackets).log_partition
    pairs = zip(SENTENCES, brackets or [()] * 4, strict=True)
    listed = torch.stack([by_listing_trees(grammar, *pair) for pair in pairs])
    torch.testing.assert_close(found, listed)
    weights = list(grammar.parameters())
    gradients = [torch.autograd.grad(scores.sum(), weights) for scores in (found, listed)]
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("kind", SHARED_RULES)
def test_scoring_follows_the_weights_as_they_change(kind):
    grammar = small(kind).double()
    before = grammar.log_probabilities(SENTENCES)
    grammar.embeddings.data.normal_()
    after = grammar.log_probabilities(SENTENCES)
    assert not torch.allclose(before, after)
    torch.testing.assert_close(
        after, torch.stack([by_listing_trees(grammar, s) for s in SENTENCES])
    )


@pytest.mark.parametrize("kind", CLASSES)
def test_an_unseen_token_is_the_unknown_one_or_has_no_derivation(kind):
    scores = small(kind).log_probabilities([["a", "z"], ["a", "c"]])
    assert scores[0] == -math.inf and scores[1].isfinite()
    scores = small(kind, Vocabulary.build(["ab"])).log_probabilities([["a", "z"], ["a", "<unk>"]])
    assert scores[0].isfinite() and scores[0] == pytest.approx(float(scores[1]))


@pytest.mark.parametrize("kind", CLASSES)
def test_a_saved_grammar_scores_and_parses_the_same(kind, tmp_path):
    grammar = small(kind)
    grammar.save(tmp_path / "g.safetensors")
    loaded = load_grammar(tmp_path / "g.safetensors")
    assert repr(loaded) == repr(grammar)
    assert torch.equal(loaded.log_probabilities(SENTENCES), grammar.log_probabilities(SENTENCES))
    assert loaded.parse_all(SENTENCES) == grammar.parse_all(SENTENCES)


def test_the_compound_bound_matches_quadrature_and_lies_below_the_likelihood():
    grammar = small("compound").double().requires_grad_(False)
    points, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(80))
    weights /= weights.sum()
    tokens, lengths = grammar.encode(["abca"] * len(points))
    q = grammar.encoder(tokens, lengths)
    mean, deviation = float(q.mean[0]), float(q.stddev[0])

    def log_likelihood(z):
        return ParseDistribution(*grammar.given(z[:, None], tokens)).log_partition

    kl = (mean**2 + deviation**2 - 1) / 2 - math.log(deviation)
    bound = float(weights @ log_likelihood(mean + deviation * points)) - kl
    draws = grammar.train().log_probability(*grammar.encode(["abca"] * 4000))
    error = float(draws.std()) / math.sqrt(len(draws))
    assert float(draws.mean()) == pytest.approx(bound, abs=4 * error)
    assert bound + 4 * error < (weights @ log_likelihood(points).exp()).log()


def test_the_compound_bound_subtracts_the_kl_in_closed_form():
    grammar = small("compound", latent=2).requires_grad_(False)
    for name, weights in grammar.named_parameters():
        if "of_latent" in name or name == "encoder.moments.weight":
            weights.zero_()
    grammar.encoder.moments.bias.copy_(torch.tensor([2.0, 0.0, 0.0, math.log(4)]))
    batch = grammar.encode(SENTENCES)
    gaps = grammar.distribution(*batch).log_partition - grammar.log_probability(*batch)
    assert gaps.tolist() == pytest.approx([2 + 1.5 - math.log(2)] * 4, abs=1e-5)


def test_the_compound_bound_does_not_depend_on_the_batch(monkeypatch):
    grammar = small("compound").double()
    together = grammar.log_probabilities(SENTENCES)
    alone = torch.cat([grammar.log_probabilities([sentence]) for sentence in SENTENCES])
    torch.testing.assert_close(together, alone)
    monkeypatch.setattr(compound, "_EMISSIONS_AT_ONCE", 1)
    torch.testing.assert_close(grammar.log_probabilities(SENTENCES[::-1]), together.flip(0))


@pytest.mark.parametrize("kind", CLASSES)
@pytest.mark.parametrize("name", ["nonterminals", "preterminals", "embedding"])
def test_bad_sizes_are_refused_by_name(kind, name):
    for size in (0, -1, 2.5, "3", True):
        with pytest.raises(GrammarError, match=f"size {name} is {size!r}"):
            small(kind, **{name: size})
    with pytest.raises(LimitError, match="smaller sizes"):
        small(kind, **{name: 10**13})


def test_preterminals_and_rank_follow_the_nonterminals():
    grammar = small("low-rank", nonterminals=5, preterminals=None, rank=None)
    assert grammar.sizes == {"nonterminals": 5, "preterminals": 10, "embedding": 8, "rank": 10}
    with pytest.raises(LimitError, match="low-rank"):
        NeuralPCFG(grammar.vocabulary, 500, embedding=2)
