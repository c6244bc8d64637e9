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


def ladder(length):
    """Each symbol leads to the next, or to a word, and the last leads back to the first."""
    rules = [f"A{k} -> A{k + 1} [0.875] | 'w{k % 3}' [0.125]" for k in range(length)]
    return "\n".join([*rules, f"A{length} -> 'end' [0.5] | A0 [0.25] | A0 A2 [0.25]"])


def test_a_long_chain_has_a_few_links_for_each_rule():
    grammar = gt.from_nltk(ladder(3000))
    assert len(grammar.normal_form.chains.link_of) < 3 * 3000
    assert grammar.normal_form.entries.shape[1] < 3 * 3000


def test_a_long_chain_alone_parses():
    text = "".join(f"A{k} -> A{k + 1}\n" for k in range(2000)) + "A2000 -> 'a'"
    [parse] = gt.from_nltk(text).parse_all([["a"]], log_probabilities=True)
    assert (parse.log_probability, str(parse).count("(")) == (0, 2001)


def test_leaving_out_inner_symbols_changes_no_result(monkeypatch):
    text = ladder(20).replace("A9 -> A10 [0.875]", "A9 -> A10 [0.125] | A11 [0.75]")
    sentences, results = [["end"], ["w1"], ["w0", "end", "w2"]], []
    for longest in (99, 0):
        monkeypatch.setattr(unary_chains, "_MAX_LINKED_CHAIN", longest)
        grammar = gt.from_nltk(text)
        assert bool(grammar.normal_form.chains.inner_links.numel()) == (longest == 0)
        total = grammar.distribution(*grammar.encode(sentences)).log_partition
        (counts,) = torch.autograd.grad(total.sum(), grammar.log_weights)
        best = grammar.weights(best_trees=True)
        start = int(best.root.argmax()) - len(grammar.symbols)
        trees = list(map(str, grammar.parse_all(sentences)))
        results.append((trees, (total, counts, best.emissions[:, start])))
    assert results[0][0] == results[1][0]
    torch.testing.assert_close(results[0][1], results[1][1])


def test_a_long_rule_takes_room_in_proportion_to_its_length():
    words = [f"'w{k % 7}'" for k in range(20_000)]
    grammar = gt.from_nltk("S -> " + " \\\n".join(words))
    assert sum(map(len, set(grammar.symbols))) < 30 * len(words)
    assert len(set(grammar.symbols)) == len(grammar.symbols)


def test_long_rules_that_share_an_ending_keep_their_weights():
    ending = ["x", "y"] * 35
    quoted = " ".join(map(repr, ending))
    grammar = gt.from_nltk(f"S -> 'a' 'b' {quoted} [0.25] | 'c' 'a' 'a' {quoted} [0.75]")
    [parse] = grammar.parse_all([["a", "b", *ending]], log_probabilities=True)
    assert parse.log_probability == pytest.approx(np.log(0.25))
    assert parse.sentence.brackets == ((0, 72, "S"),)
