"""Prune a grammar to its most probable rules (Schabes, Roth and Osborne 1993, section 4)."""

import copy
from typing import Any

from grammar_torch.errors import ConfigError, GrammarError, warn
from grammar_torch.grammar.cfg.productions import (
    START,
    Production,
    by_parent,
    likeliest,
    normalised,
    useful,
)
from grammar_torch.grammar.models.base import Grammar, TabularGrammar
from grammar_torch.grammar.models.sparse import SparsePCFG
from grammar_torch.grammar.models.treebank.grammar import TreebankGrammar
from grammar_torch.grammar.models.treebank.rule_pruning import pruned

_LOST_START_WARNING = 0.1  # Warn if pruning removes at least this much start probability.


def prune(
    grammar: Grammar,
    *,
    threshold: float | None = None,
    top_binary: int | None = None,
    top_lexical: int | None = None,
) -> SparsePCFG | TreebankGrammar:
    """Keep the rules that pass every given limit, remove useless symbols, and renormalise.

    A conditionally trained table of rules is first converted to a PCFG that gives each sentence's
    trees the same odds.

    Args:
        grammar: Any grammar that has a `tabular` form. It is not modified.
        threshold: The minimum probability of a rule.
        top_binary: The number of non-lexical rules to keep for each symbol.
        top_lexical: The number of lexical rules to keep for each symbol.

    Returns:
        The pruned grammar, which holds the unpruned one in `parts` as its last fallback. A
        `TreebankGrammar` stays one, and so keeps the treebank's labels.
    """
    _check_limits(threshold, top_binary, top_lexical)
    table, limits = grammar.tabular(), (threshold or 0, top_binary, top_lexical)
    is_treebank = isinstance(table, TreebankGrammar)
    if not (smaller := (_pruned_members if is_treebank else _pruned_rules)(table, *limits)):
        raise GrammarError(
            "The rules that are left derive no sentence. Lower --threshold, or keep more rules."
        )
    smaller.traits = grammar.traits
    unpruned = copy.copy(grammar.parts.get("unpruned", table))
    unpruned.labeller = unpruned.prior = unpruned._calibration = unpruned._learned = None
    smaller.parts["unpruned"] = copy.deepcopy(unpruned)
    return smaller.to(grammar.device)


def _pruned_members(table: Any, *limits: Any) -> TreebankGrammar | None:
    members = [smaller for member in table.members if (smaller := pruned(member, *limits))]
    return (
        TreebankGrammar(table.vocabulary, members) if len(members) == len(table.members) else None
    )


def _pruned_rules(
    table: TabularGrammar, threshold: float, top_binary: int | None, top_lexical: int | None
) -> SparsePCFG | None:
    top = None if top_binary is None or top_lexical is None else max(top_binary, top_lexical)
    kept = []
    for parent, rules in by_parent(table.productions(top)).items():
        likely = [rule for rule in rules if rule.probability >= threshold]
        if parent == START:
            kept += likely
        else:
            kept += likeliest([rule for rule in likely if not rule.is_lexical], top_binary)
            kept += likeliest([rule for rule in likely if rule.is_lexical], top_lexical)
    if not (alive := useful(kept)):
        return None
    _warn_of_lost_starts(kept, alive)
    return SparsePCFG(normalised(alive), vocabulary=table.vocabulary)


def _warn_of_lost_starts(kept: list[Production], alive: list[Production]) -> None:
    """Warn if probable start symbols became useless.

    Renormalisation gives their probability to the remaining start symbols, however improbable.
    """
    starts = set(by_parent(alive)[START])
    lost = [rule for rule in by_parent(kept)[START] if rule not in starts]
    if (mass := sum(rule.probability for rule in lost)) >= _LOST_START_WARNING:
        names = ", ".join(str(rule.children[0]) for rule in likeliest(lost, 5))
        warn(
            f"Start symbols with {mass:.0%} of the probability derive nothing after pruning, and "
            f"are gone. The likeliest: {names}. Lower --threshold, or keep more rules.",
            stacklevel=4,
        )


def _check_limits(threshold: float | None, top_binary: int | None, top_lexical: int | None) -> None:
    if threshold is None and top_binary is None and top_lexical is None:
        raise ConfigError("Say what to keep: give --threshold, or --top-binary and --top-lexical.")
    if threshold is not None and not 0 <= threshold <= 1:
        raise ConfigError(f"--threshold is {threshold}. Give a probability from 0 to 1.")
    for flag, count in [("--top-binary", top_binary), ("--top-lexical", top_lexical)]:
        if count is not None and count < 1:
            raise ConfigError(f"{flag} is {count}. Give 1 or more.")
