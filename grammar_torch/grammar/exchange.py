"""Grammars to and from NLTK: its `PCFG` and `CFG` objects, and its text."""

from __future__ import annotations

import json
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from grammar_torch.corpus import Preprocessing, read_text
from grammar_torch.errors import GrammarError, GrammarTorchWarning
from grammar_torch.grammar.base import Grammar
from grammar_torch.grammar.grammar_text import NAME, NOTE, WrittenGrammar, WrittenRule, read_rules
from grammar_torch.grammar.productions import START, Production, Terminal, by_parent
from grammar_torch.grammar.sparse import EMPTY_RULE, SparsePCFG
from grammar_torch.storage import PathLike

if TYPE_CHECKING:
    import nltk

#: How far from 1 a symbol's weights may sum. NLTK allows the same.
TOLERANCE = 0.01

_UNWRITABLE = re.compile("[\x00-\x1f\x85\u2028\u2029\ufeff]")


def from_nltk(source: nltk.CFG | str) -> SparsePCFG:
    """Convert an `nltk.PCFG`, an `nltk.CFG`, or the text of either. No weights means equal ones."""
    if isinstance(source, str):
        return _build(read_rules(source, "<text>"), "<text>")
    from nltk.grammar import is_nonterminal

    rules = [
        WrittenRule(
            str(rule.lhs()),
            tuple(str(c) if is_nonterminal(c) else Terminal(str(c)) for c in rule.rhs()),
            rule.prob() if hasattr(rule, "prob") else None,
            f"production {number}",
        )
        for number, rule in enumerate(source.productions(), 1)
    ]
    return _build(WrittenGrammar(rules, str(source.start())), type(source).__name__)


def read_grammar_text(path: PathLike, encoding: str | None = None) -> SparsePCFG:
    return _build(read_rules(read_text(path, encoding), str(path)), str(path))


def to_nltk(grammar: Grammar) -> nltk.PCFG:
    """The grammar's rules, with `TOP` above the start symbols where there are several."""
    from nltk.grammar import PCFG, Nonterminal, ProbabilisticProduction

    start, productions = _exported(grammar)
    top = _aliases([START], _symbols(productions), lambda _: "TOP")[START]
    rules = [
        ProbabilisticProduction(
            Nonterminal(parent or top),
            [Nonterminal(c) if isinstance(c, str) else c.token for c in children],
            prob=probability,
        )
        for parent, children, probability in productions
    ]
    return PCFG(Nonterminal(start or top), rules)


def to_nltk_text(grammar: Grammar) -> str:
    """Text that `nltk.PCFG.fromstring` and `load_grammar` both read.

    NLTK's syntax has no escapes, so a name or terminal that it cannot spell gets a stand-in.
    A comment records those, and the preprocessing, for `load_grammar`.
    """
    start, productions = _exported(grammar)
    symbols, tokens = _symbols(productions), grammar.vocabulary.tokens
    odd_symbols = [name for name in symbols if not re.fullmatch(NAME, name)]
    odd_tokens = [t for t in tokens if {"'", '"'} <= set(t) or _UNWRITABLE.search(t)]
    names = _aliases(odd_symbols, symbols, lambda s: re.sub(r"\W", _code, s) or "TOP")
    spellings = _aliases(odd_tokens, tokens, lambda t: _UNWRITABLE.sub(_code, t).replace('"', "''"))

    def spell(child: str | Terminal) -> str:
        if isinstance(child, str):
            return names.get(child, child)
        token = spellings.get(child.token, child.token)
        return f'"{token}"' if "'" in token else f"'{token}'"

    notes: dict[str, Any] = {
        "preprocessing": asdict(grammar.preprocessing),
        "is_induced": grammar.is_induced,
        "is_language_model": grammar.is_language_model,
        "symbols": {alias: name for name, alias in names.items()},
        "terminals": {alias: token for token, alias in spellings.items()},
    }
    lines = [f"{NOTE} {json.dumps(notes)}", f"%start {spell(start)}"]
    for parent, children, probability in productions:
        weight = np.format_float_positional(min(probability, 1), 15, fractional=False, trim="0")
        lines.append(f"{spell(parent)} -> {' '.join(map(spell, children))} [{weight}]")
    return "\n".join(lines) + "\n"


def _build(written: WrittenGrammar, name: str) -> SparsePCFG:
    productions = _weighted(written.rules)
    defined = {rule.parent for rule in written.rules}
    start = written.start or written.rules[0].parent
    if start not in defined:
        raise GrammarError(f"{name}: the start symbol {start} has no rules. Name one that has.")
    try:
        notes = dict(written.notes)
        names, tokens = dict(notes.get("symbols", {})), dict(notes.get("terminals", {}))
        preprocessing = Preprocessing(**notes.get("preprocessing", {}))
    except (TypeError, ValueError) as error:
        raise GrammarError(f"{name}: its `{NOTE}` line is damaged ({error}). Remove it.") from None

    def restore(child: str | Terminal) -> str | Terminal:
        if isinstance(child, str):
            return str(names.get(child, child))
        return Terminal(str(tokens.get(child.token, child.token)))

    if restore(start) != START:
        productions.insert(0, Production(START, (start,), 1.0))
    try:
        grammar = SparsePCFG(
            (
                Production(str(restore(a)), tuple(map(restore, rest)), p)
                for a, rest, p in productions
            ),
            preprocessing=preprocessing,
        )
    except GrammarError as error:
        raise GrammarError(f"{name}: {error}") from None
    grammar.is_induced = bool(notes.get("is_induced", False))
    grammar.is_language_model = bool(notes.get("is_language_model", True))
    undefined = {
        child: rule.place
        for rule in reversed(written.rules)
        for child in rule.children
        if isinstance(child, str) and child not in defined
    }
    if undefined:
        listed = ", ".join(f"{child} ({place})" for child, place in list(undefined.items())[:5])
        message = f"No rule rewrites {listed}. Terminals are written in quotes."
        warnings.warn(message, GrammarTorchWarning, stacklevel=2)
    return grammar


def _weighted(rules: list[WrittenRule]) -> list[Production]:
    """The rules with their weights, which are equal for a parent that was given none."""
    groups = defaultdict(list)
    for rule in rules:
        groups[rule.parent].append(rule)
    weights: dict[tuple[str, tuple[str | Terminal, ...]], float] = {}
    for parent, group in groups.items():
        given = [rule.weight for rule in group if rule.weight is not None]
        for rule in group:
            shown = f"{rule.place}: `{Production(parent, rule.children, 0)}`"
            if not rule.children:
                raise GrammarError(f"{shown} {EMPTY_RULE}")
            if given and rule.weight is None:
                raise GrammarError(f"{shown} has no weight. Weight all rules of {parent}, or none.")
            if rule[:2] in weights:
                message = f"{shown} is given twice, and its weights are added."
                warnings.warn(message, GrammarTorchWarning, stacklevel=2)
            weight = 1 / len(group) if rule.weight is None else rule.weight
            weights[rule[:2]] = weights.get(rule[:2], 0) + weight
        if given and not abs(sum(given) - 1) <= TOLERANCE + 1e-9:
            raise GrammarError(
                f"{group[0].place}: the weights of {parent}'s rules sum to {sum(given):.6g}. "
                "Make them sum to 1, or leave them all out."
            )
    return [Production(*rule, weight) for rule, weight in weights.items()]


def _exported(grammar: Grammar) -> tuple[str, list[Production]]:
    """The start symbol, which is START where there are several, and the rules, its own first."""
    groups = by_parent(grammar.tabular().productions())
    start = groups.pop(START)[0].nonterminals[0] if len(groups[START]) == 1 else START
    ordered = [groups.pop(start), *groups.values()]
    return start, [r for rules in ordered for r in sorted(rules, key=lambda r: -r.probability)]


def _symbols(productions: list[Production]) -> list[str]:
    return list(dict.fromkeys(s for rule in productions for s in (rule.parent, *rule.nonterminals)))


def _aliases(odd: list[str], taken: Iterable[str], spell: Callable[[str], str]) -> dict[str, str]:
    aliases, used = {}, set(taken)
    for name in odd:
        alias = spell(name)
        while alias in used:
            alias += "_"
        used.add(alias)
        aliases[name] = alias
    return aliases


def _code(match: re.Match[str]) -> str:
    return f"_{ord(match[0]):02X}"
