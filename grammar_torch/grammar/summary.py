"""A grammar made readable: each symbol's top rules, commonest yields, and share of the nodes."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple

from grammar_torch.corpus import Bracket, Terminals
from grammar_torch.errors import ConfigError
from grammar_torch.evaluation import Table, TableReport
from grammar_torch.grammar.base import Grammar
from grammar_torch.grammar.generation import MAX_LENGTH, Sampler
from grammar_torch.grammar.inputs import Input, Sentences, prepare, refuse_very_long
from grammar_torch.grammar.parsing import search
from grammar_torch.grammar.productions import START, Production, by_parent
from grammar_torch.grammar.pruning import likeliest

_SAMPLES = 1000
_SAMPLED_RULES = 2000  # of each kind for each symbol; a large table's others hardly ever come up
_LONGEST_YIELD_SHOWN = 8

Tree = tuple[Sequence[str], Sequence[Bracket]]


class SymbolSummary(NamedTuple):
    name: str
    share: float | None  # percent of all nodes
    rules: list[Production]
    yields: list[tuple[tuple[str, ...], float]]  # each with its percentage of this symbol's nodes


@dataclass(frozen=True, repr=False)
class GrammarSummary(TableReport):
    """The symbols, the commonest first. `basis` says which trees shares and yields come from."""

    description: str
    basis: str
    start: dict[str, float]
    symbols: list[SymbolSummary]

    def tables(self) -> list[Table]:
        title = f"{self.description}\nShares and yields are those of {self.basis}."
        tables = [Table(["start", "probability"], list(self.start.items()), title, decimals=4)]
        for name, share, rules, yields in self.symbols:
            left = [(str(rule), rule.probability) for rule in rules]
            right = [(_shortened(tokens), f"{percent:.1f}%") for tokens, percent in yields]
            rows = [[*a, *b] for a, b in zip_longest(left, right, fillvalue=("", ""))]
            title = name if share is None else f"{name}: {share:.1f}% of nodes"
            tables.append(Table(["rule", "probability", "yield", "share"], rows, title, decimals=4))
        return tables

    def as_dict(self) -> dict[str, Any]:
        symbols = {
            name: {
                "share": share,
                "rules": [{"rule": str(rule), "probability": rule.probability} for rule in rules],
                "yields": [{"tokens": list(tokens), "share": part} for tokens, part in yields],
            }
            for name, share, rules, yields in self.symbols
        }
        return vars(self) | {"symbols": symbols}


def summarise(
    grammar: Grammar,
    corpus: Sentences | None = None,
    *,
    top: int = 8,
    max_length: int | None = None,
    terminals: Terminals = "auto",
) -> GrammarSummary:
    """The `top` rules and yields of each symbol, in the parses of `corpus` or else in a sample."""
    if top < 1:
        raise ConfigError(f"top is {top}. Give 1 or more.")
    table = grammar.tabular()
    productions = table.productions(max(top, _SAMPLED_RULES))
    if corpus is not None:
        trees = _parsed(table, prepare(grammar, corpus, terminals), max_length)
        basis = f"the best trees of {len(trees):,} sentences"
    elif grammar.is_language_model:
        trees = _sampled(productions, max_length or MAX_LENGTH)
        basis = f"{len(trees):,} trees sampled from the grammar"
    else:
        trees, basis = [], "no trees: a conditionally trained grammar needs a corpus for them"
    yields: dict[str | None, Counter[tuple[str, ...]]] = defaultdict(Counter)
    for tokens, brackets in trees:
        for i, j, label in brackets:
            yields[label][tuple(tokens[i:j])] += 1
    nodes = sum(len(brackets) for _, brackets in trees)
    groups = by_parent(productions)
    start = {rule.nonterminals[0]: rule.probability for rule in likeliest(groups.pop(START), top)}
    symbols = []
    for name, rules in groups.items():
        own = yields[name].total()
        common = [(tokens, 100 * count / own) for tokens, count in yields[name].most_common(top)]
        share = 100 * own / nodes if nodes else None
        symbols.append(SymbolSummary(name, share, likeliest(rules, top), common))
    symbols.sort(key=lambda symbol: -(symbol.share or 0))
    description = f"{type(grammar).__name__}({table.extra_repr()})"
    return GrammarSummary(description, basis, start, symbols)


def _parsed(grammar: Grammar, inputs: list[Input], max_length: int | None) -> list[Tree]:
    if max_length is None:
        refuse_very_long(inputs, respect_brackets=False)
    inputs = [i for i in inputs if i.ids and (max_length is None or len(i.sentence) <= max_length)]
    found = search(grammar, inputs, range(len(inputs)), "viterbi", respect_brackets=False)
    return [(inputs[each.position].seen.words, each.readings[0].brackets) for each in found]


def _sampled(productions: Iterable[Production], max_length: int) -> list[Tree]:
    sampler = Sampler(productions, 0, max_length)
    return [(drawn.words, drawn.brackets) for _ in range(_SAMPLES) if (drawn := sampler.draw())]


def _shortened(tokens: tuple[str, ...]) -> str:
    return " ".join(tokens[:_LONGEST_YIELD_SHOWN]) + " …" * (len(tokens) > _LONGEST_YIELD_SHOWN)
