"""Each symbol's weight summed over all its finite derivations: the least solution of

    Z[A] = Σ_v e_A(v) + Σ_B,C π(A → B C) · Z[B] · Z[C]

In a PCFG this is the probability that a derivation from A ends. It is found by fixed-point
iteration or by Newton's method (Etessami and Yannakakis 2009; Nederhof and Satta 2008).
"""

import math
from collections.abc import Callable
from typing import NoReturn

import torch
from torch import Tensor

from grammar_torch.chart.rules import Role, RuleAlgebra
from grammar_torch.errors import GrammarError
from grammar_torch.runtime.limits import require_memory

# Past this many nonterminals, thousands of fixed-point steps cost less than a few linear solves.
_MOST_SOLVED_AT_ONCE = 512
_PLAIN_STEPS, _NEWTON_STEPS = 3000, 200
_SETTLED = 1e-14


def total_weights(rules: RuleAlgebra, lexical: Tensor, precision: float) -> Tensor:
    """Return `Z [B, 1, S]`, from real float64 `rules` and the summed emissions `[B, 1, S]`.

    `precision` is the machine epsilon of the type that the weights came in. Weights that sum to
    one within their rounding are taken to do so exactly, and to go on doing so as parameters move.
    That matters: where a symbol has one child on average, an error of ε would move Z by √ε.
    """
    system, rounding = _System(rules, lexical), 256 * precision
    # Every symbol of a PCFG has Z = 1, except those that binarisation made for part of a long rule.
    mass = system.expand(system.productive.to(lexical.dtype))
    if not mass.isfinite().all():
        raise GrammarError("Some of the grammar's weights are NaN or infinite. Train it again.")
    nominal = mass.where(mass < 1 - rounding, 1.0)
    expanded = system.expand(nominal)
    if ((expanded - nominal).abs() <= rounding * nominal).all():
        if system.is_least(nominal.detach(), slack=max(16 * precision, 1e-9)):
            return nominal
        system.correction = nominal / expanded.where(system.productive, 1.0)
    steps = _PLAIN_STEPS if system.is_large else 0
    if (totals := least_fixed_point(system.expand, lexical, steps, _SETTLED)) is None:
        return system.solved(rounding)
    return totals if totals.isfinite().all() else _refuse_infinite()


def least_fixed_point(
    expand: Callable[[Tensor], Tensor], lexical: Tensor, steps: int, tolerance: float
) -> Tensor | None:
    """Iterate `Z = expand(Z)` upwards from `lexical`, until no entry grows by a share `tolerance`.

    Returns:
        Z, which is not finite if the iteration diverged; or None if `steps` were too few.
    """
    totals = lexical
    for _ in range(steps):
        before, totals = totals, expand(totals)
        if not totals.isfinite().all() or (totals - before <= tolerance * totals).all():
            return totals
    return None


class _System:
    def __init__(self, rules: RuleAlgebra, lexical: Tensor) -> None:
        self.rules, self.lexical, self.size = rules, lexical, rules.nonterminals
        self.is_large = self.size > _MOST_SOLVED_AT_ONCE
        self.correction: Tensor | None = None
        #: The symbols that derive some string, and a height of tree within which they all do.
        self.productive, self.height = lexical > 0, 0
        with torch.no_grad():
            while not self.productive.all():
                found = self.expand(self.productive.to(lexical.dtype)) > 0
                if not (found & ~self.productive).any():
                    break
                self.productive, self.height = found, self.height + 1

    def expand(self, totals: Tensor) -> Tensor:
        """Return the right-hand side of the equation at `totals`."""
        expanded = self.lexical + self._parents(totals, totals)
        return expanded if self.correction is None else expanded * self.correction

    @torch.no_grad()
    def is_least(self, solution: Tensor, slack: float) -> bool:
        """Return whether the Jacobian's spectral radius is at most `1 + slack`, as Z's is."""
        if self.is_large:
            generation = solution
            for _ in range(_PLAIN_STEPS):
                generation = self._change(solution, generation)
                if (generation <= solution / 2).all():
                    return True
                if generation.max() > 1 / slack:
                    return False
        # Σ_k Jᵏ converges if and only if (I - J) x = 1 has a positive solution.
        return bool((self._solve(solution, torch.ones_like(solution), 1 + slack) > 0).all())

    def solved(self, rounding: float) -> Tensor:
        """Run Newton's method. From below it rises monotonically to the least solution, if any."""
        with torch.no_grad():
            totals = self.lexical
            for _ in range(self.height + 1):
                totals = self.expand(totals)
            best, least_error = totals, math.inf
            for _ in range(_NEWTON_STEPS):
                residual = self._residual(totals)
                error = float(residual.abs().max())
                if error < least_error:
                    best, least_error = totals, error
                elif least_error < _SETTLED:
                    break
                step = self._solve(totals, residual)
                if not error or not step.min() > -math.sqrt(rounding):
                    break
                totals = totals * (1 + step)
        if least_error > rounding:
            _refuse_infinite()
        # Implicit differentiation: these steps change only the graph. Two give second derivatives.
        for _ in range(2 * self.expand(best).requires_grad):
            step = self._solve(best, self._residual(best), 1 + _SETTLED)
            best = best * (1 + (step - step.detach()))
        return best

    def _parents(self, left: Tensor, right: Tensor) -> Tensor:
        parents = self.rules.third(Role.PARENT, left, right)
        return self.rules.semiring.pad(parents, 0, self.rules.symbols - self.size)

    def _change(self, totals: Tensor, gain: Tensor) -> Tensor:
        """Return the Jacobian at `totals`, times `gain`."""
        change = self._parents(gain, totals) + self._parents(totals, gain)
        return change if self.correction is None else change * self.correction

    def _residual(self, totals: Tensor) -> Tensor:
        """Return the residual relative to each total, so that small totals stay exact."""
        return (self.expand(totals) - totals) / totals.where(totals > 0, 1.0)

    def _solve(self, totals: Tensor, relative: Tensor, diagonal: float = 1.0) -> Tensor:
        """Return `(diagonal · I - Jacobian)⁻¹ relative`. Both vectors are relative to `totals`."""
        size, what = self.size, f"Finding whether the derivations of {self.size:,} symbols end"
        require_memory(6 * len(totals) * size**2, totals, what, "Prune the grammar")
        jacobian = self.rules.links(Role.LEFT, totals) + self.rules.links(Role.RIGHT, totals)
        if self.correction is not None:
            jacobian = jacobian * self.correction[..., :size].mT
        own = totals[..., :size]
        jacobian = jacobian * own / own.where(own > 0, 1.0).mT
        identity = torch.eye(size, dtype=totals.dtype, device=totals.device)
        wanted = relative[..., :size]
        if size < self.rules.symbols and relative.requires_grad:
            # What the preterminals' totals gain reaches their parents in the same step.
            gain = self.rules.semiring.pad((totals * relative)[..., size:], size, 0)
            wanted = wanted + self._change(totals, gain)[..., :size] / own.where(own > 0, 1.0)
        solution = torch.linalg.solve_ex(diagonal * identity - jacobian, wanted.mT).result.mT
        return torch.cat([solution, relative[..., size:].expand(len(solution), 1, -1)], -1)


def _refuse_infinite() -> NoReturn:
    raise GrammarError(
        "The weights of this grammar's sentences add up to infinity, so it is no language model. "
        "Make the weights of each symbol's rules sum to 1."
    )
