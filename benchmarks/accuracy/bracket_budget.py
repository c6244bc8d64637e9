"""What missing and misplaced brackets cost, hard against soft.

It draws docs/pictures/bracket-budget.png.

The 1993 setting: 1,042 sentences under 15 tags and 15 symbols, scored by Viterbi bracketing
accuracy on the dev and test sentences under 15 tags. A seed draws the sample, damage and starts.
"""

import statistics
from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure

import grammar_torch as gt
from benchmarks.harness import data_path, print_table
from grammar_torch.evaluation import baseline, bracketing_scores

SEEDS = (0, 1, 2)
PENALTIES = {"hard": None, "soft, 2 nats": 2.0}
SHARES = {"kept": (0, 10, 25, 50, 100), "wrong": (10, 25, 50)}
PICTURE = Path(__file__).parents[2] / "docs" / "pictures" / "bracket-budget.png"

Accuracies = dict[tuple[str, int, str], list[float]]


def accuracy(train: gt.Corpus, test: gt.Corpus, seed: int, **damage: float | None) -> float:
    effort = {"restarts": 4, "trial_iterations": 20, "iterations": 100, "report_spans": 0}
    grammar = gt.induce(
        train, 15, seed, sample=1042, corpus_seed=seed, progress=False, **effort, **damage
    )
    return gt.evaluate(grammar, test, decode="viterbi").bracketing_accuracy


def rows(train: gt.Corpus, test: gt.Corpus, found: Accuracies) -> Iterator[list[str]]:
    for axis, shares in SHARES.items():
        for share in shares:
            damage = (
                {"drop_brackets": 1 - share / 100}
                if axis == "kept"
                else {"displace_brackets": share / 100}
            )
            cells = []
            for name, penalty in PENALTIES.items():
                scores = [
                    accuracy(train, test, seed, bracket_penalty=penalty, **damage) for seed in SEEDS
                ]
                found[axis, share, name] = scores
                cells.append(
                    f"{statistics.mean(scores):.1f} ({min(scores):.1f} to {max(scores):.1f})"
                )
            yield [f"{share}% {axis}", *cells]


def draw(found: Accuracies, right_branching: float) -> None:
    found = found | {("wrong", 0, name): found["kept", 100, name] for name in PENALTIES}
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for panel, axis in zip(panels, SHARES, strict=True):
        shares = sorted({share for along, share, _ in found if along == axis})
        for name in PENALTIES:
            scores = [found[axis, share, name] for share in shares]
            panel.plot(shares, list(map(statistics.mean, scores)), marker="o", label=name)
            panel.fill_between(shares, list(map(min, scores)), list(map(max, scores)), alpha=0.2)
        panel.axhline(right_branching, color="grey", linestyle=":", label="right-branching")
        panel.set_xlabel(f"Brackets {axis} (%)")
    panels[0].set_ylabel("Bracketing accuracy (%)")
    panels[0].legend(title=f"Mean and range of {len(SEEDS)} seeds", loc="lower right")
    figure.savefig(PICTURE, dpi=110)


def main() -> None:
    train, dev, test = (
        gt.read_corpus(data_path(f"wsj-tags/{part}.mrg.gz")).filter_length(max_length=14)
        for part in ("train", "dev", "test")
    )
    held_out, found = dev + test, {}
    print_table(["Brackets", *PENALTIES], rows(train, held_out, found))
    draw(found, bracketing_scores(held_out, baseline(held_out, "right")).bracketing_accuracy)


if __name__ == "__main__":
    main()
