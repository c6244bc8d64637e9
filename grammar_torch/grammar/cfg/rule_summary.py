"""A readable summary of a grammar: each symbol's top rules, commonest yields and frequency."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple, Protocol

from grammar_torch.corpus import Sentence
from grammar_torch.evaluation import Table, TableReport
from grammar_torch.grammar.cfg.productions import START, Production, by_parent, likeliest
from grammar_torch.grammar.cfg.sampling import MAX_LENGTH, Sampler

_N_SAMPLES = 1000
_LONGEST_YIELD_SHOWN = 8


class RuleSource(Protocol):
    """The part of `TabularGrammar` used here. Importing that class would be circular."""

    is_language_model: bool

    def productions(self, top: int | None = None) -> list[Production]: ...
    def _sampler(self, seed: int, max_length: int, is_for_summary: bool = False) -> Sampler: ...
    def extra_repr(self) -> str: ...


class SymbolSummary(NamedTuple):
    """One symbol's frequency, most probable rules and commonest yields."""

    name: str
    share: float | None  # percent of all nodes
    rules: list[Production]
    yields: list[tuple[tuple[str, ...], float]]  # tokens, and percent of this symbol's nodes


@dataclass(frozen=True, repr=False)
class GrammarSummary(TableReport):
    """A report of a grammar's symbols, most frequent first, with their top rules and yields.

    Attributes:
        description: The grammar's class and sizes.
        basis: Which trees the frequencies and yields were counted in.
        start: The probabilities of the most probable start symbols.
        symbols: A summary of each symbol.
        calibrated: Whether the grammar's confidences are calibrated.
    """

    description: str
    basis: str
    start: dict[str, float]
    symbols: list[SymbolSummary]
    calibrated: bool = False

    def tables(self) -> list[Table]:
        """Return a table of the start symbols, and then one table for each symbol."""
        state = "calibrated" if self.calibrated else "uncalibrated"
        title = f"{self.description}, {state}\nShares and yields are those of {self.basis}."
        tables = [Table(["start", "probability"], list(self.start.items()), title, decimals=4)]
        for name, share, rules, yields in self.symbols:
            left = [(str(rule), rule.probability) for rule in rules]
            right = [(_shortened(tokens), f"{percent:.1f}%") for tokens, percent in yields]
            rows = [[*a, *b] for a, b in zip_longest(left, right, fillvalue=("", ""))]
            title = name if share is None else f"{name}: {share:.1f}% of nodes"
            tables.append(Table(["rule", "probability", "yield", "share"], rows, title, decimals=4))
        return tables

    def as_dict(self) -> dict[str, Any]:
        """Return the summary as JSON-compatible values."""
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
    calibrated: bool = False,
) -> GrammarSummary:
    """Summarise the rules of `table`.

    Args:
        name: The grammar's name in the title.
        table: The grammar.
        top: The number of rules and of yields to list for each symbol.
        trees: The trees in which to count nodes and yields, with a bracket for every node. By
            default they are sampled, if the grammar is a language model.
        max_length: The most tokens in a sampled tree.
        calibrated: Whether the grammar's confidences are calibrated.
    """
    productions = table.productions(top)
    if trees is not None:
        basis = f"the best trees of {len(trees):,} sentences"
    elif table.is_language_model:
        sampler = table._sampler(0, max_length or MAX_LENGTH, is_for_summary=True)
        trees = [drawn for _ in range(_N_SAMPLES) if (drawn := sampler.draw())]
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
    return GrammarSummary(f"{name}({table.extra_repr()})", basis, start, symbols, calibrated)


def _shortened(tokens: tuple[str, ...]) -> str:
    return " ".join(tokens[:_LONGEST_YIELD_SHOWN]) + " …" * (len(tokens) > _LONGEST_YIELD_SHOWN)
