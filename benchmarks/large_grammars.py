"""Large grammars: CommandTalk against NLTK's left-corner parser, and low-rank and simple rules.

Name some of `commandtalk`, `rate`, `viterbi` and `training` to run only those. `--against CHECKOUT`
names another release for the last three. Each side then runs in a process of its own, in turns.
Trained weights need $GRAMMAR_TORCH_DATA.
"""

import argparse
import gzip
import os
import random
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import nltk
import torch

import grammar_torch as gt
from benchmarks.harness import data_path, large_products, print_table

HERE = Path(__file__).parent.parent
#: N, T, the rank, and whether there is a head.
SIZES = {"low-rank": (250, 500, 500, True), "simple": (1024, 2048, 1024, False)}
BATCH, LENGTH = 4, 40
TURN_SECONDS = 0.2


def ours(text: str, sentences: list[list[str]]) -> tuple[float, list[bool]]:
    start = time.perf_counter()
    grammar = gt.from_nltk(text)
    loading = time.perf_counter() - start
    return loading, [not parse.failure for parse in grammar.parse_all(sentences, fallback=False)]


def peer(text: str, sentences: list[list[str]]) -> tuple[float, list[bool]]:
    """It only fills its chart and looks for a whole parse: building trees would cost it more."""
    start = time.perf_counter()
    grammar = nltk.CFG.fromstring(text)
    parser, loading = nltk.parse.LeftCornerChartParser(grammar), time.perf_counter() - start

    def parses(tokens: list[str]) -> bool:
        try:
            chart = parser.chart_parse(tokens)
        except ValueError:  # A word that the grammar lacks.
            return False
        return any(chart.select(start=0, end=len(tokens), lhs=grammar.start(), is_complete=True))

    return loading, list(map(parses, sentences))


def command_talk() -> None:
    folder = data_path("grammars")
    text = gzip.decompress((folder / "commandtalk.cfg.gz").read_bytes()).decode("latin-1")
    lines = (folder / "commandtalk_sentences.txt").read_text("latin-1").splitlines()
    listed = [line.split(" : ") for line in lines if line[:1].isdigit()]
    sentences, expected = [words.split() for _, words in listed], [n != "0" for n, _ in listed]
    gt.treebank_grammar(gt.toy_treebank(50)).parse(["NNP", "VBD", "."])
    rows = []
    for name, parser in {"ours": ours, "NLTK": peer}.items():
        start = time.perf_counter()
        loading, found = parser(text, sentences)
        right = "yes" if found == expected else "NO"
        rows.append(
            [name, f"{loading:.1f}", f"{time.perf_counter() - start:.1f}", sum(found), right]
        )
    print_table(["CommandTalk", "load (s)", "load and parse (s)", "parsed", "those listed"], rows)


def operations(kind: str) -> int:
    """Those of the recurrence on real tokens, with backward as twice forward."""
    size, emitters, rank, has_head = SIZES[kind]
    cells, splits = LENGTH * (LENGTH - 1) // 2, (LENGTH**3 - LENGTH) // 6
    return 6 * BATCH * rank * (cells * (2 + has_head) * size + LENGTH * 2 * emitters + splits)


def random_weights(kind: str) -> list[torch.Tensor]:
    """The terms, the factors and the root."""
    size, emitters, rank, has_head = SIZES[kind]
    factors = [(size, rank)] * has_head + [(size + emitters, rank)] * 2
    return [torch.randn(shape) for shape in [(BATCH, LENGTH, emitters), *factors, (size,)]]


def distribution(terms: torch.Tensor, *rest: torch.Tensor) -> "gt.ParseDistribution":
    *factors, root = rest
    return gt.ParseDistribution(terms, gt.LowRankRules(*[None, *factors][-3:]), root)


def save_weights(folder: Path) -> Iterator[tuple[str, Path]]:
    """Save default low-rank grammars, each with its weights on some sentences, and name them."""
    rows = [[f"w{random.randrange(45)}" for _ in range(LENGTH)] for _ in range(BATCH)]
    if has_data := "GRAMMAR_TORCH_DATA" in os.environ:
        rows = [each.tokens() for each in gt.read_corpus(data_path("wsj-tags/dev.mrg.gz"))]
    words = sorted({word for row in rows for word in row})
    grammar = gt.LowRankPCFG(gt.Vocabulary(words))
    long = [row[:LENGTH] for row in rows if len(row) >= LENGTH][:BATCH]
    tokens = grammar.encode(long)[0]

    def save(name: str, tables: list[torch.Tensor], state: object = None) -> tuple[str, Path]:
        weights = [part.detach() for part in (tables[0][tokens], *tables[1:])]
        torch.save((weights, words, state, long[0][:20]), file := folder / name)
        return name, file

    def tables_of_grammar() -> list[torch.Tensor]:
        emissions, rules, root = grammar.probabilities()
        return [emissions, *rules.tensors, root]

    def log_z(tables: list[torch.Tensor], count: int) -> torch.Tensor:
        return distribution(
            tables[0][short[torch.randint(len(short), (count,))]], *tables[1:]
        ).log_partition

    yield save("untrained", tables_of_grammar(), grammar.state_dict())
    if not has_data:
        return
    short = grammar.encode([row[:8] for row in rows if len(row) >= 8])[0]
    optimiser = torch.optim.Adam(grammar.parameters(), 1e-3, betas=(0.75, 0.999))
    for _ in range(100):
        optimiser.zero_grad()
        log_z(tables_of_grammar(), 16).mean().neg().backward()
        optimiser.step()
    yield save("100 steps of Adam", tables_of_grammar(), grammar.state_dict())
    # EM on free factors soon uses all the symbols and ranks, which is hard for a pruned search.
    counts = [(2 * torch.randn_like(table)).exp() for table in tables_of_grammar()]
    for _ in range(30):
        axes = zip(counts, [0, 1, 0, 0, 0], strict=True)
        tables = [
            (count / count.sum(axis, keepdim=True)).log().requires_grad_() for count, axis in axes
        ]
        found = torch.autograd.grad(log_z(tables, 200).sum(), tables)
        counts = [old / 3 + new for old, new in zip(counts, found, strict=True)]
    yield save("30 steps of EM", tables)


@cache
def work_of(name: str, source: str) -> Callable[[], object]:
    """One step of the work `name`, on a kind of grammar or on a file of `save_weights`."""
    if name == "product":
        return large_products()[1][int(source)]
    if name == "induce":
        corpus = gt.Corpus([gt.Sentence([f"w{k * j % 45}" for k in range(20)]) for j in range(16)])
        quiet = {"restarts": 1, "report_spans": 0, "progress": False}
        size = SIZES[source][0]
        return lambda: gt.induce(corpus, size, grammar=source, iterations=1, **quiet)
    weights, *model = (random_weights(source),) if source in SIZES else torch.load(source)
    if name == "sums":
        leaves = [part.requires_grad_() for part in weights]
        return lambda: torch.autograd.grad(distribution(*leaves).log_partition.sum(), leaves)
    if name == "parse":
        words, state, sentence = model
        grammar = gt.LowRankPCFG(gt.Vocabulary(words))
        grammar.load_state_dict(state)
        return lambda: grammar.parse(sentence, decode="viterbi")
    return lambda: distribution(weights[0][:1, :20], *weights[1:]).argmax


def serve() -> None:
    """Answer each line `name source` with the least seconds of some steps."""
    for line in sys.stdin:
        work = work_of(*line.strip().split(" ", 1))
        seconds: list[float] = []
        while sum(seconds) < TURN_SECONDS:
            start = time.perf_counter()
            work()
            seconds.append(time.perf_counter() - start)
        print(min(seconds), flush=True)


def factored(parts: list[str], against: Path, threads: int) -> None:
    from benchmarks.dense import in_turns  # An older checkout, which serves this file, lacks it.

    def start(checkout: Path) -> "subprocess.Popen[str]":
        settings = {"PYTHONPATH": str(checkout.resolve()), "OMP_NUM_THREADS": str(threads)}
        command, pipe = [sys.executable, "-P", __file__, "--serve"], subprocess.PIPE
        return subprocess.Popen(
            command, stdin=pipe, stdout=pipe, text=True, env=os.environ | settings
        )

    def rate(kind: str, name: str, source: object) -> list[str]:
        tasks = [
            (new, "product 0"),
            (new, "product 1"),
            *((side, f"sums {source}") for side in (new, old)),
        ]
        by_mm, by_onednn, *times = in_turns(4, *tasks)
        peak = large_products()[0] / min(by_mm, by_onednn)
        shares = (f"{ms:.0f} ms, {operations(kind) / ms / peak:.0%}" for ms in times)
        return [kind, name, *shares, f"{peak / 1e6:.0f}"]

    def ratio(what: str, name: str, request: str) -> list[str]:
        in_turns(1, (new, request))  # The first turn may compile a kernel.
        mine, theirs = in_turns(3, (new, request), (old, request))
        return [what, name, f"{mine:,.0f}", f"{theirs:,.0f}", f"{theirs / mine:.1f}×"]

    def ratios() -> Iterator[list[str]]:
        if "viterbi" in parts:
            for name, file in files.items():
                yield ratio("argmax, low-rank, 20 tokens", name, f"argmax {file}")
                if "EM" not in name:
                    yield ratio("parse, the same", name, f"parse {file}")
            for kind in SIZES:
                yield ratio(f"argmax, {kind}, 20 tokens", "random", f"argmax {kind}")
        for kind in SIZES if "training" in parts else ():
            yield ratio(f"induce, {kind}", "16 raw sentences of 20", f"induce {kind}")

    random.seed(0)
    torch.manual_seed(0)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        files = dict(save_weights(folder)) if {"rate", "viterbi"} & {*parts} else {}
        new, old = (stack.enter_context(start(side)) for side in (HERE, against))
        if "rate" in parts:
            cases = [(kind, "random", kind) for kind in SIZES]
            cases += [("low-rank", *each) for each in files.items()]
            header = ["4 of 40, with backward", "weights", "ours", "against", "best GFLOP/s"]
            print_table(header, (rate(*case) for case in cases))
        if {"viterbi", "training"} & {*parts}:
            print_table(["work", "on", "ms", "against (ms)", "ratio"], ratios())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["commandtalk", "rate", "viterbi", "training"])
    parser.add_argument("--against", type=Path, default=HERE, metavar="CHECKOUT")
    parser.add_argument("--threads", type=int, default=2)
    options = parser.parse_args()
    if "commandtalk" in options.parts:
        command_talk()
    if options.parts != ["commandtalk"]:
        factored(options.parts, options.against, options.threads)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gt.GrammarTorchWarning)
    serve() if "--serve" in sys.argv else main()
