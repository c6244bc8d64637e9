"""What partial trees add to a few full ones, for the grammar of configs/split-merge.yaml.

3,000 trees are drawn from NLTK's sample of the WSJ below wsj_0140. The first 300 stay whole, and
each labelled bracket of the others is kept with probability 1/4. Labelled F1 is on the sentences of
up to 40 words in wsj_0140 to wsj_0159, or with --test in the files after those.
"""

import argparse
import random
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import grammar_torch as gt
from benchmarks.accuracy.encoder import wsj
from benchmarks.harness import print_table

FULL, ALL, KEPT = 300, 3000, 0.25


def corpora(seed: int) -> dict[str, list[gt.Sentence]]:
    chance = random.Random(seed)
    trees = chance.sample(wsj(1, 139), ALL)
    partial = [
        replace(
            tree, brackets=[b for b in tree.brackets if chance.random() < KEPT], is_full_tree=False
        )
        for tree in trees[FULL:]
    ]
    return {
        "300 full": trees[:FULL],
        "3,000 full": trees,
        "300 full, 2,700 partial with tags": trees[:FULL] + partial,
        "300 full, 2,700 partial without tags": trees[:FULL]
        + [replace(s, tags=None) for s in partial],
    }


def rows(gold: Sequence[gt.Sentence], seed: int) -> Iterator[list[str]]:
    scores = []
    for name, corpus in corpora(seed).items():
        began = time.process_time()
        grammar = gt.induce(corpus, config="split-merge", seed=seed, progress=False)
        seconds = time.process_time() - began
        scores.append(gt.evaluate(grammar, gold, max_length=40, likelihood=False).labelled_f1)
        closed = f"{(scores[-1] - scores[0]) / (scores[1] - scores[0]):.0%}" if scores[2:] else ""
        yield [name, f"{scores[-1]:.1f}", closed, f"{seconds:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--test", action="store_true", help="score the test files")
    parser.add_argument("--seed", type=int, default=0, help="draws the trees, brackets and splits")
    arguments = parser.parse_args()
    gold = wsj(160, 199) if arguments.test else wsj(140, 159)
    header = ["training trees", "labelled F1", "gap closed", "CPU seconds of training"]
    print_table(header, rows(gold, arguments.seed))


if __name__ == "__main__":
    main()
