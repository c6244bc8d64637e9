"""Wall times that include what a GPU has still to do."""

import statistics
import sys
import time
from collections.abc import Callable

Work = Callable[[], object]


def wait_for_gpu() -> None:
    """A call returns once its work is queued, so a clock must wait for the queue to empty."""
    torch = sys.modules.get("torch")
    if torch and torch.cuda.is_initialized():
        torch.cuda.synchronize()
    elif torch and torch.backends.mps.is_available():
        torch.mps.synchronize()


def median_seconds(work: Work, repeats: int = 5, warm_ups: int = 1) -> float:
    """Return the median wall time of `work`, with all that it leaves for the current GPU to do."""
    seconds = []
    for _ in range(warm_ups + repeats):
        wait_for_gpu()
        start = time.perf_counter()
        work()
        wait_for_gpu()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds[warm_ups:])


def in_turns(*works: Work, turns: int = 5) -> list[float]:
    """Return each one's seconds. They take turns, so that a machine's slow spells fall on all."""
    repeats = [max(1, min(30, int(0.05 / median_seconds(work, 1, 1)))) for work in works]
    seconds = [
        [median_seconds(w, n, n > 1) for w, n in zip(works, repeats, strict=True)]
        for _ in range(turns)
    ]
    return [statistics.median(each) for each in zip(*seconds, strict=True)]
