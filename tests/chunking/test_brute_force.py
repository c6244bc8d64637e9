import random
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, strategies as st

from grammar_torch.chunking import train_chunker
from grammar_torch.chunking.covers import cover_statistics
from grammar_torch.chunking.suffixes import SuffixIndex
from grammar_torch.chunking.tiles import Tiles
from grammar_torch.corpus import Bracket, Sentence
from tests.chunking import reference

pytestmark = pytest.mark.filterwarnings("ignore:.*never saw")


def random_case(seed):
    """A chunker on a few random sentences, and a sentence that resembles one of them."""
    rng = random.Random(seed)
    alphabet, labels = "abc"[: rng.randint(1, 3)], rng.choice([[None], ["X", "Y"]])
    training = []
    for _ in range(rng.randint(1, 8)):
        length = rng.randint(1, 8)
        posts = sorted({0, length, *rng.choices(range(length), k=2)})
        spans = [span for span in pairwise(posts) if rng.random() < 0.7]
        brackets = (Bracket(i, j, rng.choice(labels)) for i, j in spans or [(0, 1)])
        training.append(Sentence(tuple(rng.choices(alphabet, k=length)), None, tuple(brackets)))
    tokens = list(rng.choice(training).words)
    tokens.insert(rng.randint(0, len(tokens)), rng.choice("abcz"))
    context, threshold = rng.randint(0, 3), rng.choice([0, 0.2, 1 / 3, 0.5, 0.6])
    return train_chunker(training, context=context, threshold=threshold), tokens[:7]


@given(st.lists(st.integers(0, 2), max_size=200), st.integers(1, 70), st.randoms())
def test_suffix_index_counts_like_a_scan(text, depth, rng):
    text = [symbol * 40_000 for symbol in text]  # Large symbols force the keys to be renumbered.
    index = SuffixIndex(np.array(text, dtype=np.int64), depth)
    for _ in range(20):
        start = rng.randint(0, len(text))
        string = [*text[start : start + rng.randrange(depth)], rng.choice([0, 1, 40_000])]
        assert index.count(string) == reference.occurrences(string, [text])


@pytest.mark.parametrize("seed", range(40))
def test_cover_statistics_equal_listing_the_covers(seed):
    rng = np.random.default_rng(seed)
    length, context = rng.integers(1, 5), rng.integers(0, 4)
    past, sides = context + length + 2, context + 1
    shapes = (length + 1, sides), (sides, sides), (length + 1, sides)
    density = rng.uniform(0, 0.6, 10)
    matching = Tiles(*(rng.random((*shape, 10)) < density for shape in shapes))
    for case, found in enumerate(cover_statistics(matching).T):
        opening, whole, closing = (np.argwhere(tiles[..., case]) for tiles in matching)
        tiles = [
            *((context - left, sides + inside) for inside, left in opening),
            *((context - left, past + right) for left, right in whole),
            *((past - 1 - inside, past + right) for inside, right in closing),
        ]
        covers = reference.covers(dict.fromkeys(tiles, (1, 1)), length, context, 0.5)
        assert tuple(found) == reference.statistics(covers, length)


@pytest.mark.parametrize("seed", range(60))
def test_explanations_equal_brute_force(seed):
    chunker, tokens = random_case(seed)
    context, threshold = chunker.settings.context, chunker.settings.threshold
    rng = random.Random(seed)
    for _ in range(4):
        start, end = sorted(rng.sample(range(len(tokens) + 1), 2))
        span, length = Bracket(start, end, rng.choice(chunker.labels)), end - start
        counts = reference.tile_counts(chunker.corpus, tokens, span, context)
        covers = reference.covers(counts, length, context, threshold)
        explanation = chunker.explain(tokens, *span)

        seen = explanation.tiles + explanation.weak_tiles
        assert {(t.start, t.end): (t.positive, t.total) for t in seen} == {
            tile: pair for tile, pair in counts.items() if pair[0]
        }
        assert explanation.statistics == reference.statistics(covers, length)
        best = [(tile.start, tile.end) for tile in explanation.best_cover]
        if covers:
            merits = {
                tuple(c): np.multiply(reference.measures(c, length), (-1, 1, 1)) for c in covers
            }
            assert tuple(merits[tuple(best)]) == max(map(tuple, merits.values()))
        else:
            assert not best
        symbols = explanation.candidate.split()
        for (first, last), pair in counts.items():
            assert chunker.count(symbols[first:last], span.label) == pair


@pytest.mark.parametrize("seed", range(60))
def test_chunks_equal_brute_force(seed):
    chunker, tokens = random_case(seed)
    settings = chunker.settings
    sentences = [tokens, tokens[:1], tokens[::-1]]
    assert [sentence.brackets for sentence in chunker.chunk_corpus(sentences)] == [
        reference.chunk(chunker.corpus, row, chunker.labels, settings.context, settings.threshold)
        for row in sentences
    ]
