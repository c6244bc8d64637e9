"""A grammar made readable: each symbol's top rules, commonest yields, and share of the nodes."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple, Protocol

from grammar_torch.corpus import Sentence
from grammar_torch.evaluation import Table, TableReport
from grammar_torch.grammar.cfg.productions import START, Production, by_parent, likeliest
from grammar_torch.grammar.cfg.sampling import MAX_LENGTH, Sampler

_SAMPLES = 1000
_SAMPLED_RULES = 2000  # of each kind for each symbol; a large table's others hardly ever come up
_LONGEST_YIELD_SHOWN = 8


class RuleSource(Protocol):
    """A `TabularGrammar`, which shows itself in a notebook by way of this module."""

    is_language_model: bool

    def productions(self, top: int | None = None) -> list[Production]: ...
    def extra_repr(self) -> str: ...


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


def summarise_rules(
    name: str,
    table: RuleSource,
    top: int = 8,
    trees: Sequence[Sentence] | None = None,
    max_length: int | None = None,
) -> GrammarSummary:
    """Shares and yields are those of `trees`, which bracket every node, or else of a sample."""
    productions = table.productions(max(top, _SAMPLED_RULES))
    if trees is not None:
        basis = f"the best trees of {len(trees):,} sentences"
    elif table.is_language_model:
        sampler = Sampler(productions, 0, max_length or MAX_LENGTH)
        trees = [drawn for _ in range(_SAMPLES) if (drawn := sampler.draw())]
        basis = f"{len(trees):,} trees sampled from the grammar"
    else:
        trees, basis = [], "no trees: a conditionally trained grammar needs a corpus for them"
    yields: dict[str | None, Counter[tuple[str, ...]]] = defaultdict(Counter)
    for tree in trees:
        for i, j, label in tree.brackets:
            yields[label][tree.words[i:j]] += 1
    nodes = sum(len(tree.brackets) for tree in trees)
    groups = by_parent(productions)
    start = {rule.nonterminals[0]: rule.probability for rule in likeliest(groups.pop(START), top)}
    symbols = []
    for parent, rules in groups.items():
        own = yields[parent].total()
        common = [(tokens, 100 * count / own) for tokens, count in yields[parent].most_common(top)]
        share = 100 * own / nodes if nodes else None
        symbols.append(SymbolSummary(parent, share, likeliest(rules, top), common))
    symbols.sort(key=lambda symbol: -(symbol.share or 0))
    return GrammarSummary(f"{name}({table.extra_repr()})", basis, start, symbols)


def _shortened(tokens: tuple[str, ...]) -> str:
    return " ".join(tokens[:_LONGEST_YIELD_SHOWN]) + " …" * (len(tokens) > _LONGEST_YIELD_SHOWN)
