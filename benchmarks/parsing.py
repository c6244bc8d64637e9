"""Parsing speed: against nltk.ViterbiParser under one 450-rule grammar, and on a whole test set."""

import math
import time
from functools import partial

import nltk

import grammar_torch as gt
from benchmarks.harness import data_path, median_seconds, print_table
from grammar_torch.grammar import from_nltk, prune, to_nltk_text

QUICK = {"seed": 0, "restarts": 1, "report_spans": 0, "progress": False}
PEER_SENTENCES = 25


def against_nltk(train, test):
    induced = gt.induce(train, 15, max_length=14, sample=1042, iterations=40, **QUICK)
    text = to_nltk_text(prune(induced, top_binary=20, top_lexical=10))
    ours, theirs = from_nltk(text), nltk.PCFG.fromstring(text)
    # NLTK raises on a terminal that has no rule.
    short = test.filter_length(max_length=14)
    covered = [s.tags for s in short if all(tag in ours.vocabulary for tag in s.tags)]
    sentences = covered[:PEER_SENTENCES]

    peer = nltk.ViterbiParser(theirs, max_time=None)
    start = time.perf_counter()
    expected = [list(peer.parse(tokens)) for tokens in sentences]
    peer_seconds = time.perf_counter() - start
    for trees, parse in zip(expected, ours.parse_all(sentences), strict=True):
        for tree, found in zip(trees, parse.k_best, strict=True):
            assert math.isclose(math.log(tree.prob()), found.log_probability, rel_tol=1e-9)

    yield [
        "nltk.ViterbiParser",
        len(theirs.productions()),
        f"{len(sentences) / peer_seconds:.1f}",
        "",
    ]
    for name, work in [
        ("parse_all", lambda: ours.parse_all(sentences)),
        ("parse, one at a time", lambda: [ours.parse_all([tokens]) for tokens in sentences]),
    ]:
        seconds = median_seconds(work, repeats=3)
        rate, ratio = len(sentences) / seconds, peer_seconds / seconds
        yield [name, len(theirs.productions()), f"{rate:,.0f}", f"{ratio:,.0f}×"]


def whole_test_set(train, test):
    grammar = gt.induce(train, 32, sample=3000, brackets="right", iterations=20, **QUICK)
    for name, decode, sentences in [
        ("Minimum risk", "mbr", test),
        ("Viterbi", "viterbi", test[::8]),
    ]:
        seconds = median_seconds(partial(grammar.parse_all, sentences, decode=decode), 3, 0)
        yield [name, f"{len(sentences):,}", f"{seconds:.2f}", f"{len(sentences) / seconds:,.0f}"]


def main() -> None:
    folder = data_path("wsj-tags")
    train, test = (gt.read_corpus(folder / f"{name}.mrg.gz") for name in ("train", "test"))
    header = [
        f"{PEER_SENTENCES} sentences under 15 tags",
        "Rules",
        "Sentences a second",
        "Speed-up",
    ]
    print_table(header, against_nltk(train, test))
    header = ["wsj-tags/test, 32 symbols", "Sentences", "Seconds", "Sentences a second"]
    print_table(header, whole_test_set(train, test))


if __name__ == "__main__":
    main()
