"""The neural grammars on the words of CRAFT, raw and bracketed, with whole articles held out.

    python -m benchmarks.accuracy.craft [GRAMMAR...] [--brackets none|keep] [--out DIR]

Each row is one `grammar-torch train` and one `grammar-torch evaluate`, and takes some minutes.
The last digit of an article's number places it: 0 is test, 1 validation, and the rest training.
"""

import argparse
import io
import json
import sys
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path

from benchmarks.harness import data_path, print_table
from grammar_torch.cli.main import main as grammar_torch

CONFIGS = Path(__file__).parents[2] / "configs"
GRAMMARS = ("neural", "compound", "low-rank", "simple")
TRAINING = {"none": "raw", "keep": "bracketed"}
LONGEST_TESTED = 40
HEADER = ("grammar", "training", "CPU minutes", "perplexity", "sentence F1", "right-branching")


def figures(*words: object) -> dict:
    """Run a command, and read the JSON that it prints."""
    with redirect_stdout(io.StringIO()) as printed:
        if status := grammar_torch([*map(str, words), "--json"]):
            sys.exit(status)
    return json.loads(printed.getvalue())


def row(grammar: str, brackets: str, runs: Path) -> list[str]:
    craft, out = data_path("craft"), runs / f"craft-{grammar}-{TRAINING[brackets]}"
    start = time.process_time()
    figures(
        *("train", craft / "*[2-9].tree", "--valid", craft / "*1.tree"),
        *("--config", CONFIGS / f"craft-{grammar}.yaml", "--brackets", brackets, "--out", out),
    )
    minutes = (time.process_time() - start) / 60
    test = figures("evaluate", out, craft / "*0.tree", "--max-length", LONGEST_TESTED)
    (out / "test.json").write_text(json.dumps(test, indent=2))
    perplexity = "≤ " * test["likelihood_is_bound"] + f"{test['perplexity_with_end']:.1f}"
    f1 = [f"{scores['sentence_f1']:.1f}" for scores in (test, test["baselines"]["right"])]
    return [grammar, TRAINING[brackets], f"{minutes:.1f}", perplexity, *f1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("grammars", nargs="*", default=GRAMMARS, help=", ".join(GRAMMARS))
    parser.add_argument("--brackets", choices=TRAINING, help="by default, a run with each")
    parser.add_argument("--out", type=Path, help="keep the runs and their scores in this folder")
    arguments = parser.parse_args()
    kinds = [arguments.brackets] if arguments.brackets else TRAINING
    with tempfile.TemporaryDirectory() as scratch:
        runs = arguments.out or Path(scratch)
        print_table(HEADER, (row(g, kind, runs) for g in arguments.grammars for kind in kinds))
    print(
        f"Test sentences of up to {LONGEST_TESTED} tokens. Perplexity divides by length + 1. F1 is "
        "unlabelled, without punctuation, one-token spans or the whole sentence."
    )


if __name__ == "__main__":
    main()
