"""Rules written for NLTK: as its `PCFG` object, and as its text."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from grammar_torch.grammar.cfg.nltk_reader import NAME, NOTE
from grammar_torch.grammar.cfg.productions import START, Production, Terminal, by_parent

if TYPE_CHECKING:
    import nltk


_UNWRITABLE = re.compile("[\x00-\x1f\x85\u2028\u2029\ufeff]")


def nltk_pcfg(productions: list[Production]) -> nltk.PCFG:
    from nltk.grammar import PCFG, Nonterminal, ProbabilisticProduction

    start, productions = _exported(productions)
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


def nltk_text(
    productions: list[Production], tokens: Sequence[str], notes: Mapping[str, Any]
) -> str:
    """A comment holds `notes`, and the stand-ins for what NLTK's syntax cannot spell."""
    start, productions = _exported(productions)
    symbols = _symbols(productions)
    odd_symbols = [name for name in symbols if not re.fullmatch(NAME, name)]
    odd_tokens = [t for t in tokens if {"'", '"'} <= set(t) or _UNWRITABLE.search(t)]
    names = _aliases(odd_symbols, symbols, lambda s: re.sub(r"\W", _code, s) or "TOP")
    spellings = _aliases(odd_tokens, tokens, lambda t: _UNWRITABLE.sub(_code, t).replace('"', "''"))

    def spell(child: str | Terminal) -> str:
        if isinstance(child, str):
            return names.get(child, child)
        token = spellings.get(child.token, child.token)
        return f'"{token}"' if "'" in token else f"'{token}'"

    notes = {
        **notes,
        "symbols": {alias: name for name, alias in names.items()},
        "terminals": {alias: token for token, alias in spellings.items()},
    }
    lines = [f"{NOTE} {json.dumps(notes)}", f"%start {spell(start)}"]
    for parent, children, probability in productions:
        weight = np.format_float_positional(min(probability, 1), 15, fractional=False, trim="0")
        lines.append(f"{spell(parent)} -> {' '.join(map(spell, children))} [{weight}]")
    return "\n".join(lines) + "\n"


def _exported(productions: list[Production]) -> tuple[str, list[Production]]:
    """The start symbol, which is START where there are several, and the rules, its own first."""
    groups = by_parent(productions)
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
