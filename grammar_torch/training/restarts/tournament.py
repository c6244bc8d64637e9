"""Rounds and ranking: restarts train side by side, and at intervals the likeliest third go on."""

import math
from collections.abc import Iterator
from typing import Any

from grammar_torch.training.restarts.restart import Restart


class Tournament:
    """Says whose turn it is among `restarts`, and which of them is ahead."""

    def __init__(self, restarts: list[Restart], iterations: int, trial_iterations: int) -> None:
        self.restarts, self.n_initial = restarts, len(restarts)
        self.iterations, self.trial_iterations = iterations, trial_iterations
        self.current = restarts[0]

    def turns(self) -> Iterator[tuple[Restart, range]]:
        """Each restart in play, with the iterations of the round. It may have done some already."""
        for size, iterations in self._rounds():
            if size < len(self.restarts):
                self.restarts = sorted(self.restarts, key=Restart.sort_key)[:size]
            for restart in self.restarts:
                self.current = restart
                yield restart, iterations

    def total_iterations(self) -> int:
        return sum(size * len(iterations) for size, iterations in self._rounds())

    def iterations_left(self) -> int:
        """The most that are still to be done, over all restarts."""
        remaining, active = 0, [each for each in self.restarts if not each.stopped]
        for size, iterations in self._rounds():
            if size == len(self.restarts):
                reached = [max(each.iteration, iterations.start) for each in active]
                remaining += sum(max(0, iterations.stop - at) for at in reached)
            elif size < len(self.restarts):
                remaining += min(size, len(active)) * len(iterations)
        return remaining

    def leader(self) -> Restart:
        return min(self.restarts, key=Restart.sort_key)

    def state(self) -> dict[str, Any]:
        return {"restarts": self.n_initial, "candidates": [each.state() for each in self.restarts]}

    def restore(self, state: dict[str, Any]) -> None:
        self.n_initial = state["restarts"]
        for restart, stored in zip(self.restarts, state["candidates"], strict=True):
            restart.restore(stored)

    def _rounds(self) -> Iterator[tuple[int, range]]:
        """For each round, how many restarts take part, and its iterations."""
        size, reached = self.n_initial, 0
        while reached < self.iterations:
            until = (
                min(self.iterations, reached + self.trial_iterations)
                if size > 1
                else self.iterations
            )
            yield size, range(reached, until)
            size, reached = math.ceil(size / 3), until
