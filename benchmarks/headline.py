"""The README's speeds: the median and range of each ratio over five runs, each a new process.

A run times the first rows of `benchmarks.chart` on random scores, and EM as `benchmarks.em` does.
"""

import json
import shutil
import subprocess
import sys
import warnings
from statistics import median

import torch

from benchmarks import chart, em
from benchmarks.harness import data_path, print_table
from grammar_torch.corpus import read_corpus

RUNS = 5


def ratios() -> dict[str, float]:
    warnings.filterwarnings("ignore", ".*arg_constraints")
    torch.manual_seed(0)
    scores = chart.random_scores()
    rows = {
        "A PCFG's log Z, with backward": next(chart.rule_charts(scores)),
        "A span CRF's log Z, with backward": next(chart.span_charts(scores)),
    }
    if shutil.which("scfg_train"):
        short = em.short_sentences(read_corpus(data_path("wsj-tags/train.mrg.gz")))
        rows |= {f"An EM iteration, {row[0]}": row for row in em.against_peer(short)}
    cells = ((name, cell) for name, row in rows.items() for cell in row)
    return {name: float(cell[:-1]) for name, cell in cells if cell.endswith("×")}


def main() -> None:
    if "--once" in sys.argv:
        print(json.dumps(ratios()))
        return
    command = [sys.executable, "-m", __spec__.name, "--once"]
    runs = [json.loads(subprocess.check_output(command)) for _ in range(RUNS)]
    by_name = {name: [run[name] for run in runs] for name in runs[0]}
    print_table(
        ["against the fastest peer", "median", "lowest", "highest"],
        (
            [name, *(f"{f(found):.0f}×" for f in (median, min, max))]
            for name, found in by_name.items()
        ),
    )


if __name__ == "__main__":
    main()
