from collections import Counter

import pytest

from grammar_torch.corpus import Vocabulary
from grammar_torch.errors import ConfigError, GrammarError, GrammarTorchWarning
from grammar_torch.grammar import PCFG, SparsePCFG, from_nltk, prune
from grammar_torch.grammar.cfg.productions import START, Production, Terminal


def test_the_top_rules_of_each_kind_are_kept_and_renormalised():
    table = PCFG.random(Vocabulary(map(str, range(48))), 15)
    pruned = prune(table, top_binary=20, top_lexical=10)
    rules = [rule for rule in pruned.productions() if rule.parent != START]
    assert Counter(rule.is_lexical for rule in rules) == {False: 300, True: 150}
    best = [table.rules[4].flatten().topk(20).values, table.emissions[:, 4].topk(10).values]
    expected = [weight for part in best for weight in part.exp().tolist()]
    found = [rule.probability for rule in rules if rule.parent == "X4"]
    assert found == pytest.approx([weight / sum(expected) for weight in expected], rel=1e-5)
    assert prune(pruned, top_binary=5).parts["unpruned"].rules.equal(table.rules)


def test_symbols_left_unreachable_or_without_rules_are_removed():
    grammar = from_nltk("""
        S -> 'a' [0.45] | Dead 'a' [0.3] | 'b' [0.2] | Far [0.05]
        Dead -> Dead Near [0.95] | 'c' [0.05]
        Near -> 'd'
        Far -> 'e'""")
    pruned = prune(grammar, threshold=0.1)
    assert pruned.symbols == ("S",)
    found = {str(rule): rule.probability for rule in pruned.productions()[1:]}
    assert found == pytest.approx({"S -> 'a'": 45 / 65, "S -> 'b'": 20 / 65})
    with pytest.raises(GrammarError, match="Lower --threshold"):
        prune(grammar, threshold=0.5)


def test_a_likely_start_symbol_is_not_lost_in_silence(recwarn):
    def grammar(share):
        starts = [Production(START, ("Main",), share), Production(START, ("Word",), 1 - share)]
        main = [
            Production("Main", ("Main", "Word"), 0.9),
            Production("Main", ("Word", "Word"), 0.1),
        ]
        return SparsePCFG([*starts, *main, Production("Word", (Terminal("a"),), 1.0)])

    assert prune(grammar(0.05), top_binary=1).symbols == ("Word",)
    assert "Main" in prune(grammar(0.8), top_binary=2).symbols
    assert not recwarn
    with pytest.warns(GrammarTorchWarning, match="80% .* Main. Lower"):
        assert prune(grammar(0.8), top_binary=1).symbols == ("Word",)


@pytest.mark.parametrize("limits", [{}, {"threshold": 2}, {"top_binary": 0}])
def test_limits_are_checked(limits):
    with pytest.raises(ConfigError):
        prune(from_nltk("S -> 'a'"), **limits)
