"""`SparsePCFG`: a list of rules, written by hand, read off a treebank, or left by pruning."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from grammar_torch import chart
from grammar_torch.chart.toolkit import log_math
from grammar_torch.corpus import Preprocessing, Sentence, Vocabulary
from grammar_torch.errors import GrammarError
from grammar_torch.grammar.cfg.estimation import Multinomials, relative_frequencies, sum_by
from grammar_torch.grammar.cfg.normal_form import NormalForm, Rest
from grammar_torch.grammar.cfg.productions import START, Production, Terminal, productive_symbols
from grammar_torch.grammar.cfg.trees import Reader
from grammar_torch.grammar.cfg.unbinarise import Unbinariser
from grammar_torch.grammar.file_format.registry import register_grammar
from grammar_torch.grammar.models.base import TabularGrammar
from grammar_torch.grammar.models.dense import PCFG, check_table_size
from grammar_torch.grammar.models.growth import Added, shared_out, stand_ins
from grammar_torch.grammar.models.rule_tables import RuleTables
from grammar_torch.grammar.prediction.surprisal import written_word_costs
from grammar_torch.runtime.devices import widest_float

#: Up to this many symbols, matrix products over a dense table beat gathering the rules.
MAX_DENSE_SYMBOLS = 48
#: Above this many binary rules, Viterbi decoding runs in float32, which halves its time.
MAX_DOUBLE_RULES = 5000
EMPTY_RULE = (
    "derives the empty string, which Chomsky normal form cannot. Remove it, and give each rule "
    "that uses its symbol a version without that symbol."
)


@register_grammar
class SparsePCFG(TabularGrammar):
    """A PCFG stored as a list of rules of any length, with one log weight each in `log_weights`.

    `rules [R]`, `emissions [V, T]` and `root [S]` are the Chomsky normal form, which is recomputed
    differentiably on each use. Training therefore updates the weights of the original rules. Unary
    chains are summed in closed form, as in Stolcke (1995).

    Args:
        productions: The rules. Without a start rule, the first rule's parent is the start symbol.
        vocabulary: The terminals. The default is those of the rules, in order of appearance.
        preprocessing: How a sentence is turned into terminals.
    """

    kind = "sparse"
    parents: Tensor  # [productions]: the index of each production's parent
    # [productions]: the log of the parent's total weight as given, which may be 3 × 0.33 and not 1.
    # Normalisation preserves that total, until an M step resets it to 1.
    log_mass: Tensor

    def __init__(
        self,
        productions: Iterable[Production],
        *,
        vocabulary: Vocabulary | None = None,
        preprocessing: Preprocessing | None = None,
    ) -> None:
        rules = _checked_productions(list(productions))
        if vocabulary is None:
            tokens = [c.token for rule in rules for c in rule.children if isinstance(c, Terminal)]
            vocabulary = Vocabulary(list(dict.fromkeys(tokens)))
        super().__init__(vocabulary, (), preprocessing=preprocessing)
        self.is_induced = False
        self._set_rules(rules)

    def _set_rules(self, rules: list[Production]) -> None:
        self.normal_form, self._productions = NormalForm(rules, self.vocabulary), rules
        self.symbols = tuple(s if isinstance(s, str) else f"@{s}" for s in self.normal_form.symbols)
        weights = torch.tensor([rule.probability for rule in rules], dtype=torch.float64)
        self.log_weights = nn.Parameter(weights.log())
        parent_ids: dict[str, int] = {}
        parents = [parent_ids.setdefault(rule.parent, len(parent_ids)) for rule in rules]
        self.register_buffer("parents", torch.tensor(parents), persistent=False)
        self.register_buffer("log_mass", self._log_parent_totals().detach())

    @property
    def rules(self) -> Tensor:  # type: ignore[override]
        return self.tables().rules

    @property
    def emissions(self) -> Tensor:  # type: ignore[override]
        return self.tables().emissions

    @property
    def root(self) -> Tensor:  # type: ignore[override]
        return self.tables().root

    def tables(self) -> RuleTables:
        return RuleTables(*self.normal_form(self._normalised()))

    def weights(self, *, best_trees: bool = False) -> RuleTables:
        emissions, rules, root = self.normal_form(self._normalised(), best_trees)
        if best_trees and len(rules) > MAX_DOUBLE_RULES:
            emissions, rules, root = emissions.float(), rules.float(), root.float()
        return RuleTables(emissions, self.chart_rules(rules), root)

    def chart_rules(self, scores: Tensor) -> Tensor | chart.SparseRules:
        if len(self.symbols) <= MAX_DENSE_SYMBOLS:
            return self._dense(scores)
        binary = self.normal_form.binary
        if not len(scores):  # The chart needs a rule, and a dense table would take cubic room.
            binary, scores = (
                binary.new_zeros(3, 1),
                nn.functional.pad(scores, (0, 1), value=-math.inf),
            )
        parents, lefts, rights = binary
        sizes = {"nonterminals": self.normal_form.nonterminals, "symbols": len(self.symbols)}
        return chart.SparseRules(parents, lefts, rights, scores, **sizes)

    @torch.no_grad()
    def reestimate(
        self,
        rule_counts: Tensor,
        emission_counts: Tensor,
        root_counts: Tensor,
        *,
        pseudo_count: float = 0.0,
        floor: float = 0.0,
    ) -> None:
        rules = self._multinomials(RuleTables(emission_counts, rule_counts, root_counts))
        rules.assign(relative_frequencies(rules, pseudo_count, floor))
        self.log_mass.zero_()

    def _multinomials(self, counts: RuleTables) -> Multinomials:
        # Expected counts are gradients of log Z, so backpropagating them through the normal form
        # gives the expected counts of the original rules.
        with torch.inference_mode(False), torch.enable_grad():
            current = self._normalised().detach().requires_grad_()
            grad_output = [part.to(current).clone() for part in counts]
            (own,) = torch.autograd.grad(self.normal_form(current), current, grad_output)

        def assign(values: Tensor) -> None:
            self.log_weights.copy_(values)
            self.log_mass.copy_(self._log_parent_totals())

        return Multinomials(current.detach(), own, lambda c: c / self._parent_totals(c), assign)

    def productions(self, top: int | None = None) -> list[Production]:
        probabilities = self._normalised().detach().cpu().double().exp().tolist()
        pairs = zip(self._productions, probabilities, strict=True)
        return [Production(rule.parent, rule.children, p) for rule, p in pairs if p > 0]

    def grow(self, vocabulary: Vocabulary, sentences: Sequence[Sentence]) -> Added:
        """Add each new terminal under the symbols that its tags name, or else all that emit."""
        rules, known = self.productions(), len(self.vocabulary)
        lexical = {
            (rule.parent, rule.children[0].token): rule.probability
            for rule in rules
            if len(rule.children) == 1 and isinstance(rule.children[0], Terminal)
        }
        if not lexical or len(vocabulary) == known:
            return super().grow(vocabulary, sentences)
        columns = {parent: at for at, parent in enumerate(dict.fromkeys(p for p, _ in lexical))}
        table = torch.zeros(known, len(columns), dtype=torch.float64)
        cells = vocabulary.encode(token for _, token in lexical), [columns[p] for p, _ in lexical]
        table[cells] = table.new_tensor([*lexical.values()])
        allowed = torch.zeros(len(vocabulary) - known, len(columns), dtype=torch.bool)
        for sentence in sentences:
            ids = vocabulary.encode(self.preprocessing._terminals(sentence))
            for token, tag in zip(ids, sentence.tags or (), strict=False):
                if token >= known and tag in columns:
                    allowed[token - known, columns[tag]] = True
        allowed[~allowed.any(1)] = True
        table = shared_out(table, stand_ins(self.vocabulary, vocabulary), allowed)
        names, grown = [*columns], {rule[:2]: rule.probability for rule in rules}
        for (token, at), p in zip(table.nonzero().tolist(), table[table > 0].tolist(), strict=True):
            grown[names[at], (Terminal(vocabulary.tokens[token]),)] = p
        self.vocabulary, weights = vocabulary, self.log_weights
        self._set_rules([Production(*rule, p) for rule, p in grown.items()])
        self.to(weights).requires_grad_(weights.requires_grad)
        return {}

    def reader(self) -> Reader:
        return Unbinariser(self.productions(), self.normal_form.symbols, self.vocabulary.tokens)

    def own_symbols(self) -> list[bool]:
        return [isinstance(symbol, str) for symbol in self.normal_form.symbols]

    def _symbols_over(self, label: str) -> Sequence[bool]:
        unary = [rule for rule in self._productions if rule.is_unary]
        above = {label} if self.labeller is None else set()
        while more := {rule.parent for rule in unary if rule.children[0] in above} - above:
            above |= more
        return [symbol in above for symbol in self.normal_form.symbols]

    def to_table(self) -> PCFG:
        """Return the normal form as a dense `PCFG`.

        Its trees show the symbols that binarisation introduced, and omit unary chains.
        """
        check_table_size(self.normal_form.nonterminals, len(self.symbols))
        emissions, rules, root = self.tables()
        # `PCFG` normalises every symbol, but the rules of a `Rest` symbol need not sum to 1. Move
        # their sum onto the rules that have that symbol as a child, so no tree changes weight.
        parents, _, rights = self.normal_form.binary
        mass = sum_by(rules.exp(), parents, len(self.symbols))
        is_rest = mass.new_tensor([isinstance(s, Rest) for s in self.normal_form.symbols]).bool()
        log_mass = mass.where(is_rest, 1).log()
        rules = rules + log_mass[rights] - log_mass[parents].nan_to_num(neginf=0)
        tensors = self._dense(rules).float(), emissions.float(), root.float()
        table = PCFG(self.vocabulary, *tensors, symbols=self.symbols)
        table.traits = self.traits
        return table

    def settings(self) -> dict[str, Any]:
        rules = [
            [rule.parent, *(c if isinstance(c, str) else [c.token] for c in rule.children)]
            for rule in self._productions
        ]
        return {"productions": rules}

    @classmethod
    def from_settings(
        cls, vocabulary: Vocabulary, settings: Mapping[str, Any], state: Mapping[str, Tensor]
    ) -> Self:
        if len(settings["productions"]) != len(state["log_weights"]):
            raise ValueError("it claims another number of rules than it has weights for")
        # This weight only has to pass the constructor's checks. Loading `state` replaces it.
        p = 1 / (1 + len(settings["productions"]))
        rules = [
            Production(parent, tuple(c if isinstance(c, str) else Terminal(*c) for c in rest), p)
            for parent, *rest in settings["productions"]
        ]
        return cls(rules, vocabulary=vocabulary)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._described()})"

    def extra_repr(self) -> str:
        rules = sum(rule.parent != START for rule in self._productions)
        return f"symbols={sum(self.own_symbols())}, terminals={len(self.vocabulary)}, rules={rules}"

    def _word_costs(self, emissions: Tensor) -> Tensor:
        return written_word_costs(
            self._productions, self._normalised(), self.normal_form, emissions
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Cast to float32 before a move to a device without float64, such as MPS.

        The constructor chose float64, and the user did not, so the move should not fail over it.
        """
        destination = fn(self.log_mass.new_empty(0, dtype=torch.float32)).device
        if self.log_mass.dtype == torch.float64 != widest_float(destination):
            super()._apply(lambda part: part.float() if part.is_floating_point() else part)
        return super()._apply(fn, recurse)

    def _parent_totals(self, values: Tensor) -> Tensor:
        """Return, for each production, the sum of `values` over all productions of its parent."""
        return sum_by(values, self.parents, len(self.parents))[self.parents]

    def _log_parent_totals(self) -> Tensor:
        return log_math.log(self._parent_totals(self.log_weights.exp()))

    def _normalised(self) -> Tensor:
        """Return `log_weights`, shifted so that each parent's weights sum to `exp(log_mass)`."""
        return self.log_weights - self._log_parent_totals() + self.log_mass

    def _dense(self, scores: Tensor) -> Tensor:
        """Scatter `scores [R]` into a table `[N, S, S]`, with -inf for the absent rules."""
        size = len(self.symbols)
        table = scores.new_full((self.normal_form.nonterminals, size, size), -math.inf)
        return table.index_put(tuple(self.normal_form.binary), scores)


def _checked_productions(productions: list[Production]) -> list[Production]:
    """Validate the rules, add a start rule if there is none, and drop the rules of weight 0."""
    for rule in productions:
        if not rule.children:
            raise GrammarError(f"`{rule}` {EMPTY_RULE}")
        if Terminal("") in rule.children:
            raise GrammarError(f"`{rule}` has an empty terminal, and so {EMPTY_RULE}")
        if not 0 <= rule.probability < math.inf:
            raise GrammarError(f"`{rule}` has weight {rule.probability}. Give it one from 0 to 1.")
    repeated = [key for key, times in Counter(r[:2] for r in productions).items() if times > 1]
    if repeated:
        raise GrammarError(f"`{Production(*repeated[0], 0)}` is given twice. Keep one.")
    if not productions:
        raise GrammarError("A grammar needs at least one rule.")
    if all(rule.parent != START for rule in productions):
        productions = [Production(START, (productions[0].parent,), 1.0), *productions]
    present = [rule for rule in productions if rule.probability > 0]
    if START not in productive_symbols(present):
        start = next(rule.children[0] for rule in productions if rule.parent == START)
        raise GrammarError(
            f"No derivation from {start} ever ends, so the grammar has no sentence. Add rules "
            "that lead to terminals, which are written in quotes."
        )
    return present
