"""EM from the grammar of the bracket groups, against random starts, on the short WSJ sentences."""

from collections.abc import Iterator

from benchmarks.harness import data_path, print_table
from grammar_torch.clustering import cluster_brackets
from grammar_torch.corpus import read_corpus
from grammar_torch.grammar import evaluate, treebank_grammar
from grammar_torch.training import Run


def rows() -> Iterator[list[object]]:
    folder = data_path("wsj-tags")
    train = read_corpus(folder / "train.mrg.gz").filter_length(max_length=14).sample(1042)
    test = read_corpus([folder / "dev.mrg.gz", folder / "test.mrg.gz"]).filter_length(max_length=14)
    clustering = cluster_brackets(train)
    grouped = treebank_grammar(clustering.labelled)
    name = f"{len(clustering.groups)} groups"
    starts = {
        f"{name}, no EM": {"init": grouped, "iterations": 0},
        name: {"init": grouped, "tolerance": 1e-3},
        **{f"random, seed {seed}": {"seed": seed, "restarts": 1} for seed in range(3)},
        "random, 8 restarts": {"restarts": 8},
    }
    for start, settings in starts.items():
        run = Run(train, progress=False, report_spans=0, **settings)
        report = evaluate(run.fit(), test, decode="viterbi")
        parsed = report.brackets.by_length["all"].bracketing
        entropy = f"{run.result['cross_entropy']:.2f}" if run.result else "-"
        unparsed = f"{parsed.unparsed} of {parsed.sentences}"
        iterations = run.result.get("iteration", 0)
        yield [start, iterations, entropy, unparsed, f"{parsed.bracketing_accuracy:.1f}"]


def main() -> None:
    print_table(["start", "iterations", "training H(C)", "unparsed", "bracketing accuracy"], rows())


if __name__ == "__main__":
    main()
