"""The chart against torch-struct and SuPar, and against this machine's best matrix product.

Each comparison runs on random scores and, if $GRAMMAR_TORCH_DATA is set, on those of a trained
grammar. Name some of `spans`, `rules`, `rate` and `growth` to run only those.
`--device cuda` times a GPU.
"""

import argparse
import functools
import operator
import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch
import torch_struct
from torch import Tensor

import grammar_torch as gt
from benchmarks.harness import (
    data_path,
    in_turns,
    large_products,
    peak_megabytes,
    print_table,
)
from benchmarks.peers import INSTALL, load_alone
from grammar_torch.chart.schedule.blocks import count_cells, count_splits
from grammar_torch.errors import ConfigError
from grammar_torch.runtime.devices import choose_device

NONTERMINALS, PRETERMINALS, LONGEST = 30, 60, 40
Work = Callable[[], object]
Query = Callable[[Any], Any]


class Scores(NamedTuple):
    """For 32 sentences of 40 tokens."""

    name: str
    terms: Tensor
    rules: Tensor
    root: Tensor
    spans: Tensor  # [32, 41, 41, 30]

    def to(self, device: torch.device) -> "Scores":
        return Scores(self.name, *(part.to(device) for part in self[1:]))

    def grammar(self, batch: int, own_rules: bool = False) -> list[Tensor]:
        each = [
            part.expand(batch, *part.shape) if own_rules else part
            for part in (self.rules, self.root)
        ]
        return [leaf(part) for part in (self.terms[:batch], *each)]


def leaf(tensor: Tensor) -> Tensor:
    return tensor.detach().clone(memory_format=torch.contiguous_format).requires_grad_()


def random_scores() -> Scores:
    symbols = NONTERMINALS + PRETERMINALS
    shapes = (32, LONGEST, PRETERMINALS), (NONTERMINALS, symbols, symbols), (NONTERMINALS,)
    return Scores(
        "random", *map(torch.randn, shapes), torch.randn(32, LONGEST + 1, LONGEST + 1, NONTERMINALS)
    )


def trained_scores() -> Scores:
    """A neural PCFG after two passes over 1,000 trees. Its log marginals are the span scores."""
    corpus = gt.read_corpus(data_path("wsj-tags/dev.mrg.gz"))
    settings = {"sample": 1000, "iterations": 2, "report_spans": 0, "progress": False}
    grammar = gt.induce(corpus, NONTERMINALS, grammar="neural", **settings)
    rows = [sentence.tokens()[:LONGEST] for sentence in corpus.filter_length(LONGEST)[:32]]
    with torch.no_grad():
        terms, rules, root = grammar(*grammar.encode(rows))
        marginals = gt.ParseDistribution(terms, rules, root).label_marginals[..., :NONTERMINALS]
    # The peers take no -inf, which the one-token spans would have.
    return Scores("trained", terms, rules, root[:NONTERMINALS], marginals.clamp_min(1e-30).log())


def backward(total: Callable[[], Tensor], leaves: Sequence[Tensor]) -> Work:
    """As in a training step."""

    def step() -> None:
        for each in leaves:
            each.grad = None
        total().sum().backward()

    return step


def by_grad(total: Callable[[], Tensor], leaves: Sequence[Tensor]) -> Work:
    return lambda: torch.autograd.grad(total().sum(), leaves)


def compare(name: str, scores: Scores, ours: Work, *peers: Work) -> list[str]:
    mine, *theirs = in_turns(ours, *peers)
    times = " and ".join(f"{1000 * seconds:,.1f}" for seconds in theirs)
    return [name, scores.name, f"{1000 * mine:.2f}", times, f"{min(theirs) / mine:.1f}×"]


def span_charts(scores: Scores) -> Iterator[list[str]]:
    lengths = torch.linspace(20, LONGEST, 32).long().to(scores.spans.device)
    supar = load_alone("supar.structs.tree").ConstituencyCRF if find_spec("supar") else None
    if supar is None:
        print(f"SuPar is not installed, and is left out: {INSTALL}\n", file=sys.stderr)

    def row(name: str, spans: Tensor, *queries: Query, is_loss: bool = True) -> list[str]:
        """`queries` are ours, torch-struct's and SuPar's. Each side has a layout of its own."""
        is_labelled, own = spans.ndim == 4, leaf(spans)
        inclusive = leaf((spans if is_labelled else spans.unsqueeze(-1))[:, :-1, 1:])
        sides = [
            lambda: queries[0](gt.TreeCRF(own, lengths)),
            lambda: queries[1](torch_struct.TreeCRF(inclusive, lengths)),
            lambda: queries[2](supar(own.logsumexp(-1) if is_labelled else own, lengths)),
        ][: len(queries) if supar else 2]
        if not is_loss:
            return compare(name, scores, *sides)
        torch.testing.assert_close(sides[0](), sides[1]().view(-1), rtol=1e-3, atol=1e-3)
        steps = [backward(side, [own, inclusive]) for side in sides]
        return compare(f"{name}, with backward", scores, *steps)

    def squares(marginals: Tensor) -> Tensor:
        return marginals.square().flatten(1).sum(1)

    plain, get = scores.spans.logsumexp(-1), operator.attrgetter
    log_z = get("log_partition"), get("partition"), get("log_partition")
    yield row("log Z", plain, *log_z)
    yield row("log Z with 30 labels", scores.spans, *log_z)
    yield row("Entropy", plain, lambda crf: crf.entropy(), get("entropy"), get("entropy"))
    of_marginals = [lambda crf: squares(crf.marginals)] * 2
    yield row("A loss on marginals", plain, lambda crf: squares(crf.span_marginals), *of_marginals)
    yield row("The best tree", plain, *[get("argmax")] * 3, is_loss=False)
    draws = [lambda crf: crf.sample((10,))] * 2  # SuPar's `sample` fails under this torch.
    yield row("10 samples", plain, *draws, is_loss=False)
    yield row("The 10 best", plain, *[lambda crf: crf.topk(10)] * 3, is_loss=False)


def batched(grammar: list[Tensor]) -> tuple[Tensor, ...]:
    terms, rules, root = grammar
    return terms, rules.expand(len(terms), -1, -1, -1), root.expand(len(terms), -1)


def training_steps(grammar: list[Tensor], lengths: Sequence[int] | None = None) -> dict[str, Work]:
    return {
        "ours": backward(lambda: gt.ParseDistribution(*grammar, lengths).log_partition, grammar),
        "compat": backward(lambda: gt.compat.SentCFG(batched(grammar)).partition, grammar),
        "peer": backward(lambda: torch_struct.SentCFG(batched(grammar)).partition, grammar),
    }


def rule_charts(scores: Scores) -> Iterator[list[str]]:
    shared, own = scores.grammar(4), scores.grammar(4, own_rules=True)
    log_z = torch_struct.SentCFG(batched(shared)).partition
    torch.testing.assert_close(gt.ParseDistribution(*shared).log_partition, log_z)
    for name, grammar, front in [
        ("Shared rules, with backward", shared, "ours"),
        ("The same through compat.SentCFG", shared, "compat"),
        ("Rules per sentence, through compat.SentCFG", own, "compat"),
    ]:
        steps = training_steps(grammar)
        yield compare(name, scores, steps[front], steps["peer"])
    asked = [
        by_grad(lambda front=front: front.SentCFG(batched(shared)).partition, shared)
        for front in (gt.compat, torch_struct)
    ]
    yield compare("Shared rules through compat.SentCFG, by autograd.grad", scores, *asked)
    trees = (
        lambda: gt.ParseDistribution(*shared).argmax,
        lambda: torch_struct.SentCFG(batched(shared)).argmax,
    )
    yield compare("Best tree", scores, *trees)


def step_megabytes(who: str, device: torch.device) -> float:
    """In a process of its own, so that the peak is this one step's."""
    step = training_steps(random_scores().to(device).grammar(4))[who]
    on_gpu = device.type == "cuda"
    peak = (lambda: torch.cuda.max_memory_allocated(device) / 2**20) if on_gpu else peak_megabytes
    before = peak()
    step()
    return peak() - before


def peak_memory(device: torch.device) -> str:
    command = [sys.executable, "-m", __spec__.name, f"--device={device}", "--memory-of"]
    ours, theirs = (float(subprocess.check_output([*command, who])) for who in ("ours", "peer"))
    return f"Peak memory above the imports: {ours:.0f} MB, against {theirs:,.0f} MB.\n"


def rates(scores: Scores) -> Iterator[list[str]]:
    """Operations are those of the recurrence on real tokens, with backward as twice forward."""
    batches = {
        "32 of 40": [LONGEST] * 32,
        "32 of 5 to 40": torch.linspace(5, LONGEST, 32).long().tolist(),
    }
    works = [training_steps(scores.grammar(32), lengths)["ours"] for lengths in batches.values()]
    operations, products = large_products(scores.terms.device)
    *times, by_mm, by_onednn = in_turns(*works, *products)
    peak = operations / min(by_mm, by_onednn)
    for (name, lengths), seconds in zip(batches.items(), times, strict=True):
        multiplications = (
            sum(NONTERMINALS * count_cells(n) + count_splits(n) for n in lengths) * NONTERMINALS**2
        )
        rate = 6 * multiplications / seconds
        share = f"{rate / peak:.0%} of {peak / 1e9:.0f}"
        yield [
            name,
            scores.name,
            f"{1000 * seconds:.1f}",
            f"{seconds / times[0]:.2f}",
            f"{rate / 1e9:.0f}",
            share,
        ]


def growth(device: torch.device) -> Iterator[list[str]]:
    """Each case against one that it should cost little more than."""
    scores = random_scores().to(device)

    def step(terms: Tensor, rules: Tensor, root: Tensor, **options: object) -> Work:
        leaves = [leaf(part) for part in (terms, rules, root)]
        return backward(lambda: gt.ParseDistribution(*leaves, **options).log_partition, leaves)

    def bracketed(length: int) -> Work:
        _, rules, root = scores.grammar(4, own_rules=True)
        brackets = [[(start, length) for start in range(length - 1)]] * 4
        return step(torch.randn(4, length, PRETERMINALS).to(device), rules, root, brackets=brackets)

    def masked(fill: float) -> Work:
        terms, rules, root = (part.detach() for part in scores.grammar(4))
        rules[0, NONTERMINALS:, NONTERMINALS:] = fill
        return step(terms, rules, root)

    def spread(deviation: float) -> Work:
        return step(*(deviation * part for part in scores.grammar(4)))

    for name, *works in [
        (
            "Rules per sentence, fully bracketed: 200 tokens against 20",
            bracketed(200),
            bracketed(20),
        ),
        ("A mask of -1e9 against -inf", masked(-1e9), masked(-torch.inf)),
        ("Scores of deviation 150 against 1", spread(150), spread(1)),
    ]:
        hard, easy = in_turns(*works)
        yield [name, f"{1000 * hard:.1f}", f"{1000 * easy:.1f}", f"{hard / easy:.1f}×"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["spans", "rules", "rate", "growth"])
    parser.add_argument("--scores", choices=["random", "trained"], help="only these")
    parser.add_argument("--device", default="cpu", help="auto, cpu, cuda, cuda:1 or mps")
    parser.add_argument("--memory-of", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    try:
        device = choose_device(arguments.device)
    except ConfigError as error:
        parser.error(str(error))
    if device.type == "cuda" and device.index:
        torch.cuda.set_device(device)  # The clock waits for the current one.
    warnings.filterwarnings("ignore", ".*arg_constraints")
    torch.manual_seed(0)
    if arguments.memory_of:
        print(step_megabytes(arguments.memory_of, device))
        return
    model = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"torch {torch.__version__} on {model}, with {torch.get_num_threads()} CPU thread(s).\n")
    makers = {"random": random_scores, "trained": trained_scores}
    names = ["random", *["trained"] * ("GRAMMAR_TORCH_DATA" in os.environ)]
    every = [
        makers[name]().to(device) for name in ([arguments.scores] if arguments.scores else names)
    ]

    def table(header: list[str], rows: Callable[[Scores], Iterator[list[str]]]) -> None:
        print_table(header, (row for scores in every for row in rows(scores)))

    parts = {
        "spans": functools.partial(
            table,
            ["32 of 20 to 40", "scores", "ours (ms)", "torch-struct and SuPar (ms)", "ratio"],
            span_charts,
        ),
        "rules": functools.partial(
            table,
            ["30 / 60, 4 of 40", "scores", "ours (ms)", "torch-struct (ms)", "ratio"],
            rule_charts,
        ),
        "rate": functools.partial(
            table,
            ["30 / 60, with backward", "scores", "ms", "of the first", "GFLOP/s", "share"],
            rates,
        ),
        "growth": lambda: print_table(
            ["30 / 60, 4 sentences", "ms", "against (ms)", "ratio"], growth(device)
        ),
    }
    for part in arguments.parts:
        parts[part]()
    if "rules" in arguments.parts and device.type != "mps":  # It keeps no record of its peak.
        print(peak_memory(device))


if __name__ == "__main__":
    main()
