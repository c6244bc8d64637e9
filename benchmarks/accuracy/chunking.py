"""The chunker's scores on base NPs, CoNLL-2000 chunks, subject-verb and verb-object patterns."""

from collections.abc import Iterator

from benchmarks.harness import data_path, print_table
from grammar_torch.chunking import ChunkScores, PatternCounts, cross_validate, train_chunker
from grammar_torch.corpus import read_corpus

PAPER, BOTH = "the paper's", "learned weights, 500 words"
SETTINGS = {
    PAPER: {},
    "500 words": {"frequent_words": 500},
    "learned weights": {"learn_weights": True},
    BOTH: {"learn_weights": True, "frequent_words": 500},
}
SCORES = ["precision", "recall", "F"]


def figures(scores: ChunkScores | PatternCounts) -> list[str]:
    return [f"{value:.2f}" for value in (scores.precision, scores.recall, scores.f1)]


def scores_on(folder: str, names: list[str]) -> list[ChunkScores]:
    train, test = (read_corpus(data_path(f"{folder}/{p}.txt")) for p in ("train", "test"))
    return [train_chunker(train, **SETTINGS[name]).evaluate(test) for name in names]


def base_np_rows() -> Iterator[list[object]]:
    for name, scores in zip(SETTINGS, scores_on("base-np", list(SETTINGS)), strict=True):
        yield [name, *figures(scores)]


def conll_rows() -> Iterator[list[object]]:
    both = [{**s.by_label, "all": s.overall} for s in scores_on("conll2000", [PAPER, BOTH])]
    for label in sorted({*both[0], *both[1]}):
        paper, learned = (scores.get(label, PatternCounts(0, 0, 0)) for scores in both)
        yield [label, paper.gold, *figures(paper), *figures(learned)]


def relation_rows() -> Iterator[list[object]]:
    """Files 1 to 159 of the Penn sample train, and 160 to 199 test."""
    files = sorted(data_path("nltk_data/corpora/treebank/combined").glob("*.mrg"))
    train, test = (
        read_corpus(part, keep_function_tags=True, keep_empty_elements=True)
        for part in (files[:159], files[159:])
    )
    for pattern in ("subject-verb", "verb-object"):
        chunker = train_chunker(train, pattern=pattern)
        best = cross_validate(chunker).best
        chunkers = {
            "cross-validated": chunker.with_settings(
                context=best.context, threshold=best.threshold
            ),
            BOTH: train_chunker(train, pattern=pattern, **SETTINGS[BOTH]),
        }
        for name, trained in chunkers.items():
            scores, settings = trained.evaluate(test), trained.settings
            sizes = settings.context, settings.threshold, scores.overall.gold
            yield [pattern, name, *sizes, *figures(scores)]


if __name__ == "__main__":
    print_table(["base-np settings", *SCORES], base_np_rows())
    print_table(
        ["conll2000", "chunks", *SCORES, *(f"{s}, both options" for s in SCORES)], conll_rows()
    )
    print_table(["pattern", "settings", "context", "θ", "test patterns", *SCORES], relation_rows())
