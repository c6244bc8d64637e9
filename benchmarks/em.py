"""The time of an EM iteration, as the `seconds` column of metrics.csv gives it.

The peer is `scfg_train` from Debian's speech-tools. It takes seconds for a pass, so it is timed on
every PEER_SHARE-th sentence and scaled up by tokens; `--whole` gives it all of them. `--peer` stops
after that comparison.
"""

import shutil
import statistics
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.harness import data_path, matmul_flops, print_table
from benchmarks.scfg_train import checked_pass
from grammar_torch.corpus import Corpus, read_corpus
from grammar_torch.training import Run

PEER_SHARE = 1 if "--whole" in sys.argv else 4
MODES = {"binarised": "right", "as they are": "keep", "raw": "none"}


def iteration_seconds(corpus: Corpus, iterations: int, **settings: object) -> float:
    with tempfile.TemporaryDirectory() as out:
        quiet = {"restarts": 1, "tolerance": 0, "report_spans": 0, "progress": False}
        run = Run(corpus, out=out, iterations=iterations, **quiet, **settings)
        run.fit()
    return statistics.median(row["seconds"] for row in run.history)


def short_sentences(train: Corpus) -> Corpus:
    return train.filter_length(max_length=14).sample(1042)


def against_peer(short: Corpus) -> Iterator[list[str]]:
    """Ours is timed before and after the peer, and the mean taken."""
    for name, mode in MODES.items():
        before = iteration_seconds(short, 60, brackets=mode)
        if not shutil.which("scfg_train"):
            yield [name, f"{1000 * before:.1f}", "not installed", "-", "-"]
            continue
        part = short.with_brackets(mode)[::PEER_SHARE]
        seconds, likelihoods = checked_pass(part)
        peer = seconds * short.token_count / part.token_count
        ours = (before + iteration_seconds(short, 60, brackets=mode)) / 2
        yield [
            name,
            f"{1000 * ours:.1f}",
            f"{1000 * peer:,.0f}",
            f"{peer / ours:.0f}×",
            likelihoods,
        ]


def by_length(train: Corpus) -> Iterator[list[str]]:
    """20 sentences cut from running text, under balanced and under right-branching brackets."""
    tags = [tag for sentence in train[:2000] for tag in sentence.tokens()]
    for shape, split in {
        "balanced": lambda i, j: (i + j) // 2,
        "right": lambda i, j: i + 1,
    }.items():
        seconds = []
        for length in (100, 1000):
            spans = [(0, length)]
            for i, j in spans:
                spans += [s for s in ((i, split(i, j)), (split(i, j), j)) if s[1] - s[0] > 1]
            rows = [tags[at * length : (at + 1) * length] for at in range(20)]
            seconds.append(iteration_seconds(Corpus.from_tokens(rows, [spans] * len(rows)), 7))
        yield [shape, *(f"{1000 * s:.1f}" for s in seconds), f"{seconds[1] / seconds[0]:.1f}×"]


def matmul_share(train: Corpus, symbols: int = 32) -> list[str]:
    seconds = iteration_seconds(train, 3, brackets="right", nonterminals=symbols)
    cells = distinct_cells(train.with_brackets("right"))
    rate, peak = 6 * symbols**3 * cells / seconds, matmul_flops()
    return [
        f"{cells:,}",
        f"{seconds:.2f}",
        f"{rate / 1e9:.0f}",
        f"{peak / 1e9:.0f}",
        f"{rate / peak:.0%}",
    ]


def distinct_cells(binarised: Corpus) -> int:
    """Different subtrees of two or more tokens, counted without the chart's help."""
    numbers: dict[tuple[object, object], int] = {}
    for sentence in binarised:
        topmost: list[object] = list(sentence.tokens())  # The widest subtree so far at each start.
        ends = list(range(1, len(sentence) + 1))
        for start, end in reversed(sentence.spans):
            children = (topmost[start], topmost[ends[start]])
            topmost[start], ends[start] = numbers.setdefault(children, len(numbers)), end
    return len(numbers)


def main() -> None:
    train = read_corpus(data_path("wsj-tags/train.mrg.gz"))
    short = short_sentences(train)
    print("One EM iteration: 1,042 sentences under 15 tags, 15 symbols\n")
    print_table(
        ["brackets", "ours (ms)", "scfg_train (ms)", "ratio", "nats a token: ours, theirs"],
        against_peer(short),
    )
    if "--peer" in sys.argv:
        return
    print("One EM iteration: 20 fully bracketed sentences\n")
    print_table(["tree", "100 tokens (ms)", "1,000 tokens (ms)", "ratio"], by_length(train))
    print("One EM iteration: all of wsj-tags/train, binarised, 32 symbols\n")
    header = ["distinct cells", "seconds", "GFLOP/s at 6·N³ a cell", "matmul GFLOP/s", "share"]
    print_table(header, [matmul_share(train)])


if __name__ == "__main__":
    main()
