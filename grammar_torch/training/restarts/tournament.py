"""Successive halving of restarts: they train in rounds, and the best third survive each round."""

import math
from collections.abc import Iterator
from typing import Any

from grammar_torch.training.restarts.restart import Restart


class Tournament:
    """The schedule of rounds, and the restarts that survive.

    Args:
        restarts: The initial restarts or, when resuming, the surviving ones.
        iterations: The number of iterations that the winner trains for.
        trial_iterations: The length of a round while more than one restart survives.
    """

    def __init__(self, restarts: list[Restart], iterations: int, trial_iterations: int) -> None:
        self.restarts, self.n_initial = restarts, len(restarts)
        self.iterations, self.trial_iterations = iterations, trial_iterations
        self.current = restarts[0]

    def turns(self) -> Iterator[tuple[Restart, range]]:
        """Yield each surviving restart with the iterations of its round, round by round.

        After a resume, a restart may already have completed some of those iterations.
        """
        for size, iterations in self._rounds():
            if size < len(self.restarts):
                self.restarts = sorted(self.restarts, key=Restart.sort_key)[:size]
            for restart in self.restarts:
                self.current = restart
                yield restart, iterations

    def total_iterations(self) -> int:
        """Return the number of iterations over all rounds and restarts, if none stops early."""
        return sum(size * len(iterations) for size, iterations in self._rounds())

    def iterations_left(self) -> int:
        """Return an upper bound on the remaining iterations, summed over all restarts."""
        remaining, active = 0, [each for each in self.restarts if not each.stopped]
        for size, iterations in self._rounds():
            if size == len(self.restarts):
                reached = [max(each.iteration, iterations.start) for each in active]
                remaining += sum(max(0, iterations.stop - at) for at in reached)
            elif size < len(self.restarts):
                remaining += min(size, len(active)) * len(iterations)
        return remaining

    def leader(self) -> Restart:
        """Return the best restart so far."""
        return min(self.restarts, key=Restart.sort_key)

    def state(self) -> dict[str, Any]:
        """Return the state to checkpoint, which `restore` reads back."""
        return {"restarts": self.n_initial, "candidates": [each.state() for each in self.restarts]}

    def restore(self, state: dict[str, Any]) -> None:
        self.n_initial = state["restarts"]
        for restart, stored in zip(self.restarts, state["candidates"], strict=True):
            restart.restore(stored)

    def _rounds(self) -> Iterator[tuple[int, range]]:
        """Yield each round's number of restarts and range of iterations."""
        size, reached = self.n_initial, 0
        while reached < self.iterations:
            until = (
                min(self.iterations, reached + self.trial_iterations)
                if size > 1
                else self.iterations
            )
            yield size, range(reached, until)
            size, reached = math.ceil(size / 3), until
