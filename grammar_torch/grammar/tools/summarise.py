"""Summarise a grammar: each symbol's most probable rules and most frequent yields."""

from grammar_torch.corpus import Terminals
from grammar_torch.errors import ConfigError
from grammar_torch.grammar.cfg.rule_summary import GrammarSummary, summarise_rules
from grammar_torch.grammar.models.base import Grammar
from grammar_torch.grammar.models.treebank.annotating import with_subcategories
from grammar_torch.grammar.models.treebank.grammar import TreebankGrammar
from grammar_torch.grammar.parsing.encoding import Sentences, encode_all, parsable, refuse_very_long
from grammar_torch.grammar.parsing.output import over_terminals
from grammar_torch.grammar.parsing.parse import labelled_tree_maker
from grammar_torch.grammar.parsing.search import search
from grammar_torch.runtime.devices import Device, placed


def summarise(
    grammar: Grammar,
    corpus: Sentences | None = None,
    *,
    top: int = 8,
    max_length: int | None = None,
    terminals: Terminals = "auto",
    device: Device | None = None,
) -> GrammarSummary:
    """Summarise each symbol of a grammar by its `top` rules and yields.

    Args:
        grammar: Any grammar that has a `tabular` form.
        corpus: Sentences whose Viterbi parses supply the yields. The default is a sample from the
            grammar.
        top: The number of rules, and of yields, to list for each symbol.
        max_length: Skip sentences of more tokens than this.
        terminals: Read "tags" or "words", overriding the grammar's preprocessing.
        device: The device to use. The default is the grammar's, and any other gets a copy of it.

    Returns:
        The summary, which prints as text and displays as HTML in a notebook.
    """
    grammar = placed(grammar, device)
    if top < 1:
        raise ConfigError(f"top is {top}. Give 1 or more.")
    table, trees = grammar.tabular(), None
    if corpus is not None:
        encoded = encode_all(grammar, corpus, terminals)
        if max_length is None:
            refuse_very_long(encoded, respect_brackets=False)
        wanted = parsable(encoded, max_length)
        if isinstance(table, TreebankGrammar):  # Its Viterbi trees are slow, and name no symbols.
            parses = search(table, encoded, wanted, labelled_tree_maker(table, False), "mbr")
            trees = [*with_subcategories(table, (parse.sentence for parse in parses.values()))]
        else:
            parses = search(table, encoded, wanted, over_terminals, "viterbi")
            trees = [parse.sentence for parse in parses.values()]
    return summarise_rules(
        type(grammar).__name__, table, top, trees, max_length, grammar.is_calibrated
    )
