import itertools
import math

import pytest
import torch

import grammar_torch as gt
from grammar_torch.errors import ConfigError
from grammar_torch.training.data.labels import LabelSymbols
from grammar_torch.training.data.loader import Batch
from grammar_torch.training.modules.estimation import expected_counts
from grammar_torch.training.modules.likelihoods import log_likelihoods

BRACKETS = [[(0, 4, "S"), (0, 2, "NP"), (0, 2, "Lower")], [(1, 3, None), (0, 1, "NP")]]
CORPUS = gt.Corpus.from_tokens([list("abba"), list("bab")], BRACKETS)
SETS = {"S": [0], "NP": ["X1", 2]}
ALLOWED = [{(0, 4): {0}, (0, 2): {1, 2}}, {(1, 3): {0, 1, 2}, (0, 1): {1, 2}}]
TREES = gt.toy_treebank(30)


def derivations(tables, ids, start, end, symbol):
    """Yield the log weight of each subtree, and the symbol of each of its spans."""
    if end - start == 1:
        yield tables.emissions[ids[start], symbol], {(start, end): symbol}
    for split, left, right in itertools.product(range(start + 1, end), range(3), range(3)):
        for (a, first), (b, second) in itertools.product(
            derivations(tables, ids, start, split, left),
            derivations(tables, ids, split, end, right),
        ):
            yield tables.rules[symbol, left, right] + a + b, {(start, end): symbol} | first | second


def enumerated(tables, example, allowed):
    ids = example.token_ids
    weights = [
        tables.root[symbol] + weight
        for symbol in range(3)
        for weight, nodes in derivations(tables, ids, 0, len(ids), symbol)
        if all(nodes.get(span) in symbols for span, symbols in allowed.items())
    ]
    return torch.stack(weights).logsumexp(0)


def test_likelihoods_and_counts_are_those_of_the_trees_with_the_right_symbols():
    data = gt.CorpusDataModule(CORPUS)
    grammar, batch = gt.PCFG.random(data.vocabulary, 3, any_start=True), Batch(data.examples)
    labels, tables = LabelSymbols(grammar.symbols, SETS), grammar.tables()
    wanted = torch.stack(
        [enumerated(tables, *pair) for pair in zip(data.examples, ALLOWED, strict=True)]
    )
    torch.testing.assert_close(log_likelihoods(grammar, batch, labels=labels), wanted)
    counts = expected_counts(grammar, batch, labels)[1]
    torch.testing.assert_close(tuple(counts), torch.autograd.grad(wanted.sum(), tables))
    ratio = wanted - grammar.log_probabilities(CORPUS).float()
    found = log_likelihoods(grammar, batch, conditional=True, labels=labels)
    torch.testing.assert_close(found, ratio)
    for penalty, limit in ((0.0, wanted - ratio), (50.0, wanted)):
        found = log_likelihoods(grammar, Batch(data.examples, penalty), labels=labels)
        torch.testing.assert_close(found, limit)


@pytest.mark.parametrize(
    "settings",
    [
        {"restarts": 1, "iterations": 8},
        {"restarts": 1, "iterations": 8, "start": "preterminals"},
        {"grammar": "neural", "sizes": {"embedding": 16}, "learning_rate": 0.05, "batch_size": 6},
    ],
    ids=["em", "preterminals", "gradient"],
)
def test_a_random_start_learns_the_labels_and_keeps_their_names(settings, tmp_path, no_curves):
    gt.induce(TREES, 8, labelled=True, out=tmp_path, progress=False, **{"iterations": 5} | settings)
    parses = gt.load_grammar(tmp_path).parse_all(TREES, respect_brackets=True, decode="viterbi")
    gold = {(at, *b) for at, tree in enumerate(TREES) for b in tree.brackets if b.end - b.start > 1}
    found = {(at, *b) for at, parse in enumerate(parses) for b in parse.sentence.brackets}
    assert len(gold & found) > 0.9 * len(gold)


def test_a_treebank_grammar_is_a_fixed_point_of_labelled_em():
    grammar = gt.treebank_grammar(TREES)
    run = gt.Run(
        TREES, init=grammar, labelled=True, annotation="full", iterations=2, progress=False
    )
    torch.testing.assert_close(run.fit().log_weights, grammar.log_weights, atol=1e-6, rtol=0)
    assert run.result["no_derivation"] == 0


def test_only_a_full_tree_keeps_the_labels_symbols_off_its_other_spans():
    flat = gt.Corpus.from_tokens([list("abc")], [[(0, 3, "S")]])
    for annotation, allowed in (("full", [False, True]), ("partial", [True, True])):
        examples = gt.CorpusDataModule(flat, annotation=annotation).examples
        labels = LabelSymbols(["S", "X"], {})
        labels.read(flat)
        scores = labels.span_scores(examples, math.inf)[0].isfinite()
        assert scores[0, 2].tolist() == allowed and scores[0, 1].all()
        assert scores[0, 3].tolist() == [True, False]


def test_a_label_names_its_subcategories():
    assert LabelSymbols(["NP_0", "VP", "NP_1", "NPS"], {}).by_label["NP"] == [0, 2]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"labelled": True, "nonterminals": 2}, "Give at least"),
        ({"label_symbols": {"NP": ["X99"]}}, "no symbol, for the label NP"),
        ({"label_symbols": {"NP": [99]}}, "from 0 to 14"),
        ({"label_symbols": {"np": [1]}}, "name none of the symbols"),
        ({"labelled": True, "brackets": "none"}, "needs the brackets"),
    ],
)
def test_labels_that_cannot_count_are_refused_before_training(settings, message):
    with pytest.raises(ConfigError, match=message):
        gt.Run(TREES, **settings)


def test_labels_without_symbols_are_reported():
    with pytest.warns(gt.GrammarTorchWarning, match="The labels PP, S"):
        run = gt.Run(TREES, label_symbols={"NP": [1]}, restarts=1, iterations=1, progress=False)
        run.fit()
    assert math.isfinite(run.result["loss"])
