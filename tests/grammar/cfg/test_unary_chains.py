import gzip
import random

import numpy as np
import pytest
import torch
from scipy.sparse.csgraph import shortest_path

import grammar_torch as gt
from grammar_torch.grammar.cfg import unary_chains


@pytest.mark.parametrize("listed", [False, True])
def test_chains_are_the_inverse_and_the_shortest_paths(listed, monkeypatch):
    monkeypatch.setattr(unary_chains, "_MAX_DENSE_SYMBOLS", 0 if listed else 99)
    monkeypatch.setattr(unary_chains, "_SPARSE_COST", 0)
    chance, size = random.Random(0), 12
    edges = chance.sample([(a, b) for a in range(size) for b in range(size)], 22)
    weights = torch.tensor([chance.uniform(0.05, 0.25) for _ in edges], dtype=torch.float64)
    steps = np.zeros((size, size))
    steps[tuple(zip(*edges, strict=True))] = weights.numpy()
    chains = unary_chains.UnaryChains([(a, b, k) for k, (a, b) in enumerate(edges)])
    assert bool(chains.joins.numel()) == listed

    places = tuple(zip(*chains.link_of, strict=True))
    costs = -np.log(steps, where=steps > 0, out=np.zeros_like(steps))
    np.testing.assert_allclose(chains(weights)[1:], np.linalg.inv(np.eye(size) - steps)[places])
    np.testing.assert_allclose(chains(weights, True)[1:], np.exp(-shortest_path(costs))[places])
    assert torch.autograd.gradcheck(chains, weights.requires_grad_())


@pytest.mark.filterwarnings("ignore:No rule rewrites")
def test_command_talk_parses_exactly_the_sentences_that_have_a_parse(data):
    text = gzip.decompress((data / "grammars/commandtalk.cfg.gz").read_bytes()).decode("latin-1")
    lines = (data / "grammars/commandtalk_sentences.txt").read_text("latin-1").splitlines()
    listed = [line.split(" : ") for line in lines if line[:1].isdigit()]
    parses = gt.from_nltk(text).parse_all([words.split() for _, words in listed], fallback=False)
    assert [not parse.failure for parse in parses] == [count != "0" for count, _ in listed]
    assert sum(not parse.failure for parse in parses) == 150
