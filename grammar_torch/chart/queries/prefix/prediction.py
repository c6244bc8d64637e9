"""What a grammar expects next (Jelinek and Lafferty 1991; Stolcke 1995).

With rules π, the totals Z of `totals.py` and the inside chart β, `f_j[X]` is the weight of all
that surrounds an X which starts after the first j words:

    P[A, B] = Σ_C π(A → B C) · Z[C]                                    left corners
    g_0     = root / (root · Z)
    g_j[C]  = Σ_i<j Σ_A,B f_i[A] · π(A → B C) · β(i, j, B)             awaited as a right child
    f_j     = g_j · (I - P)⁻¹                                          expected

Z sums out whatever comes after the prefix, and dividing by `root · Z` conditions on there being a
last word. Where derivations end with certainty, Z is one.
"""

from functools import cached_property

import torch
from torch import Tensor

from grammar_torch.chart.numerics import log_math
from grammar_torch.chart.queries.prefix.totals import total_weights
from grammar_torch.chart.rules import Role, RuleAlgebra, Rules
from grammar_torch.chart.semirings import Boolean, Real, Semiring, ShiftedLog
from grammar_torch.errors import GrammarError
from grammar_torch.runtime.devices import widest_float
from grammar_torch.runtime.limits import require_memory

# A closure of up to this many symbols is found by repeated squaring, in at most this many steps.
_MOST_SQUARED, _MAX_SQUARINGS = 64, 64


class PrefixGrammar:
    """A grammar's log weights, with its totals Z and its left-corner closure computed once.

    Args:
        emissions: `[V, T]` or `[B, V, T]`, over the whole vocabulary.
        rules: Shared, or for each of the B sentences.
        root: `[S]` or `[B, S]`.
    """

    def __init__(self, emissions: Tensor, rules: Rules, root: Tensor) -> None:
        self.emissions, self.rules, self.root = emissions, rules, root
        self.first_emitter = rules.symbols - emissions.shape[-1]
        self.dtype = widest_float(root.device)
        # The two systems of equations need float64. A device without it leaves them to the host.
        self._solves_here = self.dtype == torch.float64
        self._exact = rules.map(lambda tensor: self._for_solving(tensor).exp()).algebra(Real())

        lexical = self._for_solving(emissions).exp().sum(-2).view(-1, 1, emissions.shape[-1])
        lexical = Real().pad(lexical, self.first_emitter, 0)
        precision = max(torch.finfo(root.dtype).eps, rules.least_rounding)
        totals = total_weights(self._exact, lexical, precision)
        starts = self._for_solving(root).view(-1, 1, rules.symbols)
        ending = (starts.exp() * totals).sum(-1, keepdim=True)
        if not (ending > 0).all():
            raise GrammarError(
                "No derivation of this grammar ever ends, so it is no language model. Add rules "
                "that lead to terminals."
            )
        #: Logs `[B, 1, S]`, where B may be 1: each symbol's summed emissions, Z, and g_0.
        self.lexical, self.totals = self._as_logs(lexical), self._as_logs(totals)
        self.start = (starts - ending.log()).to(self.dtype).to(root.device)

        corners = self._exact.left_corners()
        size = rules.nonterminals if corners is None else len(corners)
        what = f"The left corners of {size:,} symbols"
        require_memory(5 * len(totals) * size**2, totals, what, "Prune the grammar")
        own = totals[..., :size] if corners is None else totals[..., corners]
        # An unproductive symbol could make the closure diverge, so its links are dropped.
        self._chains = closure(self._exact.links(Role.LEFT, totals, corners) * (own > 0))
        self.corners = None if corners is None else corners.to(root.device)

    def in_real_numbers(self) -> "Predictor":
        sums = self._exact if self._solves_here else self._sums(Real())
        return Predictor(self, sums, self._chains.to(self.dtype).to(self.root.device))

    def in_truth_values(self) -> "Predictor":
        chains = self._chains.sign().to(self.dtype).to(self.root.device)
        return Predictor(self, self._sums(Boolean()), chains)

    @cached_property
    def in_logs(self) -> "Predictor":
        return Predictor(self, self._sums(ShiftedLog()), self._as_logs(self._chains))

    def _sums(self, semiring: Semiring) -> RuleAlgebra:
        return self.rules.map(lambda tensor: semiring.lift(tensor.to(self.dtype))).algebra(semiring)

    def _for_solving(self, tensor: Tensor) -> Tensor:
        return (tensor if self._solves_here else tensor.cpu()).double()

    def _as_logs(self, weights: Tensor) -> Tensor:
        return log_math.log(weights).to(self.dtype).to(self.root.device)


class Predictor:
    """The steps of the recurrence in one semiring. Vectors are `[B, positions, symbols]`."""

    def __init__(self, grammar: PrefixGrammar, sums: RuleAlgebra, chains: Tensor) -> None:
        self.sums, self.semiring = sums, sums.semiring
        self.start, self._totals = map(self.semiring.lift, (grammar.start, grammar.totals))
        self._corners, self._first_emitter = grammar.corners, grammar.first_emitter
        self._chains = chains[0] if len(chains) == 1 else chains

    def awaited(self, parents: Tensor, lefts: Tensor) -> Tensor:
        """Return g_j, from f_i and β(i, j) for every i below j, both projected by `sums`."""
        return self.sums.join(Role.RIGHT, parents.unsqueeze(1), lefts.unsqueeze(1))

    def expected_phrases(self, awaited: Tensor) -> Tensor:
        """Return f over the N nonterminals, from g."""
        semiring, size = self.semiring, self.sums.nonterminals
        awaited = awaited[..., :size]
        if self._corners is None:
            return self._down_chains(awaited)
        first = semiring.select(self.sums.left_children(awaited, self._totals), self._corners)
        below = semiring.collect(self._down_chains(first), self._corners, size)
        return semiring.plus(awaited, below)

    def expected_words(self, awaited: Tensor, phrases: Tensor) -> Tensor:
        """Return f over the T symbols that emit, from g and from f over the nonterminals."""
        first = self._first_emitter
        if self.sums.nonterminals == self.sums.symbols:
            return phrases[..., first:]
        below = self.sums.left_children(phrases, self._totals)
        return self.semiring.plus(awaited[..., first:], below[..., first:])

    def _down_chains(self, phrases: Tensor) -> Tensor:
        return self.semiring.matmul(phrases, self.sums.constant("chains", lambda: self._chains))


def closure(steps: Tensor) -> Tensor:
    """Return `(I - P)⁻¹ = I + P + P² + ...` for real weights P = `steps [..., K, K]`.

    A matrix inverse would subtract, and leave rounding noise where no chain leads. This only adds
    and multiplies (Lehmann 1977), so zeros stay zero and small entries are as exact as large ones.
    """
    size = steps.shape[-1]
    if size <= _MOST_SQUARED:
        total = torch.eye(size, dtype=steps.dtype, device=steps.device) + steps
        for _ in range(_MAX_SQUARINGS):
            steps = steps @ steps
            total, before = total + total @ steps, total
            if total.equal(before):
                break
        return total
    # Split the symbols in two. A chain between those of the second half may pass through the first.
    (stay, leave), (enter, rest) = (rows.chunk(2, -1) for rows in steps.chunk(2, -2))
    first = closure(stay)
    leave, enter_and_stay = first @ leave, enter @ first
    second = closure(rest + enter @ leave)
    back = second @ enter_and_stay
    rows = [first + leave @ back, leave @ second], [back, second]
    return torch.cat([torch.cat(row, -1) for row in rows], -2)
