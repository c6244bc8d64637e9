"""The paper's scores, which count the pairs that two groupings put together or apart."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from math import comb

from grammar_torch.clustering.agglomeration import Merge

SCORE_NAMES = ("PR", "PP", "NR", "NP", "AR", "AP", "F", "ARI")


@dataclass(frozen=True, repr=False)
class PairScores:
    """Pairs together in `both` groupings, in one of them, or in `neither`: the paper's a, b, c, d.

    Scores run from 0 to 1, as in the paper. A share of no pairs is 1, since none is wrong.
    Positive recall PR is a/(a+c), and positive precision PP is a/(a+b). Negative recall NR is
    d/(b+d), and negative precision NP is d/(c+d). AR and AP are the means of the two recalls and of
    the two precisions. F is the harmonic mean of PP and PR.
    """

    both: int
    system_only: int
    reference_only: int
    neither: int

    @classmethod
    def of(cls, system: Iterable[Hashable], reference: Iterable[Hashable]) -> "PairScores":
        """Compare two lists that name a group for each item."""
        cells = Counter(zip(system, reference, strict=True))
        by_system: Counter[Hashable] = Counter()
        by_reference: Counter[Hashable] = Counter()
        for (group, label), count in cells.items():
            by_system[group] += count
            by_reference[label] += count
        both, ours, theirs = (
            sum(comb(count, 2) for count in counts.values())
            for counts in (cells, by_system, by_reference)
        )
        return cls(both, ours - both, theirs - both, comb(cells.total(), 2) - ours - theirs + both)

    @property
    def one_group(self) -> "PairScores":
        """The baseline that puts every item in one group."""
        return PairScores(self.both + self.reference_only, self.system_only + self.neither, 0, 0)

    def as_dict(self) -> dict[str, float]:
        """Positive, negative and averaged recall and precision, F, and the adjusted Rand index."""
        a, b, c, d = self.both, self.system_only, self.reference_only, self.neither
        pr, pp, nr, np = _share(a, a + c), _share(a, a + b), _share(d, b + d), _share(d, c + d)
        f = _share(2 * a, 2 * a + b + c)
        ari = _share(2 * (a * d - b * c), (a + b) * (b + d) + (a + c) * (c + d))
        scores = pr, pp, nr, np, (pr + nr) / 2, (pp + np) / 2, f, ari
        return dict(zip(SCORE_NAMES, scores, strict=True))

    def __getitem__(self, name: str) -> float:
        return self.as_dict()[name]

    def __repr__(self) -> str:
        scores = ", ".join(f"{name}={score:.2f}" for name, score in self.as_dict().items())
        return f"PairScores({scores})"


def score_curve(reference: Sequence[str | None], merges: Sequence[Merge]) -> list[PairScores]:
    """The scores before any merge and after each, over the items that have a reference."""
    labels = [Counter([] if label is None else [label]) for label in reference]
    known = [label for label in reference if label is not None]
    curve = [PairScores.of(range(len(known)), known)]
    for merge in merges:
        kept, absorbed, last = labels[merge.kept], labels[merge.absorbed], curve[-1]
        right = sum(kept[label] * count for label, count in absorbed.items())
        wrong = kept.total() * absorbed.total() - right
        kept.update(absorbed)
        together = last.both + right, last.system_only + wrong
        curve.append(PairScores(*together, last.reference_only - right, last.neither - wrong))
    return curve


def _share(part: int, whole: int) -> float:
    return part / whole if whole else 1.0
