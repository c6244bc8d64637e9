"""Why a span was, or was not, taken as a pattern."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from grammar_torch.chunking.covers import CoverStatistics
from grammar_torch.chunking.tiles import TileCounts
from grammar_torch.corpus import Bracket
from grammar_torch.evaluation import Table, TableReport


class Tile(NamedTuple):
    """A stretch `start:end` of a situated candidate, and how often the memory holds it."""

    text: str
    start: int
    end: int
    positive: int
    total: int
    with_words: bool  # Whether it was counted in the memory that knows frequent words.

    @property
    def ratio(self) -> float:
        return self.positive / self.total


@dataclass(frozen=True, repr=False)
class Explanation(TableReport):
    """The evidence on one span.

    `tiles` match; `weak_tiles` occur in some training pattern, but too rarely to match.
    `best_cover` has the fewest tiles, then the most context, then the most overlap.
    `probability` is given under learned weights. `rivals` are the chosen patterns that overlap.
    """

    span: Bracket
    candidate: str
    chosen: bool
    rivals: tuple[Bracket, ...]
    statistics: CoverStatistics
    probability: float | None
    tiles: tuple[Tile, ...]
    weak_tiles: tuple[Tile, ...]
    best_cover: tuple[Tile, ...]

    @property
    def verdict(self) -> str:
        if self.chosen:
            return "chosen"
        if not self.statistics.covers:
            return "not chosen: its matching tiles form no cover"
        if not self.rivals:
            return "not chosen: its probability is not above the threshold"
        return f"not chosen: it lost to {', '.join(map(_named, self.rivals))}"

    def as_dict(self) -> dict[str, Any]:
        return {
            **self.span._asdict(),
            "candidate": self.candidate,
            "chosen": self.chosen,
            "rivals": [list(rival) for rival in self.rivals],
            **self.statistics._asdict(),
            "probability": self.probability,
            **{
                name: [tile._asdict() for tile in getattr(self, name)]
                for name in ("tiles", "weak_tiles", "best_cover")
            },
        }

    def tables(self) -> list[Table]:
        summary: dict[str, object] = dict(self.statistics._asdict())
        if self.probability is not None:
            summary["probability"] = self.probability
        title = f"{_named(self.span)}  {self.candidate}  {self.verdict}"
        listed = {"Best cover": self.best_cover, "Matching tiles": self.tiles}
        if not self.best_cover:
            listed["Tiles below the threshold"] = self.weak_tiles
        return [
            Table([name.replace("_", " ") for name in summary], [list(summary.values())], title),
            *(_tile_table(name, tiles) for name, tiles in listed.items() if tiles),
        ]


def situate(symbols: Sequence[str | tuple[str, str]], span: Bracket, context: int) -> list[str]:
    """The candidate with its brackets and context, the sentence's edges repeated to fill it."""
    names = [symbol if isinstance(symbol, str) else "/".join(symbol) for symbol in symbols]
    padded = [*["<s>"] * context, *names, *["</s>"] * context]
    left, right = padded[span.start :][:context], padded[span.end + context :][:context]
    return [*left, "[", *names[span.start : span.end], "]", *right]


def list_tiles(counts: TileCounts, situated: Sequence[str], with_words: bool) -> Iterator[Tile]:
    """The tiles of one candidate that occur in some training pattern."""
    context = len(counts.positive.whole) - 1
    inner, past = context + 1, len(situated) - context  # Just after `[`, and just after `]`.
    stretches = (
        lambda inside, left: (context - left, inner + inside),
        lambda left, right: (context - left, past + right),
        lambda inside, right: (past - 1 - inside, past + right),
    )
    for positive, total, stretch in zip(*counts, stretches, strict=True):
        for row, column in np.argwhere((positive * (total > 0))[..., 0]).tolist():
            start, end = stretch(row, column)
            seen = int(positive[row, column, 0]), int(total[row, column, 0])
            yield Tile(" ".join(situated[start:end]), start, end, *seen, with_words)


def best_cover(tiles: Sequence[Tile], length: int, context: int) -> tuple[Tile, ...]:
    """The best cover by matching `tiles`. The smallest is a whole tile, or else a pair."""
    opening = [tile for tile in tiles if tile.start <= context]
    closing = [tile for tile in tiles if tile.end >= context + length + 2]
    covers: list[tuple[Tile, ...]] = [
        (tile,) for tile in opening if tile.end >= context + length + 2
    ]
    if not covers:
        # Of the tiles with equal context, the longest meets every partner and overlaps it most.
        firsts = {(t.with_words, t.start): t for t in sorted(opening, key=lambda t: t.end)}
        lasts = {(t.with_words, t.end): t for t in sorted(closing, key=lambda t: -t.start)}
        covers = [
            (first, last)
            for first in firsts.values()
            for last in lasts.values()
            if last.start <= first.end and first.with_words == last.with_words
        ]
    return max(
        covers,
        key=lambda cover: (cover[-1].end - cover[0].start, cover[0].end - cover[-1].start),
        default=(),
    )


def _named(span: Bracket) -> str:
    return f"{span.label or 'span'} {span[:2]}"


def _tile_table(title: str, tiles: Sequence[Tile]) -> Table:
    rows = [[tile.text, tile.positive, tile.total, tile.ratio] for tile in tiles]
    return Table(["tile", "positive", "total", "ratio"], rows, title)
