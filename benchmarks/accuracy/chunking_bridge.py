"""Grammars induced from the same tagged sentences: raw, chunked, and bracketed by the treebank.

The test sentences are WSJ section 24, which no chunker here has seen: base-np and conll2000 are
sections 15 to 18, and wsj-tags/train is sections 2 to 21.
"""

import statistics
from collections.abc import Iterator

import grammar_torch as gt
from benchmarks.harness import data_path, print_table
from grammar_torch.chunking import extract_patterns, train_chunker
from grammar_torch.evaluation import baseline, bracketing_scores

SENTENCES, MAX_LENGTH, SEEDS = 1042, 14, range(3)
TRAINING = {"nonterminals": 15, "restarts": 1, "iterations": 60}


def rows() -> Iterator[list[str]]:
    treebank = gt.read_corpus(data_path("wsj-tags/train.mrg.gz"))
    test = gt.read_corpus(data_path("wsj-tags/test.mrg.gz")).filter_length(max_length=MAX_LENGTH)
    text = treebank.filter_length(max_length=MAX_LENGTH)[:SENTENCES]
    chunkers = {
        "base-np": train_chunker(gt.read_corpus(data_path("base-np/train.txt"))),
        "conll2000": train_chunker(gt.read_corpus(data_path("conll2000/train.txt"))),
        # The far end of the treebank, so that the chunker has not seen `text` either.
        "the base NPs of 9,000 other trees": train_chunker(treebank[-9000:], pattern="base-np"),
    }
    chunked = {name: chunker.chunk_corpus(text) for name, chunker in chunkers.items()}
    raw = text.with_brackets("none")
    corpora = {
        "none": raw,
        "none, then `--brackets right`": raw.with_brackets("right"),
        **{f"chunker of {name}": corpus for name, corpus in chunked.items()},
        "chunker of base-np, then `--brackets right`": chunked["base-np"].with_brackets("right"),
        "the treebank's base NPs": extract_patterns(text, "base-np"),
        "the treebank's": text,
    }
    right = bracketing_scores(test, baseline(test, "right")).bracketing_accuracy
    yield ["(no grammar: right-branching trees)", f"{right:.1f}", ""]
    for name, corpus in corpora.items():
        grammars = (gt.induce(corpus, seed=seed, **TRAINING) for seed in SEEDS)
        scores = [gt.evaluate(grammar, test).bracketing_accuracy for grammar in grammars]
        yield [name, f"{statistics.mean(scores):.1f}", f"{min(scores):.1f} to {max(scores):.1f}"]


if __name__ == "__main__":
    print_table(["training brackets", "bracketing accuracy", "range over seeds"], rows())
