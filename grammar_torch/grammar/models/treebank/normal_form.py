"""A `Refinement` in Chomsky normal form, for the ordinary chart, and its derivations as trees.

That chart sees only the top of a unary chain. So on a span with a given label, Viterbi decoding
takes the top from the max-rule tree.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from grammar_torch import chart
from grammar_torch.chart.toolkit import log_math
from grammar_torch.corpus import Bracket
from grammar_torch.grammar.cfg.trees import Derivation, Reading
from grammar_torch.grammar.models.rule_tables import RuleTables
from grammar_torch.grammar.models.treebank.binarising import NO_CHILD
from grammar_torch.grammar.models.treebank.refinement import Refinement
from grammar_torch.runtime.limits import require_memory


def normal_form(member: Refinement, best: bool) -> RuleTables:
    """Return the log weights, with each unary chain folded into the rule or the word below it.

    Phrases then emit words too. Chains with the same ends are summed, or with `best` maximised.
    """
    layout = member.layout
    first, phrases = layout.first_phrase, layout.first_tag - layout.first_phrase
    chains = _best_chains(member.unary())[0] if best else member.closure()
    product = _max_product if best else torch.matmul
    parents, lefts, rights = layout.entries().to(chains.device)
    is_binary = rights != NO_CHILD
    pairs, columns = (lefts * layout.symbols + rights)[is_binary].unique(return_inverse=True)
    cure = "Split it fewer times, or parse it with the decoder mbr"
    require_memory(3 * layout.first_tag * len(pairs), chains, "The normal form", cure)
    table = chains.new_zeros(layout.first_tag, max(1, len(pairs)))
    table[parents[is_binary], columns] = member.rules[is_binary]
    table[first:] = product(chains[:phrases, :phrases], table[first:].clone())
    is_listed = table > 0
    is_listed[0, 0] = True  # The chart needs a rule, even one that is impossible.
    parents, columns = is_listed.nonzero().T
    pairs = (pairs if len(pairs) else pairs.new_zeros(1))[columns]
    rules = chart.SparseRules(
        *(parents, pairs // layout.symbols, pairs % layout.symbols, table[parents, columns].log()),
        nonterminals=layout.first_tag,
        symbols=layout.symbols,
    )
    words = member.emissions()
    emissions = torch.cat([product(chains[:phrases, phrases:], words.T).T, words], 1)
    return RuleTables(log_math.log(emissions), rules, log_math.log(member.root))


class ChainReader:
    """A `Reader` that puts back the best unary chains, and gives the treebank's own labels."""

    def __init__(self, member: Refinement) -> None:
        self.member, self.layout = member, member.layout
        self.chains, self.steps = _best_chains(member.unary())
        self.categories, self.offsets = (
            self.layout.categories.tolist(),
            self.layout.offsets.tolist(),
        )

    def __call__(
        self, derivation: Derivation, tokens: Sequence[int], log_weight: float, count: int
    ) -> list[Reading]:
        brackets, subtrees, first = [], list[int](), self.layout.first_phrase
        for i, j, top in reversed(derivation):
            below = (
                self._below(subtrees.pop(), subtrees.pop()) if j - i > 1 else self._above(tokens[i])
            )
            subtrees.append(top)
            chain = [top]
            if top >= first and (scores := self.chains[top - first] * below[first:]).any():
                bottom = int(scores.argmax())
                while chain[-1] != first + bottom:
                    chain.append(first + int(self.steps[chain[-1] - first, bottom]))
            labels = (
                self.layout.backbone.labels[self.categories[each]] for each in reversed(chain)
            )
            brackets += [Bracket(i, j, label) for label in labels if label is not None]
        return [Reading(tuple(reversed(brackets)), log_weight)]

    def _above(self, token: int) -> Tensor:
        """Return each symbol's probability of the word. An unseen one suits every tag."""
        words = self.member.emissions(self.steps.new_tensor([max(token, 0)]))[0]
        words = words if token >= 0 and words.any() else torch.ones_like(words)
        return torch.cat([words.new_zeros(self.layout.first_tag), words])

    def _below(self, left: int, right: int) -> Tensor:
        """Return each symbol's probability of these two children."""
        layout, scores = self.layout, torch.zeros_like(self.member.root)
        b, c = self.categories[left], self.categories[right]
        parents, lefts, rights = layout.backbone.rules.T
        for rule in ((lefts == b) & (rights == c)).nonzero()[:, 0].tolist():
            block, start = layout.block(self.member.rules, rule), self.offsets[parents[rule]]
            scores[start : start + len(block)] = block[
                :, left - self.offsets[b], right - self.offsets[c]
            ]
        return scores


def _best_chains(unary: Tensor) -> tuple[Tensor, Tensor]:
    """Return the best chain's probability between any two symbols, and its second symbol."""
    best = unary.clone().fill_diagonal_(1)
    steps = torch.arange(len(best), device=best.device).repeat(len(best), 1)
    for middle in (unary.any(0) & unary.any(1)).nonzero()[:, 0].tolist():  # Floyd and Warshall.
        through = best[:, middle, None] * best[middle]
        steps = torch.where(through > best, steps[:, middle, None], steps)
        best = best.maximum(through)
    return best, steps


def _max_product(a: Tensor, b: Tensor) -> Tensor:
    """Return the product of two sparse matrices, with a maximum in place of each sum."""
    product = a.new_zeros(len(a), b.shape[1])
    for column, row in zip(a.T, b, strict=True):
        rows, columns = column.nonzero(), row.nonzero()[:, 0]
        product[rows, columns] = product[rows, columns].maximum(column[rows] * row[columns])
    return product
