"""Convert grammars to and from NLTK's `PCFG` and `CFG` objects and its grammar text."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING

from grammar_torch.corpus import read_text
from grammar_torch.errors import GrammarError, warn
from grammar_torch.files.storage import PathLike
from grammar_torch.grammar.cfg.nltk_reader import NOTE, WrittenGrammar, WrittenRule, read_rules
from grammar_torch.grammar.cfg.nltk_writer import nltk_text
from grammar_torch.grammar.cfg.notations import FEATURES
from grammar_torch.grammar.cfg.productions import START, Children, Production, Terminal
from grammar_torch.grammar.models.base import Grammar
from grammar_torch.grammar.models.sparse import EMPTY_RULE, SparsePCFG
from grammar_torch.grammar.scorer import Traits

if TYPE_CHECKING:
    import nltk

#: How far from 1 a symbol's weights may sum. NLTK allows the same.
TOLERANCE = 0.01


def from_nltk(source: nltk.CFG | str) -> SparsePCFG:
    """Convert an `nltk.PCFG`, an `nltk.CFG`, or the text of either, to a `SparsePCFG`.

    The rules of a symbol that has no weights get equal probabilities.

    Raises:
        GrammarError: The text cannot be read, the grammar has features, a rule is empty, or a
            symbol's weights do not sum to 1 within `TOLERANCE`.
    """
    if isinstance(source, str):
        return _build(read_rules(source, "<text>"), "<text>")
    from nltk.grammar import FeatureGrammar, is_nonterminal

    if isinstance(source, FeatureGrammar):
        raise GrammarError(f"This is {FEATURES.name}, which cannot be read. {FEATURES.cure}.")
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
    """Read a file of NLTK grammar text. By default its `encoding` is detected."""
    return _build(read_rules(read_text(path, encoding), str(path)), str(path))


def to_nltk(grammar: Grammar) -> nltk.PCFG:
    """Convert a grammar to an `nltk.PCFG`, with `TOP` above its start symbols if it has several."""
    return grammar.tabular().to_nltk()


def to_nltk_text(grammar: Grammar) -> str:
    """Return a grammar as text that both `nltk.PCFG.fromstring` and `load_grammar` read.

    NLTK's syntax has no escapes, so a symbol or terminal that it cannot spell is replaced by a
    placeholder. A comment records the originals, and the preprocessing, for `load_grammar`.
    """
    notes = grammar.traits.as_json()
    del notes["decoder"]  # A grammar that is read from text decodes by Viterbi, as in NLTK.
    return nltk_text(grammar.tabular().productions(), grammar.vocabulary.tokens, notes)


def _build(written: WrittenGrammar, name: str) -> SparsePCFG:
    """Build the grammar from parsed rules. `name` identifies their source in error messages."""
    productions = _productions(written.rules)
    defined = {rule.parent for rule in written.rules}
    start = written.start or written.rules[0].parent
    if start not in defined:
        raise GrammarError(f"{name}: the start symbol {start} has no rules. Name one that has.")
    try:
        notes = dict(written.notes)
        names, tokens = dict(notes.get("symbols", {})), dict(notes.get("terminals", {}))
        traits = Traits.from_json({"is_induced": False} | notes)
    except (TypeError, ValueError) as error:
        raise GrammarError(f"{name}: its `{NOTE}` line is damaged ({error}). Remove it.") from None

    def restore(child: str | Terminal) -> str | Terminal:
        """Replace a placeholder from `to_nltk_text` by the original symbol or terminal."""
        if isinstance(child, str):
            return str(names.get(child, child))
        return Terminal(str(tokens.get(child.token, child.token)))

    if restore(start) != START:
        productions.insert(0, Production(START, (start,), 1.0))
    try:
        grammar = SparsePCFG(
            Production(str(restore(a)), tuple(map(restore, rest)), p) for a, rest, p in productions
        )
    except GrammarError as error:
        raise GrammarError(f"{name}: {error}") from None
    grammar.traits = traits
    undefined = {
        child: rule.place
        for rule in reversed(written.rules)
        for child in rule.children
        if isinstance(child, str) and child not in defined
    }
    if undefined:
        listed = ", ".join(f"{child} ({place})" for child, place in list(undefined.items())[:5])
        warn(f"No rule rewrites {listed}. Terminals are written in quotes.")
    return grammar


def _productions(rules: list[WrittenRule]) -> list[Production]:
    """Validate the weights, merge repeated rules, and make an unweighted parent's rules uniform."""
    groups = defaultdict(list)
    for rule in rules:
        groups[rule.parent].append(rule)
    weights: dict[tuple[str, Children], float] = {}
    for parent, group in groups.items():
        given = [rule.weight for rule in group if rule.weight is not None]
        for rule in group:
            where = f"{rule.place}: `{Production(parent, rule.children, 0)}`"
            if not rule.children:
                raise GrammarError(f"{where} {EMPTY_RULE}")
            if given and rule.weight is None:
                raise GrammarError(f"{where} has no weight. Weight all rules of {parent}, or none.")
            if rule[:2] in weights:
                warn(f"{where} is given twice, and its weights are added.")
            weight = 1 / len(group) if rule.weight is None else rule.weight
            weights[rule[:2]] = weights.get(rule[:2], 0) + weight
        if given and not abs(sum(given) - 1) <= TOLERANCE + 1e-9:
            raise GrammarError(
                f"{group[0].place}: the weights of {parent}'s rules sum to {sum(given):.6g}. "
                "Make them sum to 1, or leave them all out."
            )
    return [Production(*rule, weight) for rule, weight in weights.items()]
