"""Rules as people write them: any length, with terminals and nonterminals mixed."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

#: The left side of the rules that choose the start symbol. It appears in no tree.
START = ""


@dataclass(frozen=True, slots=True)
class Terminal:
    """A token on a rule's right side. A plain string there is a nonterminal."""

    token: str

    def __str__(self) -> str:
        return repr(self.token)


Children = tuple[str | Terminal, ...]


class Production(NamedTuple):
    """`parent -> children`, with its probability given the parent."""

    parent: str
    children: Children
    probability: float

    @property
    def nonterminals(self) -> list[str]:
        return [child for child in self.children if isinstance(child, str)]

    @property
    def is_lexical(self) -> bool:
        return len(self.children) == 1 and isinstance(self.children[0], Terminal)

    @property
    def is_unary(self) -> bool:
        """Whether it rewrites one nonterminal to another."""
        return len(self.children) == 1 and self.parent != START and not self.is_lexical

    def __str__(self) -> str:
        return " ".join([self.parent or "(start)", "->", *map(str, self.children)])


def by_parent(productions: Iterable[Production]) -> dict[str, list[Production]]:
    groups = defaultdict(list)
    for production in productions:
        groups[production.parent].append(production)
    return dict(groups)


def normalised(productions: Iterable[Production]) -> list[Production]:
    """The same rules, each parent's weights scaled to sum to 1."""
    result = []
    for group in by_parent(productions).values():
        total = sum(rule.probability for rule in group)
        result += [rule._replace(probability=rule.probability / total) for rule in group]
    return result


def productive_symbols(productions: list[Production]) -> set[str]:
    """The symbols that derive at least one string."""
    waiting = [set(rule.nonterminals) for rule in productions]
    users = defaultdict(list)
    for index, needs in enumerate(waiting):
        for symbol in needs:
            users[symbol].append(index)
    found: set[str] = set()
    ready = [rule.parent for rule in productions if not rule.nonterminals]
    while ready:
        if (symbol := ready.pop()) not in found:
            found.add(symbol)
            for index in users[symbol]:
                waiting[index].remove(symbol)
                if not waiting[index]:
                    ready.append(productions[index].parent)
    return found


def useful(productions: list[Production]) -> list[Production]:
    """The rules that take part in some finished derivation from the start."""
    productive = productive_symbols(productions)
    alive = [rule for rule in productions if productive.issuperset(rule.nonterminals)]
    groups, reached, frontier = by_parent(alive), {START}, [START]
    while frontier:
        for rule in groups.get(frontier.pop(), ()):
            fresh = set(rule.nonterminals) - reached
            reached |= fresh
            frontier += fresh
    return [rule for rule in alive if rule.parent in reached]


def likeliest(rules: list[Production], count: int | None) -> list[Production]:
    return sorted(rules, key=lambda rule: -rule.probability)[:count]
