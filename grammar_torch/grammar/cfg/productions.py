"""Weighted context-free rules of any length, with terminals and nonterminals mixed."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

#: The parent of the rules that choose the start symbol. It appears in no tree.
START = ""


@dataclass(frozen=True, slots=True)
class Terminal:
    """A terminal on the right side of a rule. A plain string there is a nonterminal."""

    token: str

    def __str__(self) -> str:
        return repr(self.token)


Children = tuple[str | Terminal, ...]


class Production(NamedTuple):
    """The rule `parent -> children`, with its probability given the parent."""

    parent: str
    children: Children
    probability: float

    @property
    def nonterminals(self) -> list[str]:
        """The children that are nonterminals, in order."""
        return [child for child in self.children if isinstance(child, str)]

    @property
    def is_lexical(self) -> bool:
        """Whether the only child is a terminal."""
        return len(self.children) == 1 and isinstance(self.children[0], Terminal)

    @property
    def is_unary(self) -> bool:
        """Whether the only child is a nonterminal. A rule of START does not count."""
        return len(self.children) == 1 and self.parent != START and not self.is_lexical

    def __str__(self) -> str:
        return " ".join([self.parent or "(start)", "->", *map(str, self.children)])


def by_parent(productions: Iterable[Production]) -> dict[str, list[Production]]:
    """Group `productions` by parent, keeping their order."""
    groups = defaultdict(list)
    for production in productions:
        groups[production.parent].append(production)
    return dict(groups)


def normalised(productions: Iterable[Production]) -> list[Production]:
    """Return the rules grouped by parent, with each parent's weights scaled to sum to 1."""
    result = []
    for group in by_parent(productions).values():
        total = sum(rule.probability for rule in group)
        result += [rule._replace(probability=rule.probability / total) for rule in group]
    return result


def productive_symbols(productions: list[Production]) -> set[str]:
    """Return the symbols that derive at least one string of terminals."""
    unresolved = [set(rule.nonterminals) for rule in productions]
    rules_using = defaultdict(list)
    for index, children in enumerate(unresolved):
        for symbol in children:
            rules_using[symbol].append(index)
    productive: set[str] = set()
    agenda = [rule.parent for rule in productions if not rule.nonterminals]
    while agenda:
        if (symbol := agenda.pop()) not in productive:
            productive.add(symbol)
            for index in rules_using[symbol]:
                unresolved[index].remove(symbol)
                if not unresolved[index]:
                    agenda.append(productions[index].parent)
    return productive


def useful(productions: list[Production]) -> list[Production]:
    """Return the rules that occur in a complete derivation: productive and reachable from START."""
    productive = productive_symbols(productions)
    candidates = [rule for rule in productions if productive.issuperset(rule.nonterminals)]
    groups, reached, frontier = by_parent(candidates), {START}, [START]
    while frontier:
        for rule in groups.get(frontier.pop(), ()):
            new = set(rule.nonterminals) - reached
            reached |= new
            frontier += new
    return [rule for rule in candidates if rule.parent in reached]


def likeliest(rules: list[Production], count: int | None) -> list[Production]:
    """Return the `count` most probable `rules`, or all if `count` is None, most probable first."""
    return sorted(rules, key=lambda rule: -rule.probability)[:count]
