"""Whole `grammar-torch chunk` commands, start-up and reading included, and their peak memory."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import data_path, print_table


def command(*words: object) -> tuple[float, float, str]:
    """Seconds, peak megabytes and output. This process is too small to inflate a child's peak."""
    line = [sys.executable, "-m", "grammar_torch", "chunk", *map(str, words)]
    start = time.perf_counter()
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{' '.join(line)} failed.")
    return time.perf_counter() - start, usage.ru_maxrss / 1024, output


def rows(model: Path) -> Iterator[list[str]]:
    base_np = data_path("base-np/train.txt"), data_path("base-np/test.txt")
    wsj = data_path("wsj-tags/train.mrg.gz"), data_path("wsj-tags/test.mrg.gz")
    cases = {
        "base-np": (*base_np, []),
        "base-np, weights and 500 words": (*base_np, ["--learn-weights", "--frequent-words", 500]),
        "base NPs of wsj-tags": (*wsj, ["--pattern", "base-np"]),
    }
    for name, (train, test, flags) in cases.items():
        # The suffix indexes are built when a chunker is first used, so only the sum is fair.
        training, training_peak, _ = command("train", train, "--out", model, *flags)
        testing, testing_peak, output = command("evaluate", model, test, "--json")
        seconds = (f"{value:.1f}" for value in (training, testing, training + testing))
        peak = max(training_peak, testing_peak)
        yield [name, *seconds, f"{peak:.0f}", f"{json.loads(output)['f1']:.2f}"]


if __name__ == "__main__":
    header = [
        "corpus",
        "train (s)",
        "chunk and score the test set (s)",
        "both (s)",
        "peak (MB)",
        "F",
    ]
    with tempfile.TemporaryDirectory() as folder:
        print_table(header, rows(Path(folder, "chunker.safetensors")))
