import re

import nltk
import pytest
from hypothesis import given, strategies as st

from grammar_torch.corpus import Preprocessing, Vocabulary
from grammar_torch.errors import GrammarError, GrammarTorchWarning
from grammar_torch.grammar import (
    PCFG,
    Production,
    SparsePCFG,
    Terminal,
    from_nltk,
    load_grammar,
    to_nltk_text,
)
from tests.grammar.examples import ENGLISH


def weights(grammar):
    return {rule[:2]: rule.probability for rule in grammar.productions()}


def test_objects_and_text_go_both_ways():
    peer = nltk.PCFG.fromstring(ENGLISH)
    grammar = from_nltk(peer)
    assert weights(grammar) == weights(from_nltk(ENGLISH))
    for exported in (grammar.to_nltk(), nltk.PCFG.fromstring(to_nltk_text(grammar))):
        assert exported.start() == peer.start()
        found = {(rule.lhs(), rule.rhs()): rule.prob() for rule in exported.productions()}
        assert found == pytest.approx({(r.lhs(), r.rhs()): r.prob() for r in peer.productions()})


def test_no_weights_means_equal_weights():
    text = "S -> 'a' | 'b' S | 'c' | 'd'"
    expected = weights(from_nltk("S -> 'a' [.25] | 'b' S [.25] | 'c' [.25] | 'd' [.25]"))
    assert weights(from_nltk(text)) == weights(from_nltk(nltk.CFG.fromstring(text))) == expected


def test_a_table_with_tiny_weights_and_several_starts_survives_export():
    preprocessing = Preprocessing("words", lowercase=True)
    table = PCFG.random(Vocabulary(["''", "``"]), 2, any_start=True, preprocessing=preprocessing)
    table.rules.data[0, 0, 0] = -46
    text = to_nltk_text(table)
    assert nltk.PCFG.fromstring(text).start() == table.to_nltk().start() == nltk.Nonterminal("TOP")
    back = from_nltk(text)
    assert weights(back) == pytest.approx(weights(table), rel=1e-12, abs=0)
    assert (back.preprocessing, back.is_induced) == (preprocessing, True)


AWKWARD = st.text("a'\"\\#|[]->% \n\r\t\u00a0\u2028é_$", min_size=1, max_size=4)


@given(st.lists(AWKWARD, min_size=1, max_size=5, unique=True), AWKWARD)
def test_any_terminal_and_any_symbol_survives_a_file(tmp_path, tokens, name):
    rules = [Production(name, (Terminal(token),), 1 / len(tokens)) for token in tokens]
    grammar = SparsePCFG([Production("S", (name, name), 1.0), *rules])
    text = to_nltk_text(grammar)
    assert len(nltk.PCFG.fromstring(text).productions()) == len(tokens) + 1
    (tmp_path / "g.pcfg").write_text(text, encoding="utf-8")
    assert weights(load_grammar(tmp_path / "g.pcfg")) == pytest.approx(weights(grammar))


@pytest.mark.parametrize(
    "text",
    [
        "S->A 'b#'[9e-1]|'é'[1E-1]\nA->'a'",
        "# title\nA -> 'a'  # why\n\n% start S\nS → A \"b#\" [ .9 ] \\\n | 'é' [0.1] \\",
        "S -> A 'b#' [0.9] # first\n# between\n  | 'é' [0.1]\nA -> 'a' [1] | 'z' [0]",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_other_spellings_read_alike(tmp_path, text, encoding):
    (tmp_path / "g.cfg").write_text(text, encoding=encoding, newline="\r\n")
    expected = weights(from_nltk("S -> A 'b#' [0.9] | 'é' [0.1]\nA -> 'a' [1.0]"))
    assert weights(load_grammar(tmp_path / "g.cfg")) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("S -> A 'a'\nA -> 'b' |", ":2: `A ->` derives the empty string"),
        ("S -> 'a' [0.5] | 'b'", "`S -> 'b'` has no weight"),
        ("S -> 'a' [0.5] | 'b' [0.2]", "S's rules sum to 0.7"),
        ("S -> 'a' [0,5]", "[0,5] is not a weight"),
        ("S -> 'a' [-1] | 'b' [2]", "[-1] is not a weight"),
        ("S -> 'a' [0.5] 'b' [0.5]", "Put `|`"),
        ("S -> 'a", "straight quotes"),
        ("S -> ‘a’", "straight quotes"),
        ("\nS is a", ":2: expected a rule"),
        ("# nothing", "holds no rules"),
        ("%start T\nS -> 'a'", "T has no rules"),
        ("%include x\nS -> 'a'", "only directive"),
        ("S -> S S", "No derivation from S ever ends"),
        ("S -> 'a' | A\nA -> B\nB -> A", "`A -> B` is in a cycle"),
        ("# grammar-torch: {\nS -> 'a'", "damaged"),
    ],
)
def test_what_cannot_be_converted_is_named(text, message):
    with pytest.raises(GrammarError, match=re.escape(message)):
        from_nltk(text)


def test_likely_slips_are_warned_of():
    with pytest.warns(GrammarTorchWarning, match=r"No rule rewrites dog \(<text>:1\)"):
        from_nltk("S -> 'a' | dog")
    with pytest.warns(GrammarTorchWarning, match="given twice"):
        grammar = from_nltk("S -> 'a' [0.25] | 'b' [0.5] | 'a' [0.25]")
    assert weights(grammar)["S", (Terminal("a"),)] == pytest.approx(0.5)
