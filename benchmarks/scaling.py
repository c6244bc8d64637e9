"""How EM scales with the corpus and with processes. Each row is measured in a process of its own.

`python -m benchmarks.scaling [sizes] [copies] [processes]` runs the named tables, by default all.
`--against CHECKOUT` instead times reading and scheduling here and in another release, in turn.
"""

import argparse
import json
import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from benchmarks.harness import data_path, peak_megabytes, print_table
from grammar_torch.corpus import Corpus, read_corpus, write_corpus

TRAIN = "wsj-tags/train.mrg.gz"
HERE = Path(__file__).parent.parent
CASES: dict[str, dict[str, Any]] = {
    "binarised": {"brackets": "right"},
    "bracketed": {"brackets": "keep"},
    "raw": {"brackets": "none", "max_length": 10},
}


def measure(sources: list[str], settings: dict[str, Any]) -> dict[str, float]:
    from grammar_torch.training import Run

    start = time.perf_counter()
    run = Run(sources, restarts=1, iterations=3, report_spans=0, progress=False, **settings)
    run.fit()
    total = time.perf_counter() - start
    inputs = getattr(run, "inputs", None) or vars(run)["plan"]  # Its name in release 0.2.
    seconds = [row["seconds"] for row in run.history]
    iteration = statistics.median(seconds)
    return {
        "tokens": inputs.corpus.token_count,
        "setup": total - sum(seconds) - iteration,  # One more pass takes the first counts.
        "iteration": iteration,
        "megabytes": peak_megabytes(),
    }


def apart(
    sources: Sequence[Path | str],
    threads: int | None = None,
    checkout: Path = HERE,
    **settings: Any,
) -> dict[str, float]:
    """Measure the package that is in `checkout`, with this file, in a new process."""
    job = json.dumps([list(map(str, sources)), settings])
    environment = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    environment["PYTHONPATH"] = str(checkout.resolve())
    command = [sys.executable, __file__, "--measure", job]
    return json.loads(subprocess.check_output(command, env=environment))


def row(name: str, figures: dict[str, float]) -> list[str]:
    per_token = 1e6 * figures["iteration"] / figures["tokens"]
    seconds = [f"{figures['setup']:.1f}", f"{figures['iteration']:.3f}", f"{per_token:.2f}"]
    return [name, f"{figures['tokens']:,}", *seconds, f"{figures['megabytes']:,.0f}"]


def sizes(folder: Path) -> Iterator[list[str]]:
    whole, tenth = data_path(TRAIN), folder / "tenth.jsonl"
    write_corpus(read_corpus(whole)[::10], tenth, "jsonl")
    for mode, name in {"right": "binarised", "keep": "as they are"}.items():
        yield row(f"a tenth, {name}", apart([tenth], brackets=mode))
        yield row(f"all, {name}", apart([whole], brackets=mode))


def shuffled_copies(folder: Path, count: int) -> list[Path]:
    """Tags are shuffled within each sentence, so that the copies share next to nothing."""
    train, generator = read_corpus(data_path(TRAIN)), random.Random(0)
    paths = [folder / f"copy-{number}.jsonl" for number in range(count)]
    for path in paths:
        shuffled = (replace(s, tags=tuple(generator.sample(s.tokens(), len(s)))) for s in train)
        write_corpus(Corpus(shuffled), path, "jsonl")
    return paths


def copies(folder: Path) -> Iterator[list[str]]:
    paths = shuffled_copies(folder, 10)
    one, ten = apart(paths[:1], brackets="right"), apart(paths, brackets="right")
    yield row("one shuffled copy, binarised", one)
    yield row("ten shuffled copies, binarised", ten)
    ratio = {name: f"{ten[name] / one[name]:.1f}×" for name in one}
    yield [
        "ten over one",
        ratio["tokens"],
        ratio["setup"],
        ratio["iteration"],
        "",
        ratio["megabytes"],
    ]


def against(checkout: Path, paths: list[Path], cases: list[str]) -> Iterator[list[str]]:
    for case in cases:
        for side in checkout, HERE:  # Compile the kernels.
            apart(["palindromes:0"], checkout=side)
        old, new = (apart(paths, checkout=side, **CASES[case]) for side in (checkout, HERE))
        yield row(f"{case}, {checkout.name}", old)
        yield row(f"{case}, {old['setup'] / new['setup']:.1f}× as fast here", new)


def processes() -> Iterator[list[str]]:
    one, two = (apart([data_path(TRAIN)], threads=1, devices=n)["iteration"] for n in (1, 2))
    yield [f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}×"]


def main() -> None:
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(*json.loads(sys.argv[2]))))
        return
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["sizes", "copies", "processes"])
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    parser.add_argument("--copies", type=int, default=10, help="of the corpus, with --against")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=["binarised"])
    options = parser.parse_args()
    wanted = [] if options.against else options.tables
    header = ["corpus", "tokens", "read and schedule (s)", "iteration (s)", "µs a token", "peak MB"]
    with tempfile.TemporaryDirectory() as folder:
        if options.against:
            paths = shuffled_copies(Path(folder), options.copies)
            print_table(header, against(options.against, paths, options.cases))
        for table in (sizes, copies):
            if table.__name__ in wanted:
                print_table(header, table(Path(folder)))
    if "processes" in wanted:
        print("One EM iteration on all of wsj-tags/train, one thread a process\n")
        print_table(["one process (s)", "two processes (s)", "speed-up"], processes())


if __name__ == "__main__":
    main()
