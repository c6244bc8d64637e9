"""Bracket grouping against the treebanks' own labels, by both measures."""

from collections.abc import Iterator

from benchmarks.harness import data_path, print_table
from grammar_torch.clustering import cluster_brackets
from grammar_torch.clustering.measures import MEASURES
from grammar_torch.clustering.pair_scores import SCORE_NAMES
from grammar_torch.corpus import Corpus, read_corpus

CORPORA = {"craft": "craft", "wsj-tags/train": "wsj-tags/train.mrg.gz"}


def rows(corpora: dict[str, Corpus], first_round: bool) -> Iterator[list[object]]:
    for name, corpus in corpora.items():
        for measure in MEASURES:
            rounds = 1 if first_round else None
            found = cluster_brackets(corpus, measure=measure, min_count=500, rounds=rounds)
            scores = found.scores if first_round else found.bracket_scores
            size = len(found.rounds[0].items) if first_round else len(found.rounds)
            figures = [f"{score:.2f}" for score in scores.as_dict().values()]
            yield [name, measure, size, len(found.groups), *figures, f"{scores.one_group['F']:.2f}"]


def stop_rows(corpus: Corpus) -> Iterator[list[object]]:
    for groups in range(4, 10):
        found = cluster_brackets(corpus, min_count=500, rounds=1, groups=groups)
        yield [groups, f"{found.scores.as_dict()['F']:.2f}"]


def main() -> None:
    corpora = {name: read_corpus(data_path(path)) for name, path in CORPORA.items()}
    scores = ["groups", *SCORE_NAMES, "F of one group"]
    print("The first round, over pairs of sequences\n")
    print_table(["corpus", "measure", "sequences", *scores], rows(corpora, first_round=True))
    print("All rounds, over pairs of brackets\n")
    print_table(["corpus", "measure", "rounds", *scores], rows(corpora, first_round=False))
    print("The first round on wsj-tags/train, stopped by hand\n")
    print_table(["groups", "F"], stop_rows(corpora["wsj-tags/train"]))


if __name__ == "__main__":
    main()
