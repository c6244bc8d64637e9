"""Labelled EVALB scores: an induced grammar with a labeller, against the treebank grammar.

Everything is learned from wsj-tags/train.
"""

import argparse

import grammar_torch as gt
from benchmarks.harness import data_path, print_table
from grammar_torch.grammar import train_labeller, treebank_grammar

MAX_LENGTH = 40
STAGES = [
    {"method": "stepwise", "brackets": "right", "iterations": 4, "batch_tokens": 10_000},
    {"objective": "conditional", "max_length": 25, "iterations": 1, "batch_tokens": 1000},
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", choices=["dev", "test"], default="test")
    parser.add_argument("--grammar", help="label this saved grammar, and induce none")
    arguments = parser.parse_args()
    train, test = (
        gt.read_corpus(data_path(f"wsj-tags/{name}.mrg.gz")) for name in ("train", arguments.split)
    )
    if arguments.grammar:
        induced = gt.load_grammar(arguments.grammar)
    else:
        induced = gt.induce(train, 32, seed=0, restarts=1, report_spans=0, stages=STAGES)

    def row(name, grammar, decode):
        report = gt.evaluate(grammar, test, decode=decode, max_length=MAX_LENGTH, likelihood=False)
        labelled = report.labelled
        figures = labelled.recall, labelled.precision, labelled.f1, report.bracketing_accuracy
        return [name, report.sentences, report.unparsed, *(f"{each:.1f}" for each in figures)]

    def rows():
        read_off = treebank_grammar(train)
        for decode in ("viterbi", "mbr"):
            yield row(f"treebank grammar, {decode}", read_off, decode)
        for name, use_symbols in [("the paper's labeller", False), ("with symbols", True)]:
            induced.labeller = train_labeller(induced, train, use_symbols=use_symbols, decode="mbr")
            yield row(f"induced, {name}", induced, "mbr")

    header = ["Parser", "Sentences", "Unparsed", "Recall", "Precision", "F1", "Bracketing accuracy"]
    print_table(header, rows())


if __name__ == "__main__":
    main()
