"""The tables of docs/explanations/papers.md: the experiments of the 1992 and 1993 papers.

`python -m benchmarks.accuracy.papers [SECTION...]` prints those sections, or all.
Trees are Viterbi's.
"""

import sys
from collections.abc import Iterator
from functools import cache

from benchmarks.accuracy.wsj_1993 import CONFIGS, wsj
from benchmarks.harness import data_path, print_table
from grammar_torch.corpus import Corpus, read_corpus
from grammar_torch.corpus.palindromes import palindrome_cross_entropy, palindromes
from grammar_torch.evaluation import baseline, bracketing_scores
from grammar_torch.grammar import Grammar, evaluate, treebank_grammar
from grammar_torch.training import induce

Rows = Iterator[list[object]]

#: The 1992 paper's 75 iterations and few starts, so that a comparison is cheap.
BRIEF = {"restarts": 3, "trial_iterations": 15, "iterations": 75}
QUIET = {"report_spans": 0, "progress": False}
SCORES = ["Training H(W)", "Held-out H(W)", "Bracketing accuracy", "Sentence accuracy"]


def scores(grammar: Grammar, train: Corpus, held_out: Corpus) -> list[str]:
    """The columns of `SCORES`. The first is taken on at most 1,042 sentences."""
    seen = evaluate(grammar, train[:1042], decode="viterbi")
    report = evaluate(grammar, held_out, decode="viterbi")
    entropies = seen.cross_entropy, report.cross_entropy
    accuracies = report.bracketing_accuracy, report.sentence_accuracy
    return [*(f"{each:.2f}" for each in entropies), *(f"{each:.1f}" for each in accuracies)]


@cache
def short_wsj(count: int | None = 1042) -> Corpus:
    short = wsj("train").filter_length(max_length=14)
    return short.sample(count) if count else short


@cache
def brief_grammar(train_size: int | None, brackets: str, start: str) -> Grammar:
    return induce(short_wsj(train_size), brackets=brackets, start=start, **BRIEF, **QUIET)


def wsj_scores(size: int | None = 1042, brackets: str = "keep", start: str = "random") -> list[str]:
    held_out = (wsj("dev") + wsj("test")).filter_length(max_length=14)
    return scores(brief_grammar(size, brackets, start), short_wsj(size), held_out)


def palindrome_rows() -> Rows:
    yield ["Corpus seed", "Generating H(W)", "Bracketed H(W)", "Accuracy", "Raw H(W)", "Accuracy"]
    for seed in range(5):
        sample = palindromes(200, seed)
        train, held_out = sample[:100], sample[100:]
        row: list[object] = [seed, f"{palindrome_cross_entropy(train):.3f}"]
        for name in ("bracketed", "raw"):
            grammar = induce(train, seed=seed, config=CONFIGS / f"palindromes-{name}.yaml", **QUIET)
            accuracy = evaluate(grammar, held_out, decode="viterbi").bracketing_accuracy
            row += [f"{evaluate(grammar, train).cross_entropy:.3f}", f"{accuracy:.1f}"]
        yield row


def optimum_rows() -> Rows:
    """A start has found the true grammar if it comes within 0.02 bits of its cross-entropy."""
    yield ["Corpus seed", "Single starts", "That find the true grammar"]
    for seed in range(3):
        train = palindromes(100, seed)
        grammars = [induce(train, 5, restarts=1, seed=start, **QUIET) for start in range(40)]
        losses = [evaluate(grammar, train).bracketed_cross_entropy for grammar in grammars]
        good = palindrome_cross_entropy(train) + 0.02
        yield [seed, len(losses), sum(loss is not None and loss < good for loss in losses)]


def atis_rows() -> Rows:
    train, test = (
        read_corpus(data_path(f"ud-atis/en_atis-ud-{part}.conllu")) for part in ("train", "test")
    )
    train = train.sample(700)
    yield ["Training", *SCORES]
    for name, brackets in [("subtree brackets", "keep"), ("raw", "none")]:
        yield [name, *scores(induce(train, brackets=brackets, **BRIEF, **QUIET), train, test)]
    right = bracketing_scores(test, baseline(test, "right"))
    accuracies = right.bracketing_accuracy, right.sentence_accuracy
    yield ["none: right-branching", "", "", *(f"{each:.1f}" for each in accuracies)]


def bracket_rows() -> Rows:
    yield ["Brackets", *SCORES]
    for name, brackets in [("as they are", "keep"), ("binarised right", "right"), ("raw", "none")]:
        yield [name, *wsj_scores(brackets=brackets)]


@cache
def default_grammar() -> Grammar:
    return induce(wsj("train"), config=CONFIGS / "wsj-1993-bracketed.yaml", **QUIET)


def length_rows() -> Rows:
    parsers = [default_grammar(), treebank_grammar(short_wsj())]
    yield ["Tags", "Sentences", "Induced", "Right-branching", "Treebank grammar", "Its unparsed"]
    for least, most in [(1, 9), (1, 14), (15, 19), (20, 30)]:
        gold = (wsj("dev") + wsj("test")).filter_length(least, most)
        ours, rival = (evaluate(each, gold, decode="viterbi", likelihood=False) for each in parsers)
        right = ours.brackets.baselines["right"]["all"].bracketing
        cells = [
            f"{each.bracketing_accuracy:.1f} / {each.sentence_accuracy:.1f}"
            for each in (ours, right, rival)
        ]
        yield [f"{least} to {most}", len(gold), *cells, rival.unparsed]


def size_rows() -> Rows:
    yield ["Sentences", *SCORES]
    for size in (350, 1042, None):
        yield [f"{len(short_wsj(size)):,}", *wsj_scores(size)]


def start_rows() -> Rows:
    yield ["Start", *SCORES]
    for start in ("random", "preterminals"):
        yield [start, *wsj_scores(start=start)]


def gradient_rows() -> Rows:
    """Both methods go from the same starts, and the likeliest result of each is scored."""
    yield ["Corpus", "H(C) by EM", "H(C) by gradients"]
    for name, train, symbols, restarts, passes in [
        ("palindromes", palindromes(), 5, 12, 90),
        ("1,042 short WSJ sentences", short_wsj(), 15, 3, 30),
    ]:
        em = BRIEF | {"restarts": restarts}
        adam = em | {"method": "gradient", "iterations": passes, "trial_iterations": passes // 3}
        grammars = (induce(train, symbols, **each, **QUIET) for each in (em, adam))
        yield [name, *(f"{evaluate(each, train).bracketed_cross_entropy:.3f}" for each in grammars)]


SECTIONS = {
    "palindromes": palindrome_rows,
    "optima": optimum_rows,
    "atis": atis_rows,
    "brackets": bracket_rows,
    "lengths": length_rows,
    "sizes": size_rows,
    "starts": start_rows,
    "gradient": gradient_rows,
}


def main() -> None:
    names = sys.argv[1:] or list(SECTIONS)
    if not SECTIONS.keys() >= set(names):
        sys.exit(f"Choose sections from: {', '.join(SECTIONS)}.")
    for name in names:
        print(f"## {name}\n")
        rows = SECTIONS[name]()
        print_table([str(cell) for cell in next(rows)], rows)


if __name__ == "__main__":
    main()
