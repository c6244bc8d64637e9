from itertools import combinations, pairwise

import pytest
import torch

from grammar_torch.corpus.palindromes import palindrome_cross_entropy, palindromes
from grammar_torch.errors import ConfigError
from grammar_torch.grammar import load_grammar
from grammar_torch.grammar.models.rule_tables import RuleTables
from grammar_torch.training import Run, induce
from grammar_torch.training.restarts import starts
from grammar_torch.training.restarts.merged_start import best_merge, merge
from tests.training.reference import assert_same_grammar, toy_corpus

CORPUS = toy_corpus(12)
QUICK = {"nonterminals": 2, "restarts": 1, "merged_starts": 2, "iterations": 3, "tolerance": 0}


def random_counts(symbols, seed=0):
    generator = torch.Generator().manual_seed(seed)
    shapes = (symbols,) * 3, (7, symbols), (symbols,)
    rules, emissions, root = (torch.randn(shape, generator=generator).exp() for shape in shapes)
    return RuleTables(emissions, rules, root)


@pytest.mark.parametrize("symbol", range(4))
def test_the_halves_of_a_split_symbol_merge_back(symbol):
    counts = random_counts(4)
    split = torch.cat([torch.eye(4), torch.zeros(4, 1)], 1)
    split[symbol, symbol], split[symbol, 4] = 0.3, 0.7
    rules = torch.einsum("abc,ax,by,cz->xyz", counts.rules, split, split, split)
    wide = RuleTables(counts.emissions @ split, rules, counts.root @ split)
    torch.testing.assert_close(merge(wide, symbol, 4), counts)


@pytest.mark.parametrize("seed", range(5))
def test_the_chosen_merge_leaves_the_counted_trees_likeliest(seed):
    counts = random_counts(6, seed)
    present = torch.zeros(6, 6, 6)
    present[0, 2:, 1] = 1  # With one place open, the estimate is exact.
    counts = counts._replace(rules=counts.rules * present)

    def log_likelihood(pair):
        emissions, rules, root = merge(counts, *pair)
        totals = rules.sum((1, 2)) + emissions.sum(0)
        shares = rules / totals[:, None, None], emissions / totals, root / root.sum()
        return sum(n.xlogy(p).sum() for n, p in zip((rules, emissions, root), shares, strict=True))

    assert best_merge(counts) == max(combinations(range(6), 2), key=log_likelihood)


def test_a_merged_start_finds_the_palindromes_and_its_iterations_are_plain_em():
    corpus = palindromes(60, seed=7).filter_length(max_length=12)
    run = Run(corpus, nonterminals=5, restarts=1, merged_starts=1, iterations=4, tolerance=0)
    grammar = run.fit()
    assert len(grammar.symbols) == 5
    assert grammar.root.isfinite().tolist() == [True, False, False, False, False]
    assert run.result["restart"] == 1
    assert run.result["cross_entropy"] < palindrome_cross_entropy(corpus) + 0.03
    losses = [row["loss"] for row in run.history if row["restart"] == 1]
    assert len(losses) == 4
    assert all(after <= before + 1e-6 for before, after in pairwise(losses))


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, (8, 4)),
        ({"restarts": 1}, (1, 0)),
        ({"restarts": 2, "merged_starts": 3}, (2, 3)),
        ({"merged_starts": 0}, (48, 0)),
        ({"iterations": 20}, (48, 0)),
        ({"time_limit": 5}, (48, 0)),
        ({"brackets": "none"}, (48, 0)),
        ({"start": "preterminals"}, (48, 0)),
        ({"method": "gradient"}, (1, 0)),
    ],
)
def test_merging_is_the_default_only_for_a_full_run_on_brackets(settings, expected):
    inputs = Run(CORPUS, **settings).inputs
    stage = inputs.stages[0]
    assert starts.count_starts(inputs.settings, stage, inputs.data(stage), 15) == expected


def test_ctrl_c_while_merging_keeps_a_grammar_and_the_run_resumes(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    run = Run(CORPUS, out=tmp_path, checkpoint_seconds=0, **QUICK)
    with monkeypatch.context() as patch:
        patch.setattr(starts, "merged_start", interrupt)
        with pytest.raises(KeyboardInterrupt):
            run.fit()
    assert_same_grammar(
        load_grammar(run.folder.grammar), induce(CORPUS, **QUICK | {"merged_starts": 0})
    )
    assert_same_grammar(induce(CORPUS, out=tmp_path, resume=True), induce(CORPUS, **QUICK))


@pytest.mark.parametrize("other", [{"start": "preterminals"}, {"grammar": "neural"}])
def test_only_random_tables_are_merged(other):
    with pytest.raises(ConfigError, match="merged_starts needs a table"):
        Run(CORPUS, merged_starts=1, **other)
