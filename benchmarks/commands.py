"""Whole commands, from start to exit, against those of another checkout such as a release.

    python -m benchmarks.commands OTHER_CHECKOUT [--turns N]

The two take turns. The first compile is timed with an empty cache.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import data_path, print_table

TRAIN = "train nltk:treebank --max-length 14 --sample 500 --overwrite --out"
ONE_SENTENCE = "DT NN VBZ JJ .\n"


def seconds(checkout: Path, words: list[str], **environment: str) -> float:
    environment |= {
        "PYTHONPATH": str(checkout),
        "NLTK_DATA": str(data_path("nltk_data")),
    }
    command, start = [sys.executable, "-P", "-m", "grammar_torch", *words], time.perf_counter()
    subprocess.run(
        command,
        input=ONE_SENTENCE,
        text=True,
        env=os.environ | environment,
        capture_output=True,
        check=True,
    )
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("--turns", type=int, default=1)
    arguments = parser.parse_args()
    checkouts = Path(__file__).parents[1], arguments.other.resolve()

    def row(name: str, words: list[str], turns: int) -> list[str]:
        times = [[seconds(checkout, words) for checkout in checkouts] for _ in range(turns)]
        ours, theirs = map(statistics.median, zip(*times, strict=True))
        return [name, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}"]

    with tempfile.TemporaryDirectory() as folder:
        run, cache = Path(folder, "run"), Path(folder, "cache")
        train, parse = [*TRAIN.split(), str(run)], ["parse", str(run)]
        brief = [*train, "--restarts", "1", "--iterations", "1"]
        seconds(checkouts[0], brief)  # So that the kernels are compiled.
        seconds(checkouts[0], parse)
        rows = [
            row("parse, one sentence", parse, 5 * arguments.turns),
            row("train on 500 short sentences", train, arguments.turns),
        ]
        print_table(["command", "ours (s)", "the other (s)", "ratio"], rows)
        cold, warm = (seconds(checkouts[0], brief, NUMBA_CACHE_DIR=str(cache)) for _ in range(2))
        print(f"A first train spends {cold - warm:.1f} s compiling.")


if __name__ == "__main__":
    main()
