"""The 1993 experiment with default settings: 1,042 sentences under 15 tags, and 15 symbols.

Each seed draws its own sample and its own starts. Scores are Viterbi bracketing accuracy under 15
tags. `python -m benchmarks.accuracy.wsj_1993 [raw] [paper] [SEED...]` takes the raw config, the
paper's own setting of one start and binarised trees, or other seeds.
"""

import statistics
import sys
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks.harness import data_path, print_table
from grammar_torch.corpus import Corpus, read_corpus
from grammar_torch.grammar import evaluate
from grammar_torch.training import Run

CONFIGS = Path(__file__).parents[2] / "configs"


@cache
def wsj(part: str) -> Corpus:
    return read_corpus(data_path(f"wsj-tags/{part}.mrg.gz"))


def rows(config: Path, seeds: list[int], **changes: Any) -> Iterator[list[object]]:
    train, dev, test = (wsj(part).filter_length(max_length=14) for part in ("train", "dev", "test"))
    figures = []
    for seed in seeds:
        start = time.perf_counter()
        run = Run(train, config=config, seed=seed, corpus_seed=seed, **changes)
        grammar = run.fit()
        seconds = time.perf_counter() - start
        accuracies = [
            evaluate(grammar, part, decode="viterbi").bracketing_accuracy
            for part in (dev, test, dev + test)
        ]
        figures.append([run.result["cross_entropy"], *accuracies, seconds])
        yield [seed, *(f"{figure:.2f}" for figure in figures[-1])]
    yield ["median", *(f"{statistics.median(each):.2f}" for each in zip(*figures, strict=True))]


def main() -> None:
    config = CONFIGS / f"wsj-1993-{'raw' if 'raw' in sys.argv else 'bracketed'}.yaml"
    seeds = [int(word) for word in sys.argv[1:] if word.isdigit()] or [0, 1, 2]
    changes = {"restarts": 1, "brackets": "right"} if "paper" in sys.argv else {}
    header = ["seed", "H(C)", "dev", "test", "dev and test", "seconds"]
    print_table(header, rows(config, seeds, **changes))


if __name__ == "__main__":
    main()
