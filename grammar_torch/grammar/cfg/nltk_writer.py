"""Export productions as an `nltk.PCFG`, or as NLTK's grammar text."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from grammar_torch.grammar.cfg.nltk_reader import NAME, NOTE
from grammar_torch.grammar.cfg.productions import START, Production, Terminal, by_parent, likeliest

if TYPE_CHECKING:
    import nltk


# Control characters, line separators and the byte-order mark do not survive in a line of text.
_UNWRITABLE = re.compile("[\x00-\x1f\x85\u2028\u2029\ufeff]")


def nltk_pcfg(productions: list[Production]) -> nltk.PCFG:
    """Return `productions` as an `nltk.PCFG`. Several start symbols get a new parent, `TOP`."""
    from nltk.grammar import PCFG, Nonterminal, ProbabilisticProduction

    start, productions = _start_and_rules(productions)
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
    """Return `productions` as NLTK grammar text. `tokens` is the grammar's vocabulary.

    A symbol or token that NLTK's syntax cannot express is written under an alias. The first line is
    a comment that holds the aliases and `notes` as JSON, so that the originals can be restored.
    """
    start, productions = _start_and_rules(productions)
    symbols = _symbols(productions)
    bad_symbols = [name for name in symbols if not re.fullmatch(NAME, name)]
    bad_tokens = [t for t in tokens if {"'", '"'} <= set(t) or _UNWRITABLE.search(t)]
    names = _aliases(bad_symbols, symbols, lambda s: re.sub(r"\W", _hex, s) or "TOP")
    spellings = _aliases(bad_tokens, tokens, lambda t: _UNWRITABLE.sub(_hex, t).replace('"', "''"))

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


def _start_and_rules(productions: list[Production]) -> tuple[str, list[Production]]:
    """Return the start symbol and the rules, grouped by parent and by falling probability.

    The start symbol's rules come first. If there are several start symbols, START is the start.
    """
    groups = by_parent(productions)
    start = groups.pop(START)[0].nonterminals[0] if len(groups[START]) == 1 else START
    ordered = [groups.pop(start), *groups.values()]
    return start, [r for rules in ordered for r in likeliest(rules, None)]


def _symbols(productions: list[Production]) -> list[str]:
    return list(dict.fromkeys(s for rule in productions for s in (rule.parent, *rule.nonterminals)))


def _aliases(names: list[str], taken: Iterable[str], spell: Callable[[str], str]) -> dict[str, str]:
    """Map each of `names` to `spell(name)`, with underscores appended until it is not `taken`."""
    aliases, used = {}, set(taken)
    for name in names:
        alias = spell(name)
        while alias in used:
            alias += "_"
        used.add(alias)
        aliases[name] = alias
    return aliases


def _hex(match: re.Match[str]) -> str:
    """Escape the matched character as an underscore and its code point in hexadecimal."""
    return f"_{ord(match[0]):02X}"
