"""Rounds and ranking: restarts train side by side, and at intervals the likeliest third go on."""

import math
from collections.abc import Iterator
from typing import Any

from grammar_torch.training.restarts.restart import Restart


class Tournament:
    """Says whose turn it is among `restarts`, and which of them is ahead."""

    def __init__(self, restarts: list[Restart], iterations: int, trial_iterations: int) -> None:
        self.restarts, self.entered = restarts, len(restarts)
        self.iterations, self.trial_iterations = iterations, trial_iterations
        self.current = restarts[0]

    def turns(self) -> Iterator[tuple[Restart, range]]:
        """Each restart in play, with the iterations of the round. It may have done some already."""
        for size, iterations in self._rounds():
            if size < len(self.restarts):
                self.restarts = sorted(self.restarts, key=Restart.rank)[:size]
            for restart in self.restarts:
                self.current = restart
                yield restart, iterations

    def total_iterations(self) -> int:
        return sum(size * len(iterations) for size, iterations in self._rounds())

    def iterations_left(self) -> int:
        """The most that are still to be done, over all restarts."""
        left, going = 0, [each for each in self.restarts if not each.stopped]
        for size, iterations in self._rounds():
            if size == len(self.restarts):
                reached = [max(each.iteration, iterations.start) for each in going]
                left += sum(max(0, iterations.stop - at) for at in reached)
            elif size < len(self.restarts):
                left += min(size, len(going)) * len(iterations)
        return left

    def leader(self) -> Restart:
        return min(self.restarts, key=Restart.rank)

    def state(self) -> dict[str, Any]:
        return {"restarts": self.entered, "candidates": [each.state() for each in self.restarts]}

    def restore(self, state: dict[str, Any]) -> None:
        self.entered = state["restarts"]
        for restart, stored in zip(self.restarts, state["candidates"], strict=True):
            restart.restore(stored)

    def _rounds(self) -> Iterator[tuple[int, range]]:
        """For each round, how many restarts take part, and its iterations."""
        size, reached = self.entered, 0
        while reached < self.iterations:
            until = (
                min(self.iterations, reached + self.trial_iterations)
                if size > 1
                else self.iterations
            )
            yield size, range(reached, until)
            size, reached = math.ceil(size / 3), until
