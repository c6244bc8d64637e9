"""Keep a grammar's likeliest rules (Schabes, Roth and Osborne 1993, section 4)."""

import copy
import warnings

from grammar_torch.errors import ConfigError, GrammarError, GrammarTorchWarning
from grammar_torch.grammar.cfg.productions import (
    START,
    Production,
    by_parent,
    likeliest,
    normalised,
    useful,
)
from grammar_torch.grammar.models.base import Grammar
from grammar_torch.grammar.models.sparse import SparsePCFG

_LIKELY_STARTS = 0.1  # Losing this share of the start probability earns a warning.


def prune(
    grammar: Grammar,
    *,
    threshold: float | None = None,
    top_binary: int | None = None,
    top_lexical: int | None = None,
) -> SparsePCFG:
    """The rules that pass every limit given, renormalised, without symbols left useless.

    The result carries the unpruned grammar, as its last fallback.

    Args:
        threshold: The least probability of a rule.
        top_binary: How many rules to keep for each symbol, of those that are not lexical.
        top_lexical: How many lexical rules to keep for each symbol.
    """
    _check_limits(threshold, top_binary, top_lexical)
    table = grammar.tabular()
    top = None if top_binary is None or top_lexical is None else max(top_binary, top_lexical)
    kept = []
    for parent, rules in by_parent(table.productions(top)).items():
        likely = [rule for rule in rules if rule.probability >= (threshold or 0)]
        if parent == START:
            kept += likely
        else:
            kept += likeliest([rule for rule in likely if not rule.is_lexical], top_binary)
            kept += likeliest([rule for rule in likely if rule.is_lexical], top_lexical)
    if not (alive := useful(kept)):
        raise GrammarError(
            "The rules that are left derive no sentence. Lower --threshold, or keep more rules."
        )
    _warn_of_lost_starts(kept, alive)
    pruned = SparsePCFG(normalised(alive), vocabulary=grammar.vocabulary)
    pruned.traits = grammar.traits
    unpruned = copy.copy(grammar.parts.get("unpruned", table))
    unpruned.labeller = unpruned.prior = None
    pruned.parts["unpruned"] = copy.deepcopy(unpruned)
    return pruned.to(grammar.device)


def _warn_of_lost_starts(kept: list[Production], alive: list[Production]) -> None:
    """Renormalising hands a dead start symbol's share to the others, however unlikely they were."""
    starts = set(by_parent(alive)[START])
    lost = [rule for rule in by_parent(kept)[START] if rule not in starts]
    if (share := sum(rule.probability for rule in lost)) >= _LIKELY_STARTS:
        names = ", ".join(str(rule.children[0]) for rule in likeliest(lost, 5))
        warnings.warn(
            f"Start symbols with {share:.0%} of the probability derive nothing after pruning, and "
            f"are gone. The likeliest: {names}. Lower --threshold, or keep more rules.",
            GrammarTorchWarning,
            stacklevel=3,
        )


def _check_limits(threshold: float | None, top_binary: int | None, top_lexical: int | None) -> None:
    if threshold is None and top_binary is None and top_lexical is None:
        raise ConfigError("Say what to keep: give --threshold, or --top-binary and --top-lexical.")
    if threshold is not None and not 0 <= threshold <= 1:
        raise ConfigError(f"--threshold is {threshold}. Give a probability from 0 to 1.")
    for flag, count in [("--top-binary", top_binary), ("--top-lexical", top_lexical)]:
        if count is not None and count < 1:
            raise ConfigError(f"{flag} is {count}. Give 1 or more.")
