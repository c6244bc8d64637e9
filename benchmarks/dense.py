"""The dense kernel: against another release, its entropy against its log Z, and one long sentence.

`--against CHECKOUT` names the other release. Each side runs in a process of its own, and they take
turns. The scores are random and, if $GRAMMAR_TORCH_DATA is set, those of a trained grammar.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import torch

import grammar_torch as gt

HERE = Path(__file__).parent.parent
TURN_SECONDS = 0.04
FRONTS = {
    "direct": "Log Z with backward",
    "compat": "Through compat.SentCFG",
    "compat-grad": "Through compat.SentCFG, by autograd.grad",
}
Task = tuple["subprocess.Popen[str]", str]  # A server, and a request for it.


@cache
def work_of(name: str, source: str) -> Callable[[], object]:
    """One step on the scores in the file `source`, or one EM iteration on that corpus."""
    if name == "em":
        return em_iteration(source)
    terms, rules, root = torch.load(source)
    terms = terms[:5].flatten(0, 1)[None] if name == "long" else terms[:4]
    leaves = terms, rules, root = [part.clone().requires_grad_() for part in (terms, rules, root)]

    def step() -> None:
        for each in leaves:
            each.grad = None
        if name.startswith("compat"):
            batched = terms, rules.expand(4, -1, -1, -1), root.expand(4, -1)
            total = gt.compat.SentCFG(batched).partition
        else:
            trees = gt.ParseDistribution(*leaves)
            total = trees.entropy() if name == "entropy" else trees.log_partition
        if name == "compat-grad":
            torch.autograd.grad(total.sum(), leaves)
        else:
            total.sum().backward()

    return step


def em_iteration(source: str) -> Callable[[], float]:
    """Return a function that trains briefly, and gives the seconds of the fastest iteration."""
    corpus = gt.read_corpus(source)
    corpus = corpus if "palindromes" in source else corpus.filter_length(max_length=14).sample(1042)
    quiet = {"restarts": 1, "tolerance": 0, "report_spans": 0, "progress": False}

    def train() -> float:
        with tempfile.TemporaryDirectory() as out:
            run = gt.training.Run(corpus, out=out, iterations=20, **quiet)
            run.fit()
        return min(row["seconds"] for row in run.history)

    return train


def serve() -> None:
    """Answer each line `threads name source` with the least seconds of some steps."""
    for line in sys.stdin:
        threads, name, source = line.strip().split(" ", 2)
        torch.set_num_threads(int(threads))
        work, seconds, end = work_of(name, source), [], time.perf_counter() + TURN_SECONDS
        while len(seconds) < 1 + (name != "em") or time.perf_counter() < end:
            start = time.perf_counter()
            seconds.append(work() or time.perf_counter() - start)
        print(min(seconds), flush=True)


def in_turns(turns: int, *tasks: Task) -> list[float]:
    """The median milliseconds of each task. They take turns, so that slow spells fall on all."""

    def ask(server: "subprocess.Popen[str]", request: str) -> float:
        assert server.stdin and server.stdout
        time.sleep(0.01)  # The threads of the last turn wait busily for a while.
        print(request, file=server.stdin, flush=True)
        return 1000 * float(server.stdout.readline())

    times = [[ask(*task) for task in tasks] for _ in range(turns)]
    return list(map(statistics.median, zip(*times, strict=True)))


def main() -> None:
    from benchmarks.chart import random_scores, trained_scores
    from benchmarks.harness import data_path, print_table

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["sums", "entropy", "long", "em"])
    parser.add_argument("--against", type=Path, default=HERE, metavar="CHECKOUT")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--turns", type=int, default=30)
    parser.add_argument("--random", action="store_true", help="leave out the trained scores")
    options = parser.parse_args()
    has_data, threads = "GRAMMAR_TORCH_DATA" in os.environ, options.threads

    def start(checkout: Path) -> "subprocess.Popen[str]":
        settings = {"PYTHONPATH": str(checkout.resolve()), "OMP_NUM_THREADS": str(threads)}
        command, pipe = [sys.executable, "-P", __file__, "--serve"], subprocess.PIPE
        return subprocess.Popen(
            command, stdin=pipe, stdout=pipe, text=True, env=os.environ | settings
        )

    def row(what: str, on: str, ours: float, against: float, wording: str) -> list[str]:
        ratio = against / ours if wording == "as fast" else ours / against
        return [what, on, f"{ours:.2f}", f"{against:.2f}", f"{ratio:.2f}× {wording}"]

    def rows(name: str, file: Path) -> Iterator[list[str]]:
        def task(work: str, server: "subprocess.Popen[str]" = new, count: int = threads) -> Task:
            return server, f"{count} {work} {file}"

        if "sums" in options.parts:
            direct, *times = in_turns(options.turns, task("direct", old), *map(task, FRONTS))
            for what, ours in zip(FRONTS.values(), times, strict=True):
                yield row(f"{what}, against the other's direct call", name, ours, direct, "as fast")
        if "entropy" in options.parts:
            times = in_turns(options.turns, task("entropy"), task("direct"))
            yield row("Entropy, against log Z", name, *times, "the time")
        if "long" in options.parts:
            times = in_turns(options.turns, task("long"), task("long", count=1))
            yield row("One sentence of 200, against one thread", name, *times, "as fast")

    def all_rows() -> Iterator[list[str]]:
        for make in [random_scores, *[trained_scores] * (has_data and not options.random)]:
            scores = make()
            torch.save(tuple(scores[1:4]), file := Path(folder, scores.name))
            yield from rows(scores.name, file)
        corpora = {"palindromes": "palindromes:0"}
        if has_data:
            corpora["1,042 short trees"] = str(data_path("wsj-tags/train.mrg.gz"))
        for name, source in corpora.items() if "em" in options.parts else ():
            times = in_turns(
                options.turns, *((side, f"{threads} em {source}") for side in (new, old))
            )
            yield row("An EM iteration, against the other's", name, *times, "as fast")

    torch.manual_seed(0)
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        new, old = (stack.enter_context(start(side)) for side in (HERE, options.against))
        print_table(["30 / 60, 4 of 40", "on", "ms", "against (ms)", "ratio"], all_rows())


if __name__ == "__main__":
    serve() if "--serve" in sys.argv else main()
